"""Decides whether a lab result is believed, and takes back that verdict after a real step."""

import math
from dataclasses import dataclass

from lgcn_runtime.base.records import Variable
from lgcn_runtime.learning.adaptive_model import AGREES, Forecast
from lgcn_runtime.learning.results import Aside

LOOK_BACK = 12  # earlier results that may bear out a suspect one
_WILD_BEYOND = 6.0  # deviations
_ABSURD = 10.0  # plausible ranges beyond the plausible range
_NARROW = 0.25  # of a training range's upper end, that its lower end exceeds
# Two slips in a row do happen, so what looks like a slip or a code needs a longer run.
_WILD_RUN, _LONG_RUN = 3, 5


@dataclass(frozen=True)
class Opinion:
    """What the model makes of one result. The error of a believed one is 0."""

    value: float
    error: float
    aside: Aside


def is_blank(value: float, target: Variable) -> bool:
    """A zero that training has not seen is a register that was cleared, or a result left empty."""
    return value == 0 and not target.low <= 0 <= target.high


def suspicion(value: float, forecast: Forecast, seen: bool, target: Variable) -> Aside:
    """`seen` says that the network alone has lately erred by as much on a believed result. If the
    result also goes back towards the network, it is the end of an excursion."""
    estimate, deviation, unadapted = forecast
    distance, familiar = abs(value - estimate) / deviation, target.low <= value <= target.high
    if distance <= (1.0 if _is_narrow(target) and not familiar else AGREES):
        return Aside.NO
    # A spike to ten times the usual is real, if training saw such values.
    shifts = (1, 2, 3) if familiar else (-3, -2, -1, 1, 2, 3)
    moved = min(abs(value * 10.0**shift - estimate) for shift in shifts) / deviation
    # Any number fits an estimate of about zero, once its point has moved far enough.
    telling = abs(estimate) > deviation and (not familiar or target.low <= estimate <= target.high)
    returns = seen and abs(value - unadapted) < abs(estimate - unadapted)
    if moved < min(distance / 2, _WILD_BEYOND) and telling and not returns:
        return Aside.SLIP
    # A target that spans decades has spikes, even in its calmest spell. Swapped digits seldom
    # make so large a one.
    spike = familiar and target.low >= 0 and value * _NARROW > estimate
    return Aside.WILD if distance > _WILD_BEYOND and not (returns or spike) else Aside.NO


def borne_out(recent: list[Opinion], target: Variable, *, bounded: bool) -> list[int]:
    """Which of the `recent` results the last one, itself suspect, shows to be true after all.

    A lab that keeps writing 0.582 for 58.2, or 9999 for no result, is never followed out of the
    plausible range, nor to a zero that training has not seen. Nor is one that writes dates, unless
    the values are `bounded` by a configured range.
    """
    last, end, (low, high) = recent[-1], len(recent), plausible_range(target)
    reach = math.inf if bounded else _ABSURD * (high - low)
    if is_blank(last.value, target) or not low - reach <= last.value <= high + reach:
        return []
    values = [one.value for one in recent if one.aside]
    wild = [
        index
        for index, one in enumerate(recent)
        if one.aside is Aside.WILD and one.value and values.count(one.value) == 1
    ]
    plausible = [index for index in wild if low <= recent[index].value <= high]
    start = max((i + 1 for i, one in enumerate(recent) if one.error * last.error <= 0), default=0)
    if start < end - 1 and end - 2 in plausible and end - 1 in wild:  # two in a row, to one side
        return [end - 2, end - 1]
    if end - 1 in plausible and len(plausible) >= _WILD_RUN:
        return plausible
    # A target that spans decades anyway may really have grown tenfold.
    slipped = last.aside is Aside.SLIP and _is_narrow(target)
    hopeless = (slipped or values.count(last.value) > 1) and not low <= last.value <= high
    alike = [i for i in range(start, end) if 0.5 < recent[i].error / last.error < 2]
    return alike if len(alike) >= _LONG_RUN and not hopeless else []


def plausible_range(target: Variable) -> tuple[float, float]:
    """The training range, and as much again on each side."""
    span = target.high - target.low
    return target.low - span, target.high + span


def _is_narrow(target: Variable) -> bool:
    return target.low > _NARROW * target.high
