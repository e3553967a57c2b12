"""What the Modbus and OPC UA clients have in common."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from lgcn_runtime.base.records import Reading
from lgcn_runtime.field.tags import Blank

NO_ANSWER = "no answer"
_WINSOCK = 10000  # its error numbers start here, and `os.strerror` does not know them

_Tag = TypeVar("_Tag")

Needs = dict[str, str | int]  # keys of a source's table, with the values that it was found to need


class SourceError(Exception):
    """The source as a whole cannot be used. The message stays the same while its cause does."""

    def __init__(self, reason: str, rest: float = 0.0, is_there: bool = False) -> None:
        super().__init__(reason)
        self.rest = rest  # the least seconds from now until the next attempt
        self.is_there = is_there  # it answered other requests, so backing off would not help


class WriteError(Exception):
    """A value did not reach the plant."""


class Written(NamedTuple, Generic[_Tag]):
    """A value that was written, and by how much the plant's copy may differ from it."""

    tag: _Tag
    value: float
    within: float


class Driver(Protocol[_Tag]):
    """One source's client. Calls come one at a time, and connect when they need to."""

    @property
    def hold(self) -> float:
        """Seconds for which the last value may stand in while a poll is under way."""

    @property
    def lead_in(self) -> float:
        """Seconds that the last poll is known to have waited before it read its first value."""

    @property
    def needs(self) -> Needs: ...

    @property
    def notes(self) -> list[str]:
        """What else it has found out about the source, for people."""

    @property
    def is_settling(self) -> bool:
        """Whether the last poll failed in a way for which there are remedies yet to try."""

    def tears(self, tag: _Tag) -> bool:
        """Whether a write changes the number in more than one step."""

    async def read(self, tags: Collection[_Tag]) -> Mapping[_Tag, Reading]:
        """A reading for each tag, or `SourceError`."""

    async def write(self, tag: _Tag, value: float | Blank, after: Sequence[Written[_Tag]]) -> None:
        """Raises `SourceError` or `WriteError`, also if one of `after` is seen not to be taken."""

    def locate(self, tag: _Tag) -> str:
        """The tag's address as it is asked for, for people."""

    async def close(self) -> None: ...


def as_toml(needs: Needs) -> list[str]:
    return [f"{key} = {json.dumps(value)}" for key, value in needs.items()]


def connection_problem(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return NO_ANSWER
    return f"cannot connect: {cause}" if (cause := system_cause(error)) else "cannot connect"


def system_cause(error: OSError) -> str:
    """The cause alone: asyncio's own text names addresses, which may change with each attempt."""
    if isinstance(error, ConnectionRefusedError):
        return "Connection refused"
    # Windows gives most network errors the number of "Invalid argument", beside one of its own.
    if error.errno and 0 < error.errno < _WINSOCK and not getattr(error, "winerror", None):
        return os.strerror(error.errno)
    return error.strerror or ""
