"""A PLC that shows a recorded history in place of the simulated mill, again and again."""

import asyncio
import itertools
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgcn_sim.circuit import Floats
from lgcn_sim.plc import Controller, Schedule
from lgcn_sim.points import Point

_SCANS_A_ROW = 3  # so that a sample in the middle of a row is matched with a scan of that row
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.05, 10.0  # s
_SHOWN_FOR = 3  # periods, for each lab result, so that none of a batch is missed
_LONGEST_QUEUE = 20  # results; at a speed at which they come faster than that, some are dropped
_TICKS_A_PERIOD = 4
_LAB_REGISTERS = 6  # a float32 and a float64


class Result(NamedTuple):
    """Times are plant seconds from the start of the recording."""

    reported: float
    sampled: float
    value: float


@dataclass(frozen=True)
class Recording:
    names: Sequence[str]
    units: Sequence[str]
    rows: Floats  # (n, tags), NaN where a tag had no value
    ends: Floats  # (n,): the plant seconds at which each row gives way to the next
    step: float  # the usual seconds between rows
    results: dict[str, list[Result]]  # by target, in the order of their reports
    notes: Sequence[str]


class Lab:
    """One target's two registers, and the results that wait for their turn in them."""

    def __init__(self, target: str, value: Point, sampled: Point, recording: Recording) -> None:
        self.target, self.value, self.sampled = target, value, sampled
        self.free_at = 0.0
        self._coming = _for_ever(recording.results[target], float(recording.ends[-1]))
        self._next = next(self._coming, None)
        self._due: deque[Result] = deque(maxlen=_LONGEST_QUEUE)

    def take(self, now: float) -> Result | None:
        while self._next and self._next.reported <= now:
            self._due.append(self._next)
            self._next = next(self._coming, None)
        return self._due.popleft() if self._due and now >= self.free_at else None


class Replay(Controller):
    """The registers are laid out as `lgcn-runtime init` guesses them."""

    def __init__(self, recording: Recording, schedule: Schedule) -> None:
        self.recording = recording
        wanted = recording.step / schedule.speed / _SCANS_A_ROW
        self.period = min(max(wanted, _SHORTEST_PERIOD), _LONGEST_PERIOD)  # for the runtime's scans
        nodes = {"Mill", "Tags", "Estimate", "Quality", "Heartbeat"}
        tags = [
            Point(f"tag {i}", 2 * i, node_name=_new(name.title().replace("_", ""), nodes))
            for i, name in enumerate(recording.names)
        ]
        first = max(20, 2 * len(tags))
        self.labs = []
        for i, target in enumerate(recording.results):
            at = first + _LAB_REGISTERS * i
            value = Point(f"lab {i}", at, node_name=_new(f"Lab{target}", nodes))
            sampled = Point(f"time {i}", at + 2, "float64", (), True, _new("LabTime", nodes))
            self.labs.append(Lab(target, value, sampled, recording))
        points = [*tags, *(point for lab in self.labs for point in (lab.value, lab.sampled))]
        spare = first + max(80, _LAB_REGISTERS * len(self.labs))
        super().__init__(
            schedule, {p.name: p for p in points}, [p.name for p in tags], range(spare, spare + 100)
        )
        for lab in self.labs:
            self.values.update({lab.value.name: math.nan, lab.sampled.name: 0.0})
        self._row = 0
        self._refresh()

    def move_to(self, elapsed: float, clock: float) -> None:
        """Show the plant `elapsed` real seconds after the start, when the time is `clock`."""
        speed, ends = self.schedule.speed, self.recording.ends
        now, before = elapsed * speed, self._row
        self._row = int(ends.searchsorted(now % ends[-1], "right"))
        changed = self._row != before
        for lab in self.labs:
            if result := lab.take(now):
                self.values[lab.value.name] = _as_float32([result.value])[0]
                self.values[lab.sampled.name] = clock - (now - result.sampled) / speed
                lab.free_at, changed = now + _SHOWN_FOR * self.period * speed, True
        if changed:
            self._refresh()

    async def _play(self) -> None:
        started = time.monotonic()
        while True:
            await asyncio.sleep(self.period / _TICKS_A_PERIOD)
            self.move_to(time.monotonic() - started, time.time())

    def _refresh(self) -> None:
        self._show(_as_float32(self.recording.rows[self._row].tolist()))


def _for_ever(results: Sequence[Result], length: float) -> Iterator[Result]:
    """A result that is reported after the end comes in the next round."""
    in_a_round = sorted(results, key=lambda result: result.reported % length)
    for start in itertools.count(0.0, length) if results else ():
        for reported, sampled, value in in_a_round:
            at = start + reported % length
            if at >= reported:
                yield Result(at, at - (reported - sampled), value)


def _as_float32(values: Sequence[float]) -> list[float]:
    """What is too large for a register becomes infinite, which reads as Bad."""
    with np.errstate(over="ignore"):
        return [float(value) for value in np.array(values, dtype=np.float32)]


def _new(name: str, taken: set[str]) -> str:
    names = (f"{name}{number or ''}" for number in itertools.count())
    free = next(each for each in names if each and each not in taken)
    taken.add(free)
    return free
