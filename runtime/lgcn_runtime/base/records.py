"""The plain values that pass between the plant, the sensor core and those who watch it.

Times are seconds since 1970, UTC.
"""

import math
from dataclasses import dataclass
from enum import IntEnum, StrEnum


@dataclass(frozen=True)
class Variable:
    """An input or a target, with the range that it had in training."""

    name: str
    unit: str
    low: float
    high: float


class Quality(IntEnum):
    """Ordered, so that the worst of several is their `max`."""

    GOOD = 0
    UNCERTAIN = 1
    BAD = 2

    @property
    def word(self) -> str:
        return self.name.capitalize()


class Drift(StrEnum):
    STEADY = "steady"
    INPUTS = "inputs moved"  # the inputs left their usual pattern; the lab has shown no error yet
    DRIFTING = "drifting"  # the lab errors show a change that is not yet corrected
    RETRAINING = "retraining"  # a challenger is on trial beside the live model


@dataclass(frozen=True, slots=True)
class Reading:
    """A tag's value in engineering units. Unless it is Good, `reason` says why in a few words.

    The reason stays the same while its cause does, so that a log can show changes alone.
    """

    value: float = math.nan
    quality: Quality = Quality.GOOD
    reason: str = ""


@dataclass(frozen=True, slots=True)
class Reason:
    """A row of the quality table, as it applies to one target at one scan."""

    quality: Quality
    code: int
    sentence: str  # it stays the same while its cause does
    wait: str = ""  # until Good, where only time is needed: "7 minutes"

    @property
    def text(self) -> str:
        return f"{self.sentence}; Good in about {self.wait}" if self.wait else self.sentence


@dataclass(frozen=True, slots=True)
class Estimate:
    """One scan's result: a value and a 90% interval for each target, all NaN when Bad.

    `quality`, `reason` and `code` are those of the worst target.
    """

    time: float
    values: tuple[float, ...]
    lows: tuple[float, ...]
    highs: tuple[float, ...]
    quality: Quality
    reason: str
    code: int = 0
    reasons: tuple[Reason, ...] = ()  # for each target; empty where one holds for all

    def reason_of(self, target: int) -> Reason:
        return (
            self.reasons[target] if self.reasons else Reason(self.quality, self.code, self.reason)
        )


@dataclass(frozen=True, slots=True)
class Proposal:
    """A retrained model that has won its trial, and waits for approval."""

    target: str
    lab_results: int
    live_rmse: float
    new_rmse: float

    def __str__(self) -> str:
        return (
            f"a retrained model waits for approval: its error on {self.target} was "
            f"{self.new_rmse:.3g} against the live model's {self.live_rmse:.3g}, "
            f"over the last {self.lab_results} lab results"
        )


@dataclass(frozen=True, slots=True)
class LabResult:
    """A measured target. One with the same target and sample time replaces the earlier one."""

    target: str
    time: float  # when the sample was taken
    value: float


@dataclass(frozen=True, slots=True)
class Event:
    time: float
    kind: str  # one word: quality, lab, drift, model, clock, store, service or trust
    text: str
    who: str = "device"


@dataclass(frozen=True, slots=True)
class SensorStatus:
    """A sensor as of its last scan. Tuples run parallel to `inputs` or `targets`."""

    name: str
    period: float
    inputs: tuple[Variable, ...]
    targets: tuple[Variable, ...]  # empty while there is no model
    readings: tuple[Reading, ...]
    estimate: Estimate
    model_version: int  # counts from 1 on each sensor; 0 while there is no model
    drift: Drift
    recent_errors: tuple[float, ...]  # RMSE on recent lab results; NaN before the first
    last_labs: tuple[LabResult | None, ...]
    scans: int
    missed_scans: int
    store_problem: str  # empty unless results and versions cannot be saved
    problems: tuple[str, ...] = ()  # what needs an engineer, each with its remedy
    proposal: Proposal | None = None


@dataclass(frozen=True, slots=True)
class Trend:
    """A sensor's recent past, thinned for drawing."""

    estimates: list[Estimate]
    labs: list[tuple[LabResult, str]]  # each with the reason it was set aside, or ""
    events: list[Event]  # oldest first; a change of model has the kind "model"
