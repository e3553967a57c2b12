"""Starts a command so that Ctrl-C ends it with one line, however early it comes.

Catching KeyboardInterrupt is not enough: raised inside an import, it may be printed by a compiled
library, turned into an ImportError, or lost. This module imports next to nothing, since it has to
be in place first.
"""

import atexit
import os
import signal
from collections.abc import Callable
from importlib import import_module
from types import FrameType


def launch(
    program: str,
    module: str,
    *,
    prepare: Callable[[], None] = lambda: None,
    loads_late: bool = False,
) -> int:
    """Import `module` and run its `main`. During that import, Ctrl-C ends the process at once.

    With `loads_late` it does so during any later import too. That is for a command that has no
    process or folder to clear away, and no event loop, which wants Python's own handler.
    """

    def interrupted() -> int:
        os.write(2, f"{program}: interrupted\n".encode())
        return 1

    def handle(_: int, frame: FrameType | None) -> None:
        while frame:
            if frame.f_code.co_filename.startswith("<frozen importlib"):
                os._exit(interrupted())
            frame = frame.f_back
        raise KeyboardInterrupt

    usual = signal.getsignal(signal.SIGINT)
    try:
        if usual is signal.default_int_handler:  # a shell's background job ignores Ctrl-C
            signal.signal(signal.SIGINT, handle)
        prepare()
        main = import_module(module).main
        if not loads_late:
            signal.signal(signal.SIGINT, usual)
        return int(main())
    except KeyboardInterrupt:
        return interrupted()
    finally:
        # The libraries' own exit handlers run after this one, and are not to be cut short.
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGINT, usual)
