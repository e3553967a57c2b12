"""The circuit in operation: changing ore, operators moving set points, noisy instruments."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lgcn_sim.circuit import SAMPLE_PERIOD, Circuit, Conditions, Floats


class Instrument(NamedTuple):
    name: str
    unit: str
    noise: float  # standard deviation


class SetPoint(NamedTuple):
    name: str
    usual: tuple[float, float]  # where the simulated operators keep it
    allowed: tuple[float, float]  # beyond this the model means nothing


TAGS = (
    Instrument("feed_rate", "t/h", 0.5),
    Instrument("mill_water", "m3/h", 0.3),
    Instrument("overflow_concentration", "%", 0.3),
    Instrument("mill_current", "A", 0.3),
    Instrument("classifier_current", "A", 0.25),
)
LAB = Instrument("PS", "%", 0.5)
SET_POINTS = (
    SetPoint("feed_rate_sp", (63.0, 75.0), (0.0, 150.0)),
    SetPoint("mill_water_sp", (30.0, 42.0), (10.0, 100.0)),
    SetPoint("overflow_concentration_sp", (42.0, 49.0), (20.0, 70.0)),
)

_HOLD = (15 * 60.0, 45 * 60.0)  # s for which an operator leaves a set point alone
_WEAR_TIME = 12 * 3600.0  # s; months of wear, made quick enough to watch
# Hardness, feed size and viscosity wander: the spread of each one's logarithm, and its memory in s.
_WANDER = ((0.04, 4 * 3600.0), (0.08, 3600.0), (0.03, 2 * 3600.0))
_KEPT = [math.exp(-SAMPLE_PERIOD / memory) for _, memory in _WANDER]
_KICKS = [spread * math.sqrt(1 - p * p) for (spread, _), p in zip(_WANDER, _KEPT, strict=True)]


@dataclass(frozen=True)
class Scenario:
    """A change on top of the everyday variation. Ball loss and wear ramp up; the rest are steps."""

    hardness: float = 1.0
    feed_size: float = 1.0
    viscosity: float = 1.0
    ball_loss: float = 0.0
    liner_wear: float = 0.0
    meter_bias: float = 0.0
    current_offset: float = 0.0
    set_points: tuple[float, float, float] | None = None


# The PLC numbers these by position, so new ones go at the end.
SCENARIOS = {
    "normal": Scenario(),
    "hard-ore": Scenario(hardness=1.2),
    "wear": Scenario(ball_loss=0.1, liner_wear=1.0),
    "ball-loss": Scenario(ball_loss=0.1),
    "coarse-feed": Scenario(feed_size=1.3),
    "clay": Scenario(viscosity=1.15),
    "density-bias": Scenario(meter_bias=0.02),
    "current-offset": Scenario(current_offset=2.0),
    "overload": Scenario(set_points=(95.0, 35.0, 45.0)),
    "new-ore": Scenario(hardness=1.5, viscosity=1.15),
}


class Process:
    """A running plant. `time`, `tags` and `particle_size` are those of its latest sample."""

    def __init__(self, seed: int) -> None:
        self.circuit = Circuit()
        self.time = 0.0
        self.scenario = "normal"
        self.held: dict[int, float] = {}  # set points taken over from the operators, by position
        self._scenario_start = 0.0
        self._random = np.random.default_rng(seed)
        self._chosen = [0.0] * len(SET_POINTS)
        self._next_move = [0.0] * len(SET_POINTS)
        self._ore = [0.0] * len(_WANDER)
        self._move_set_points()
        self._measure()

    @property
    def particle_size(self) -> float:
        """The true value, in percent."""
        return 100 * self.circuit.particle_size

    @property
    def set_points(self) -> list[float]:
        automatic = SCENARIOS[self.scenario].set_points or self._chosen
        return [self.held.get(position, value) for position, value in enumerate(automatic)]

    def start_scenario(self, name: str) -> None:
        self.scenario, self._scenario_start = name, self.time

    def advance(self) -> None:
        """Run to the next sample."""
        self._move_set_points()
        draws = self._random.standard_normal(len(_WANDER)).tolist()
        self._ore = [
            kept * x + kick * draw
            for x, kept, kick, draw in zip(self._ore, _KEPT, _KICKS, draws, strict=True)
        ]
        hardness, feed_size, viscosity = map(math.exp, self._ore)
        feed_rate, mill_water, concentration = self.set_points
        scenario = SCENARIOS[self.scenario]
        ramp = min(1.0, (self.time - self._scenario_start) / _WEAR_TIME)
        conditions = Conditions(
            feed_rate=feed_rate,
            mill_water=mill_water,
            concentration=concentration / 100,
            hardness=hardness * scenario.hardness,
            feed_size=feed_size * scenario.feed_size,
            ball_charge=1 - ramp * scenario.ball_loss,
            liner_wear=ramp * scenario.liner_wear,
            viscosity=viscosity * scenario.viscosity,
            meter_bias=scenario.meter_bias,
        )
        self.circuit.advance(conditions)
        self.time += SAMPLE_PERIOD
        self._measure()

    def _move_set_points(self) -> None:
        for position, set_point in enumerate(SET_POINTS):
            if self.time >= self._next_move[position]:
                self._chosen[position] = self._random.uniform(*set_point.usual)
                self._next_move[position] = self.time + self._random.uniform(*_HOLD)

    def _measure(self) -> None:
        circuit = self.circuit
        values = (
            circuit.feed_rate,
            circuit.mill_water,
            100 * circuit.concentration,
            circuit.mill_current,
            circuit.classifier_current + SCENARIOS[self.scenario].current_offset,
        )
        draws = self._random.standard_normal(len(TAGS)).tolist()
        self.tags: list[float] = [
            value + tag.noise * draw for value, tag, draw in zip(values, TAGS, draws, strict=True)
        ]


def lab_noise(seed: int) -> np.random.Generator:
    """A stream apart from the process's, so that how often the lab samples changes nothing else."""
    return np.random.default_rng([seed, 1])


def simulate(
    hours: float, *, seed: int, scenario: str = "normal", scenario_at: float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """Times (n,) in seconds from 0, measured `TAGS` (n, 5), and the true PS (n,) in percent.

    The scenario starts `scenario_at` seconds in; until then all scenarios give the same rows.
    """
    count = math.ceil(hours * 3600 / SAMPLE_PERIOD)
    tags, truth = np.empty((count, len(TAGS))), np.empty(count)
    process = Process(seed)
    for row in range(count):
        tags[row], truth[row] = process.tags, process.particle_size
        if process.time >= scenario_at and process.scenario != scenario:
            process.start_scenario(scenario)
        process.advance()
    return SAMPLE_PERIOD * np.arange(count, dtype=np.float64), tags, truth
