"""Decides whether a lab result is believed, and takes back that verdict after a real step."""

import math
from dataclasses import dataclass

from lgcn_runtime.base.records import Variable
from lgcn_runtime.learning.results import Aside

LOOK_BACK = 12  # earlier results that may bear out a suspect one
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
    aside: Aside


def is_blank(value: float, target: Variable) -> bool:
    """A zero that training has not seen is a register that was cleared, or a result left empty."""
    return value == 0 and not target.low <= 0 <= target.high


def suspicion(value: float, estimate: float, spread: float, target: Variable) -> Aside:
    distance = abs(value - estimate) / spread
    moved = min(abs(value * 10.0**shift - estimate) for shift in (-3, -2, -1, 1, 2, 3)) / spread
    familiar = target.low <= value <= target.high
    beyond = _SLIP_BEYOND if familiar else _STRANGE_SLIP_BEYOND
    # Any number fits an estimate of about zero, once its point has moved far enough.
    telling = abs(estimate) > spread and (not familiar or target.low <= estimate <= target.high)
    if distance > beyond and moved < min(distance / _NEARER, _WILD_BEYOND) and telling:
        return Aside.SLIP
    return Aside.WILD if distance > _WILD_BEYOND else Aside.NO


def borne_out(recent: list[Opinion], target: Variable) -> list[int]:
    """Which of the `recent` results the last one, itself suspect, shows to be true after all.

    A lab that keeps writing 0.582 for 58.2, or 9999 for no result, is never followed out of the
    plausible range, nor to a zero that training has not seen.
    """
    last, end, (low, high) = recent[-1], len(recent), plausible_range(target)
    values = [other.value for other in recent if other.aside]

    def is_suspect(one: Opinion) -> bool:
        return one.aside is Aside.SLIP or values.count(one.value) > 1

    def is_plausible(one: Opinion) -> bool:
        return low <= one.value <= high

    if is_blank(last.value, target):
        return []
    run_start = max((index + 1 for index, one in enumerate(recent) if not one.aside), default=0)
    alike = [index for index, other in enumerate(recent) if _alike(other, last)]
    if is_suspect(last) or not is_plausible(last):
        in_run = [index for index in alike if index >= run_start]
        # A target that spans decades anyway may really have grown tenfold.
        slipped = last.aside is Aside.SLIP and target.low > _NARROW * target.high
        hopeless = (slipped or values.count(last.value) > 1) and not is_plausible(last)
        return in_run if len(in_run) >= _LONG_RUN and not hopeless else []
    wild = [
        index
        for index, one in enumerate(recent)
        if one.aside and one.value != 0 and is_plausible(one) and not is_suspect(one)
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
    if not one.aside or one.error * other.error <= 0:
        return False
    return abs(math.log(one.error / other.error)) < math.log(_ALIKE)
