"""What the four commands share: exit codes, and errors of one line."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from lgcn_runtime.base.durations import parse_duration
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.text import one_line
from lgcn_runtime.version import __version__


class Parser(argparse.ArgumentParser):
    """Reports a usage error in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {one_line(message)} (see {self.prog} --help)\n")


def duration_option(text: str) -> float:
    """An argparse `type` for a duration above zero, in seconds."""
    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if seconds <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} must be longer than zero")
    return seconds


def run_command(parser: Parser, argv: Sequence[str] | None) -> int:
    """Call the `run(args) -> int | None` that the chosen subcommand set as a default."""
    parser.add_argument("--version", action="version", version=f"lightgcnet {__version__}")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows code page lacks many letters that tag names and units hold.
            stream.reconfigure(errors="backslashreplace")
    args = parser.parse_args(argv)
    try:
        return args.run(args) or 0
    except InputError as error:
        message, code = str(error), 2
    except OperationError as error:
        message, code = str(error), 1
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        code = 2 if isinstance(error, FileNotFoundError | IsADirectoryError) else 1
    except MemoryError:
        message, code = "out of memory; use fewer rows or columns", 1
    except KeyboardInterrupt:
        message, code = "interrupted", 1
    print(f"{parser.prog}: {one_line(message)}", file=sys.stderr)
    return code
