"""Tells systemd that the service is ready, alive or stopping. Does nothing without systemd."""

import asyncio
import contextlib
import os
import socket
import sys
from collections.abc import Callable

# systemd suggests two pings to a timeout; four let a late one pass on a busy device.
_PINGS_PER_TIMEOUT = 4


def ready() -> None:
    _notify("READY=1")


def stopping() -> None:
    _notify("STOPPING=1")


async def feed_watchdog(problem: Callable[[], str]) -> None:
    """Ping while `problem()` is empty, until cancelled. Without a watchdog, only wait."""
    timeout = _watchdog_timeout()
    if not timeout:
        await asyncio.Event().wait()
    while True:
        if not problem():
            _notify("WATCHDOG=1")
        await asyncio.sleep(timeout / _PINGS_PER_TIMEOUT)


def _watchdog_timeout() -> float:
    """In seconds; 0 unless systemd watches this very process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    watched = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 1e6 if watched and microseconds.isdecimal() else 0.0


def _notify(state: str) -> None:
    if sys.platform == "win32":
        return
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):  # the abstract namespace
        address = "\0" + address[1:]
    # A manager that does not listen must neither stop nor hold up the scans.
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.setblocking(False)
        link.sendto(state.encode(), address)
