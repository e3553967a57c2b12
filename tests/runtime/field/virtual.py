"""An event loop whose clock jumps whenever all is idle. The sockets and terminals are real.

So a timeout costs no time, and a busy machine cannot bring one about. All ends of a connection
must be on this loop.
"""

import asyncio
import contextlib
import functools
import os
import selectors
from types import SimpleNamespace
from unittest.mock import patch

_SETTLE, _LONG = 0.0005, 0.05  # the kernel gets so many real seconds before so long a jump


class _Selector(selectors.SelectSelector):
    now = 1000.0

    def select(self, timeout=None):
        if ready := super().select(_SETTLE if timeout and timeout > _LONG else 0):
            return ready
        if timeout is None:
            return super().select(None)
        self.now += timeout
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(selector := _Selector())
        self._clock = selector

    def time(self):
        return self._clock.now


def run(coroutine):
    runner = asyncio.Runner(loop_factory=_Loop)
    with runner, patch("time.monotonic", runner.get_loop().time):
        return runner.run(coroutine)


def in_virtual_time(test):
    @functools.wraps(test)
    def wrapped(*args, **fixtures):
        run(test(*args, **fixtures))

    return wrapped


@contextlib.asynccontextmanager
async def terminal(serve):
    """A pseudo-terminal with `serve(reader, writer)` at its far end. Gives its URL."""
    import tty

    far, near = os.openpty()
    tty.setraw(near)
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
    loop.add_reader(far, lambda: reader.feed_data(os.read(far, 4096)))
    writer = SimpleNamespace(write=functools.partial(os.write, far), is_closing=lambda: False)
    task = asyncio.create_task(serve(reader, writer))
    try:
        yield f"modbus-rtu://{os.ttyname(near)}"
    finally:
        task.cancel()
        loop.remove_reader(far)
        os.close(far)
        os.close(near)
