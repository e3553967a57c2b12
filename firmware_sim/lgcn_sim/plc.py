"""The simulated PLC: the process on a clock, a laboratory, and the fault that is switched on."""

import asyncio
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from lgcn_runtime.base.errors import InputError
from lgcn_sim.circuit import SAMPLE_PERIOD
from lgcn_sim.points import POINTS, SCRATCH, Fault, Point
from lgcn_sim.process import LAB, SET_POINTS, TAGS, Process, lab_noise

AUTOMATIC = -1.0  # written to a set point, hands it back to the simulated operators
_STOPPED_BELOW = 10.0  # t/h of feed
_MOST_AT_ONCE = 100  # samples; a machine that cannot keep up lets the plant run slower


@dataclass(frozen=True)
class Schedule:
    """Times are plant seconds, except those of the fault, which are the clock's."""

    speed: float = 1.0
    seed: int = 0
    lab_every: float = 1800.0
    lab_delay: float = 600.0
    scenario: str = "normal"
    scenario_at: float = 0.0
    fault: Fault = Fault.NONE
    fault_at: float = 0.0
    fault_for: float = math.inf
    late_by: float = 2.5


class Controller(ABC):
    """What the servers show: points with their values, and a fault."""

    def __init__(
        self, schedule: Schedule, points: Mapping[str, Point], tags: Sequence[str], scratch: range
    ) -> None:
        self.schedule = schedule
        self.points = points
        self.tags = tags  # the points that are measurements, and that faults spoil
        self.scratch = scratch
        self.fault = Fault.NONE
        self.renumbered = False  # whether the OPC UA namespaces have changed places
        self.watchers: list[Callable[[], None]] = []  # called after every change
        self.values: dict[str, float] = {}

    def write(self, name: str, value: float) -> None:
        """Set one of the `WRITABLE` points, or raise `InputError`."""
        check_value(name, value)
        self.set_fault(list(Fault)[int(value)])

    def set_fault(self, fault: Fault) -> None:
        if fault != self.fault and fault in (Fault.RESTART, Fault.RENUMBER):
            self.renumbered = not self.renumbered
        self.fault = fault
        self._refresh()

    async def run(self) -> None:
        loop, schedule = asyncio.get_running_loop(), self.schedule
        if schedule.fault != Fault.NONE:
            loop.call_later(schedule.fault_at, self.set_fault, schedule.fault)
            if math.isfinite(schedule.fault_for):
                loop.call_later(schedule.fault_at + schedule.fault_for, self.set_fault, Fault.NONE)
        await self._play()

    @abstractmethod
    async def _play(self) -> None: ...

    @abstractmethod
    def _refresh(self) -> None: ...

    def _show(self, measured: Sequence[float]) -> None:
        if self.fault != Fault.FROZEN:
            for name, value in zip(self.tags, measured, strict=True):
                self.values[name] = math.nan if self.fault == Fault.NAN else value
        self.values["fault"] = list(Fault).index(self.fault)
        for watcher in self.watchers:
            watcher()


class Plc(Controller):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule, POINTS, [tag.name for tag in TAGS], SCRATCH)
        self.values.update(lab_ps=math.nan, lab_time=0.0)
        self._process = Process(schedule.seed)
        self._lab_noise = lab_noise(schedule.seed)
        self._in_the_lab: deque[tuple[float, float, float]] = deque()  # ready, result, clock time
        self._next_sample = schedule.lab_every
        self._scenario_due = schedule.scenario_at
        self._refresh()

    def write(self, name: str, value: float) -> None:
        if name == "fault":
            super().write(name, value)
            return
        check_value(name, value)
        if name == "scenario":
            self._process.start_scenario(POINTS[name].choices[int(value)])
            self._scenario_due = math.inf
        else:
            position = [each.name for each in SET_POINTS].index(name)
            self._process.held[position] = value
            if value == AUTOMATIC:
                del self._process.held[position]
        self._refresh()

    def advance(self, samples: int = 1) -> None:
        process, schedule = self._process, self.schedule
        for _ in range(samples):
            if process.time >= self._scenario_due:
                process.start_scenario(schedule.scenario)
                self._scenario_due = math.inf
            process.advance()
            if process.time >= self._next_sample:
                self._next_sample += schedule.lab_every
                result = round(process.particle_size + self._lab_noise.normal(0, LAB.noise), 1)
                self._in_the_lab.append((process.time + schedule.lab_delay, result, time.time()))
            while self._in_the_lab and self._in_the_lab[0][0] <= process.time:
                _, self.values["lab_ps"], self.values["lab_time"] = self._in_the_lab.popleft()
        self._refresh()

    async def _play(self) -> None:
        loop, schedule = asyncio.get_running_loop(), self.schedule
        period, last = SAMPLE_PERIOD / schedule.speed, loop.time()
        while True:
            await asyncio.sleep(last + period - loop.time())
            due = max(1, int((loop.time() - last) / period))
            last += due * period
            self.advance(min(due, _MOST_AT_ONCE))

    def _refresh(self) -> None:
        process, values = self._process, self.values
        values.update(zip((each.name for each in SET_POINTS), process.set_points, strict=True))
        values.update(
            true_ps=process.particle_size,
            plant_hours=process.time / 3600,
            running=process.circuit.feed_rate > _STOPPED_BELOW,
            interlock=process.circuit.tripped,
            scenario=POINTS["scenario"].choices.index(process.scenario),
        )
        self._show(process.tags)


def check_value(name: str, value: float) -> None:
    if choices := POINTS[name].choices:
        if value not in range(len(choices)):
            raise InputError(f"{name} must be from 0 to {len(choices) - 1}, not {value:g}")
        return
    low, high = next(each.allowed for each in SET_POINTS if each.name == name)
    if value != AUTOMATIC and not low <= value <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, or auto; not {value:g}")
