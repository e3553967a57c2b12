"""A lab result on its way into a model: as it is kept, and as it is learned from.

Apart from a result's own sample time, times here are on the sensor's steady time line, which goes
on when the clock is set. The numbers of both enums are stored.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import NamedTuple

import numpy as np

from lgcn_runtime.base.records import LabResult
from lgcn_runtime.network.history import Floats

_NO_INPUTS: Floats = np.empty(0)

Position = tuple[float, float, int]  # results are learned in this order


class Footing(IntEnum):
    """What a scan's inputs are worth to the learning."""

    SOUND = 0
    BAD = 1
    STOPPED = 2
    FROZEN = 3
    # What is learned on the next four may be a transmitter's fault, and can be taken back.
    UNFAMILIAR = 4  # far outside the training range or pattern
    RESTING = 5  # a lively input has kept its value for longer than usual
    SUSPECT = 6  # an input is taken to have failed
    # An input has failed, and the value that is kept was rebuilt from the others.
    REBUILT = 7
    SOUND_ENOUGH = 8  # no target makes more than negligible use of it


SOUND_FOOTINGS = (Footing.SOUND, Footing.SOUND_ENOUGH)
REBUILT_FOOTINGS = (Footing.REBUILT, Footing.SOUND_ENOUGH)


class Aside(IntEnum):
    """Why a result is not learned from."""

    NO = 0
    NOT_A_NUMBER = 1
    FROM_THE_FUTURE = 2
    NO_INPUTS = 3
    INPUT_BAD = 4
    STOPPED = 5
    INPUT_FROZEN = 6
    CLOCK_SET = 7
    TOO_OLD = 8
    BLANK = 9
    OUT_OF_RANGE = 10
    WILD = 11
    SLIP = 12
    REPEATS = 13
    INPUT_FAULT = 14
    FORGOTTEN = 15
    FAILED = 16
    OTHER_WIRING = 17

    @property
    def text(self) -> str:
        return _TEXTS[self]


_TEXTS = {
    Aside.NO: "",
    Aside.NOT_A_NUMBER: "not a number",
    Aside.FROM_THE_FUTURE: "its sample time is in the future",
    Aside.NO_INPUTS: "no inputs are on record for its sample time",
    Aside.INPUT_BAD: "an input was Bad at its sample time",
    Aside.STOPPED: "the plant was stopped at its sample time",
    Aside.INPUT_FROZEN: "an input was frozen at its sample time",
    Aside.CLOCK_SET: "the clock was set after its sample time, so two scans could be meant",
    Aside.TOO_OLD: "it is older than all the results that are kept",
    Aside.BLANK: "a zero does not replace a result",
    Aside.OUT_OF_RANGE: "outside the configured range",
    Aside.WILD: "far from the estimate",
    Aside.SLIP: "its decimal point looks misplaced",
    Aside.REPEATS: "it repeats one value while the inputs move",
    Aside.INPUT_FAULT: "an input was stuck or far off at its sample time",
    Aside.FORGOTTEN: "forgotten on request",
    Aside.OTHER_WIRING: "an input had another tag or scaling at its sample time",
    Aside.FAILED: "the learning could not process it",
}


class Outcome(StrEnum):
    USED = "used"
    RECORDED = "recorded"  # kept and scored, but it changes no weight
    CORRECTED = "corrected"
    REPEATED = "repeated"
    SET_ASIDE = "set aside"


@dataclass(slots=True, eq=False)
class LabRecord:
    """A result, with the scan that it was matched to."""

    number: int  # in order of arrival, on each sensor
    result: LabResult
    source: str
    aside: Aside = Aside.NO
    arrived: float = -math.inf
    corrected: tuple[float, ...] = ()  # the values that it has had before
    # The rest is set only where a scan was found.
    at: float = math.nan  # that scan's time
    footing: Footing = Footing.SOUND
    channels: tuple[str, ...] = ()  # where each of `inputs` was read
    inputs: Floats = field(default_factory=lambda: _NO_INPUTS)
    features: dict[str, Floats] | None = None  # by the frame of each model with history
    # How much further the target would have moved, had the inputs stayed as they were. With it a
    # model with another history can learn from the result after the scans are gone.
    unsettled: float = 0.0

    @property
    def matched(self) -> bool:
        return bool(self.channels)

    @property
    def position(self) -> Position:
        return self.at, self.result.time, self.number


class Sample(NamedTuple):
    """A result as one model sees it."""

    number: int
    time: float
    arrived: float
    value: float
    inputs: Floats  # raw, in the model's order
    features: Floats
    footing: int
    source: str
