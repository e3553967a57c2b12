"""Decides whether a lab result is believed, and takes back that verdict after a real step."""

import math
from dataclasses import dataclass

from lgcn_runtime.base.records import Variable
from lgcn_runtime.learning.scan_log import State

NOT_A_NUMBER = "not a number"
OUT_OF_RANGE = "outside the configured range"
FROM_THE_FUTURE = "its sample time is in the future"
NO_INPUTS = "no inputs are on record for its sample time"
BY_STATE = {
    State.BAD: "an input was Bad at its sample time",
    State.STOPPED: "the plant was stopped at its sample time",
    State.FROZEN: "an input was frozen at its sample time",
}
BLANK = "a zero does not replace a result"
WILD = "far from the estimate"
SLIP = "its decimal point looks misplaced"
DOUBTED = (WILD, SLIP)

CLOCK_SLACK = 60.0  # seconds that the lab's clock may be ahead of ours
LOOK_BACK = 12  # earlier results that may bear out a doubted one
_LARGEST = 1e30  # historians use numbers beyond this for "no value", and their squares overflow
_WILD_BEYOND = 6.0  # deviations
# Deviations, where moving the decimal point brings it so many times nearer. Less is asked of a
# value outside the training range.
_SLIP_BEYOND, _STRANGE_SLIP_BEYOND, _NEARER = 3.0, 1.0, 2.0
_NARROW = 0.25  # of a training range's upper end, that its lower end exceeds
_ALIKE = 2.0  # errors on one side, within this factor, tell the same story
# Two slips in a row do happen, so what looks like a slip or a code needs a longer run.
_WILD_RUN, _LONG_RUN = 3, 5


@dataclass(frozen=True)
class Opinion:
    """What the model makes of one result."""

    value: float
    error: float
    reason: str


def check_value(value: float, valid: tuple[float, float] | None) -> str:
    if not abs(value) < _LARGEST:
        return NOT_A_NUMBER
    return OUT_OF_RANGE if valid and not valid[0] <= value <= valid[1] else ""


def is_blank(value: float, target: Variable) -> bool:
    """A zero that training has not seen is a register that was cleared, or a result left empty."""
    return value == 0 and not target.low <= 0 <= target.high


def doubt(value: float, estimate: float, spread: float, target: Variable) -> str:
    """Why the result should be set aside, or ""."""
    distance = abs(value - estimate) / spread
    moved = min(abs(value * 10.0**shift - estimate) for shift in (-3, -2, -1, 1, 2, 3)) / spread
    familiar = target.low <= value <= target.high
    beyond = _SLIP_BEYOND if familiar else _STRANGE_SLIP_BEYOND
    # Any number fits an estimate of about zero, once its point has moved far enough.
    telling = abs(estimate) > spread and (not familiar or target.low <= estimate <= target.high)
    if distance > beyond and moved < min(distance / _NEARER, _WILD_BEYOND) and telling:
        return SLIP
    return WILD if distance > _WILD_BEYOND else ""


def borne_out(recent: list[Opinion], target: Variable) -> list[int]:
    """Which of the `recent` results the last one, itself doubted, shows to be true after all.

    A lab that keeps writing 0.582 for 58.2, or 9999 for no result, is never followed out of the
    plausible range, nor to a zero that training has not seen.
    """
    last, end, (low, high) = recent[-1], len(recent), plausible_range(target)
    values = [other.value for other in recent if other.reason]

    def is_suspect(one: Opinion) -> bool:
        return one.reason == SLIP or values.count(one.value) > 1

    def is_plausible(one: Opinion) -> bool:
        return low <= one.value <= high

    if is_blank(last.value, target):
        return []
    run_start = max((index + 1 for index, one in enumerate(recent) if not one.reason), default=0)
    alike = [index for index, other in enumerate(recent) if _alike(other, last)]
    if is_suspect(last) or not is_plausible(last):
        in_run = [index for index in alike if index >= run_start]
        # A target that spans decades anyway may really have grown tenfold.
        slipped = last.reason == SLIP and target.low > _NARROW * target.high
        hopeless = (slipped or values.count(last.value) > 1) and not is_plausible(last)
        return in_run if len(in_run) >= _LONG_RUN and not hopeless else []
    wild = [
        index
        for index, one in enumerate(recent)
        if one.reason and one.value != 0 and is_plausible(one) and not is_suspect(one)
    ]
    alike = [index for index in alike if index in wild]
    if end - 2 in alike or len(alike) >= _WILD_RUN:
        return alike
    in_run = [index for index in wild if index >= run_start]
    return in_run if len(in_run) >= _WILD_RUN else []


def plausible_range(target: Variable) -> tuple[float, float]:
    """The training range, and as much again on each side."""
    span = target.high - target.low
    return target.low - span, target.high + span


def _alike(one: Opinion, other: Opinion) -> bool:
    if not one.reason or one.error * other.error <= 0:
        return False
    return abs(math.log(one.error / other.error)) < math.log(_ALIKE)
