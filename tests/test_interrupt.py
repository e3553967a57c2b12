"""Ctrl-C while a command is still loading its libraries."""

import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

SCRIPTS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"][
    "scripts"
]
# Like a compiled library, the import that is hit makes an error of its own out of the interrupt.
INTERRUPTED_IMPORT = """
import importlib, signal, sys
entry, victim = sys.argv.pop(1), sys.argv.pop(1)
class Finder:
    def find_spec(self, name, *_):
        if name == victim:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("initialization failed") from None
sys.meta_path.insert(0, Finder())
module, function = entry.split(":")
sys.exit(getattr(importlib.import_module(module), function)())
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sets a child's signals")


def interrupted(program, victim, *args, handler=signal.SIG_DFL):
    return subprocess.run(
        [sys.executable, "-c", INTERRUPTED_IMPORT, SCRIPTS[program], victim, *args],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, handler),
    )


@pytest.mark.parametrize(
    ("program", "victim"),
    [
        *((program, "argparse") for program in SCRIPTS),
        ("lgcn-runtime", "asyncio"),
        ("lgcn-train", "numpy._globals"),
    ],
)
def test_ctrl_c_inside_an_import_ends_a_command_with_one_line(program, victim):
    done = interrupted(program, victim, "inspect", "history.csv")
    assert (done.returncode, done.stderr) == (1, f"{program}: interrupted\n")


def test_a_background_job_goes_on_ignoring_ctrl_c():
    done = interrupted("lgcn-train", "argparse", "--version", handler=signal.SIG_IGN)
    assert (done.returncode, done.stderr) == (0, "")
