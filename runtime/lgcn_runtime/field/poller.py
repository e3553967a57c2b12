"""All the sources behind one call that never fails and never overruns its time."""

import asyncio
import logging
import math
import os
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.base.text import one_line
from lgcn_runtime.field.driver import NO_ANSWER, Driver, SourceError, WriteError, Written
from lgcn_runtime.field.sources import OpcUaSource, SerialPort, SourceConfig
from lgcn_runtime.field.tags import Blank, OpcUaTag, Tag, bad

if TYPE_CHECKING:
    from lgcn_runtime.field.modbus.link import Link
    from lgcn_runtime.field.modbus.unit import Unit

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")

_LONGEST_REST = 5.0  # s between attempts on a failing source, which must be Good again within 10


class Poller:
    """Connects on first use. Each group is the tags that one sensor reads together."""

    def __init__(
        self, sources: Mapping[str, SourceConfig], groups: Iterable[Sequence[Tag]]
    ) -> None:
        self._groups = {tuple(tags): _Group(tags) for tags in groups}
        tags = [tag for group in self._groups for tag in group]
        lines = _Lines()
        self._sources = {
            name: _Source(each, _driver(each, tags, lines)) for name, each in sources.items()
        }

    async def read(self, tags: Sequence[Tag], wait: float) -> list[Reading]:
        """The tags' readings, as soon as all are in, and after `wait` seconds at the latest."""
        group = self._groups.get(tuple(tags)) or _Group(tags)
        call = _Call(time.monotonic(), wait, group.returned)
        polls = {name: self._sources[name].ask(some) for name, some in group.by_source.items()}
        if pending := [poll.done for poll in polls.values() if not poll.done.done()]:
            await asyncio.wait(pending, timeout=wait)
        group.returned = time.monotonic()
        return [self._sources[t.source].reading(t, polls[t.source], call) for t in tags]

    async def write(
        self, tag: Tag, value: float | Blank, after: Sequence[Written[Tag]] = ()
    ) -> None:
        """For write-back alone. Raises `WriteError`, also if one of `after` was not taken."""
        if problem := await self._sources[tag.source].write(_Write(tag, value, after)):
            raise WriteError(problem)

    def driver(self, source: str) -> Driver[Any]:
        """To ask what it has learned. Reads and writes go through the poller."""
        return self._sources[source].driver

    def locate(self, tag: Tag) -> str:
        """The tag's address on the wire, for people."""
        return self._sources[tag.source].driver.locate(tag)

    def problem(self, source: str) -> str:
        """Why the source's last poll failed as a whole, or ""."""
        return self._sources[source].reads.problem or ""

    async def close(self) -> None:
        await asyncio.gather(*(source.close() for source in self._sources.values()))


class _Call(NamedTuple):
    """One `Poller.read`."""

    started: float
    wait: float
    previous: float  # when the group's last one returned


class _Answer(NamedTuple):
    """A reading, taken at some moment of the poll that ran from `started` to `arrived`."""

    reading: Reading
    started: float
    arrived: float


class _Write(NamedTuple):
    tag: Tag
    value: float | Blank
    after: Sequence[Written[Tag]]


class _Group:
    def __init__(self, tags: Sequence[Tag]) -> None:
        self.returned = math.inf
        self.by_source: dict[str, set[Tag]] = {}
        for tag in tags:
            self.by_source.setdefault(tag.source, set()).add(tag)


@dataclass
class _Poll:
    asked: float
    tags: set[Tag] = field(default_factory=set)
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)


class _Backoff:
    """Rests an action that keeps failing for longer and longer, so that it leaves a bus free."""

    def __init__(self, timeout: float) -> None:
        self.problem: str | None = None  # None until the first attempt
        self._timeout = timeout
        self._rest = 0.0
        self._rest_ends = 0.0

    def refuse_while_resting(self) -> None:
        if self.problem and time.monotonic() < self._rest_ends:
            raise SourceError(self.problem)

    async def attempt(self, action: Callable[[], Awaitable[_Result]]) -> _Result:
        self.refuse_while_resting()
        started = time.monotonic()
        try:
            result = await action()
        except WriteError:
            raise
        except SourceError as error:
            failure = error
        except Exception as error:  # whatever a peer provokes in a library, the scans go on
            failure = SourceError(f"unexpected {type(error).__name__}")
            if str(failure) != self.problem:
                _log.exception("a source caused an error that we do not know")
        else:
            self.problem = ""
            return result
        is_down = self.problem and not failure.is_there
        self._rest = min(2 * self._rest + self._timeout, _LONGEST_REST) if is_down else 0.0
        self._rest_ends = max(started + self._rest, time.monotonic() + failure.rest)
        self.problem = str(failure)
        raise failure


class _Source:
    """Does one thing at a time. What is asked meanwhile is merged into the next poll."""

    def __init__(self, config: SourceConfig, driver: Driver[Any]) -> None:
        self.driver = driver
        # Apart, because a firewall that lets only reads through must not turn the inputs Bad.
        self.reads, self._writing = _Backoff(config.timeout), _Backoff(config.timeout)
        self._config = config
        self._latest: dict[Tag, _Answer] = {}
        self._running: _Poll | None = None
        self._next: _Poll | None = None
        self._writes: deque[tuple[_Write, asyncio.Future[str]]] = deque()
        self._worker: asyncio.Task[None] | None = None

    def ask(self, tags: set[Tag]) -> _Poll:
        if self._running and tags <= self._running.tags:
            return self._running
        self._next = self._next or _Poll(time.monotonic())
        self._next.tags |= tags
        self._wake()
        return self._next

    def reading(self, tag: Tag, poll: _Poll, call: _Call) -> Reading:
        latest, done = self._latest.get(tag), poll.done.done()
        if latest and latest.reading.quality is Quality.BAD:
            return latest.reading
        if not latest or not (done or time.monotonic() - poll.asked < self.driver.hold):
            return self._unreachable(self.reads.problem or NO_ANSWER)
        timeout = self._config.timeout
        # An answer that missed the group's last call counts for this one, unless it is old by now.
        is_new = done or latest.arrived > max(
            min(call.previous, call.started), call.started - timeout
        )
        # A poll of many slow requests can end long after its first values were read.
        if is_new and call.started - latest.started <= max(timeout + self.driver.hold, call.wait):
            return latest.reading
        return Reading(
            latest.reading.value, Quality.UNCERTAIN, f"held: {self._config.name} is slow"
        )

    def write(self, write: _Write) -> asyncio.Future[str]:
        """Gives the reason why the write failed, or "". Cancel it to withdraw the write."""
        outcome: asyncio.Future[str] = asyncio.Future()
        self._writes.append((write, outcome))
        self._wake()
        return outcome

    async def close(self) -> None:
        if self._worker:
            self._worker.cancel()
            await asyncio.wait([self._worker])
        await self.driver.close()

    def _wake(self) -> None:
        if not self._worker or self._worker.done():
            self._worker = asyncio.create_task(self._work(), name=f"source {self._config.name}")

    async def _work(self) -> None:
        # A waiting poll goes next, but one write passes between any two, so that neither starves.
        while self._next or self._writes:
            if poll := self._next:
                self._running, self._next = poll, None
                await self._poll(poll.tags)
                self._running = None
                poll.done.set_result(None)
            if self._writes:
                await self._write(*self._writes.popleft())

    async def _poll(self, tags: set[Tag]) -> None:
        before, started = self.reads.problem, time.monotonic()
        try:
            readings = await self.reads.attempt(lambda: self.driver.read(tags))
            started += self.driver.lead_in
        except SourceError as error:
            readings = dict.fromkeys(tags, self._unreachable(str(error)))
        now = time.monotonic()
        self._latest.update((tag, _Answer(each, started, now)) for tag, each in readings.items())
        if (problem := self.reads.problem) != before:
            line = f"source {self._config.name} ({self._config.url}): {problem or 'answering'}"
            _log.log(logging.WARNING if problem else logging.INFO, one_line(line))

    async def _write(self, write: _Write, outcome: asyncio.Future[str]) -> None:
        problem = ""
        try:
            if not outcome.cancelled():
                # A source that is down is left in peace, but one that fails only at reading
                # must still be told that the estimate is Bad.
                if self._writing.problem in (None, self.reads.problem):
                    self.reads.refuse_while_resting()
                await self._writing.attempt(lambda: self.driver.write(*write))
        except SourceError as error:
            problem = f"{self._config.name}: {error}"
        except WriteError as error:
            problem = f"{write.tag}: {error}"
        if not outcome.cancelled():
            outcome.set_result(problem)

    def _unreachable(self, reason: str) -> Reading:
        return bad(f"{self._config.name}: {reason}")


@dataclass
class _Lines:
    """What Modbus sources share: one link to each place, and on it one record of each unit."""

    links: "dict[object, Link]" = field(default_factory=dict)
    units: "dict[tuple[Link, int], Unit]" = field(default_factory=dict)


def _driver(source: SourceConfig, tags: Sequence[Tag], lines: _Lines) -> Driver[Any]:
    """Imports only the protocol that is used: asyncua alone takes 28 MiB."""
    if isinstance(source, OpcUaSource):
        require_extra("opcua", f"source {source.name}")
        from lgcn_runtime.field.opcua.driver import OpcUaDriver

        return OpcUaDriver(
            source, [tag for tag in tags if tag.source == source.name and isinstance(tag, OpcUaTag)]
        )

    from lgcn_runtime.field.modbus.driver import ModbusDriver
    from lgcn_runtime.field.modbus.link import Link
    from lgcn_runtime.field.modbus.unit import Unit

    place = source.place
    key = os.path.realpath(place.path) if isinstance(place, SerialPort) else (place, source.rtu)
    link = lines.links.setdefault(key, Link(place, source.rtu))
    if isinstance(place, SerialPort):
        require_extra("serial", f"source {source.name}")
        if link.place != place:
            raise InputError(
                f"sources.{source.name}: another source uses {place.path} too; "
                "give both the same url, baud, parity and stop_bits"
            )
    if (link, source.unit) not in lines.units:
        lines.units[link, source.unit] = Unit(link, source.unit)
    return ModbusDriver(source, lines.units[link, source.unit])
