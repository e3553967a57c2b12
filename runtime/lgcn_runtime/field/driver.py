"""What the Modbus and OPC UA clients have in common."""

import os
from collections.abc import Collection, Mapping
from typing import Protocol, TypeVar

from lgcn_runtime.base.records import Reading
from lgcn_runtime.field.tags import Blank

NO_ANSWER = "no answer"

_Tag = TypeVar("_Tag")


class SourceError(Exception):
    """The source as a whole cannot be used. The message stays the same while its cause does."""

    def __init__(self, reason: str, rest: float = 0.0) -> None:
        super().__init__(reason)
        self.rest = rest  # the least seconds from now until the next attempt


class WriteError(Exception):
    """A value did not reach the plant."""


class Driver(Protocol[_Tag]):
    """One source's client. Calls come one at a time, and connect when they need to."""

    @property
    def hold(self) -> float:
        """Seconds for which the last value may stand in while a poll is under way."""

    async def read(self, tags: Collection[_Tag]) -> Mapping[_Tag, Reading]:
        """A reading for each tag, or `SourceError`."""

    async def write(self, tag: _Tag, value: float | Blank) -> None:
        """Raises `SourceError` or `WriteError`."""

    def locate(self, tag: _Tag) -> str:
        """The tag's address as it is asked for, for people."""

    async def close(self) -> None: ...


def connection_problem(error: OSError) -> str:
    """The cause alone: asyncio's own text names addresses, which may change with each attempt."""
    if isinstance(error, TimeoutError):
        return NO_ANSWER
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return f"cannot connect: {cause}" if cause else "cannot connect"
