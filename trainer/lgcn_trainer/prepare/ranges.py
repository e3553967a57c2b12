"""Which of a column's values belong to ordinary operation, and which are spikes or sentinels."""

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Mask

LARGEST = 1e100

# Fences lie so many spans beyond a pair of quantiles. For a normal distribution:
_WILD = 0.10, 7.0  # 19 standard deviations from the mean
_USUAL = 0.01, 1.0  # 7 standard deviations
_SENTINEL = 0.10, 5.0  # among the distinct values, so that -9999 counts once however long it lasts
_STANDBY = 0.1  # a zero in this share of the rows with a target is equipment at rest
_SPELL_RESULTS = 2  # so is a rarer one that the target answers, judged by so many results a spell
_DEAD = 0.15  # of a steady tag's level: below it, the tag reads nothing but its own offset
_STEADY = 2.0  # spans between zero and the usual values of such a tag
_RAMP = 0.5  # of its level: lower rows next to such a spell are running down or up
_FAILURES = 5  # spells near zero; more are a habit of the plant, such as a cell that is washed
_DISCRETE = 8  # a column with no more values than this is a switch or a setting
_EPISODE = 5  # rows in time order: far values that last so many rows are a mode of operation
_REGIME = 0.02  # rows in no order: so are far values this common, if the target moves with them
_CHANCE = 3.0  # standard errors
_NEIGHBOURS = 3
_MOST_COMPARED = 4096  # rows searched for neighbours


def measured(values: Floats) -> Mask:
    """Neither NaN nor so large that sums of squares would overflow."""
    return np.abs(values) <= LARGEST


def input_range(column: Floats, targets: Floats, timed: bool) -> tuple[float, float]:
    """The least and greatest ordinary value."""
    known = measured(column)
    if not known.any():
        return 0.0, 0.0
    values, targets = column[known], targets[known]
    sentinels = _sentinels(values)
    dead = _dead(values) if timed else np.zeros(len(values), bool)
    if _at_rest(dead | (values == 0), targets, timed):
        sentinels &= values != 0
    elif np.count_nonzero(np.diff(dead, prepend=False) & dead) <= _FAILURES:
        sentinels |= dead
    wild = np.zeros(len(values), bool)
    wild[~sentinels] = _beyond(values[~sentinels], *_WILD)
    if timed:
        wild &= ~_lasting(wild)
    elif wild.mean() >= _REGIME and targets_differ(targets, wild):
        wild[:] = False
    values = values[~(wild | sentinels)]
    values = values[~_beyond(values, *_USUAL)]
    return float(values.min()), float(values.max())


def widened(low: Floats, high: Floats, rows: int) -> tuple[Floats, Floats]:
    """With a margin for ordinary values that so few rows have not shown, and for float32 tags."""
    share = min(0.25, max(0.02, 2 / rows**0.5))
    margin = np.maximum(share * (high - low), 1e-6 * np.maximum(np.abs(low), np.abs(high)))
    return low - margin, high + margin


def targets_differ(targets: Floats, marked: Mask) -> bool:
    """Whether a target lies to one side of its median in the marked rows. Spikes fall anywhere."""
    for target in targets.T:
        known = measured(target)
        if count := np.count_nonzero(marked & known):
            sides = np.sign(target[known] - np.median(target[known]))
            if abs(sides[marked[known]].mean() - sides.mean()) * count**0.5 > _CHANCE:
                return True
    return False


def wild_targets(target: Floats, inputs: Floats, timed: bool) -> Mask:
    """Values far from the rest, unless rows with like inputs share them."""
    sentinels = _sentinels(target)
    wild = sentinels.copy()
    wild[~sentinels] = _beyond(target[~sentinels], *_WILD)
    # In time order, a run of sentinels is its own company.
    doubtful = np.flatnonzero(wild & ~sentinels if timed else wild)
    if len(doubtful):
        wild[doubtful] = ~_in_company(inputs, doubtful, np.flatnonzero(~wild))
    return wild


def near_zero(values: Floats) -> tuple[Mask, Mask]:
    """Where a steady tag has fallen to about zero, and where to less than half.

    A tag is steady if zero lies far outside its usual values. For any other, nothing is marked.
    """
    nothing = np.zeros(len(values), bool)
    least, most = sorted((values.min(), values.max()), key=abs) if len(values) else (0, 0)
    if not most or least / most > _DEAD or not (level := np.median(values)):
        return nothing, nothing
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = values / level
        low, high = np.quantile(sizes[sizes >= _DEAD], [0.1, 0.9], method="nearest")
        if not 0 < _STEADY * (high - low) < low:
            return nothing, nothing
    # A transmitter with no current reads a quarter of its span below zero. A sentinel lies further.
    return (sizes < _DEAD) & (sizes > -1), (sizes < _RAMP) & (sizes > -1)


def _dead(values: Floats) -> Mask:
    """A steady tag's spells near zero, with the ramps that lead into them and out again.

    A single row is no spell, and is judged as any spike is.
    """
    dead, low = near_zero(values)
    if not dead.any():
        return dead
    spells = np.cumsum(~low)
    return np.asarray(low & (np.bincount(spells, dead)[spells] > 1))


def _at_rest(idle: Mask, targets: Floats, timed: bool) -> bool:
    """Whether these rows are a way of running, such as a dose that is off, and no failure."""
    labelled = measured(targets).any(axis=1)
    if np.count_nonzero(idle & labelled) > _STANDBY * np.count_nonzero(labelled):
        return True
    if not timed or not idle.any():
        return False
    # The results of one spell share their drift, so only its last few count.
    rows = np.flatnonzero(idle & labelled)
    spells = np.cumsum(~idle)[rows]
    counted = np.zeros(len(idle), bool)
    counted[rows] = spells.searchsorted(spells, "right") - np.arange(len(rows)) <= _SPELL_RESULTS
    return targets_differ(targets, counted)


def _beyond(values: Floats, tail: float, spans: float) -> Mask:
    # Order statistics, two at least from each end: interpolation would reach into a lone spike.
    trimmed = min(max(2, int(tail * len(values))), (len(values) - 1) // 4)
    ends = [trimmed, len(values) - 1 - trimmed]
    low, high = np.partition(values, ends)[ends]
    if low == high and tail > _USUAL[0]:
        return _beyond(values, _USUAL[0], spans)
    reach = spans * (high - low) if high > low else np.inf
    beyond: Mask = (values < low - reach) | (values > high + reach)
    return beyond


def _sentinels(values: Floats) -> Mask:
    """Values that repeat exactly, far from those of a measurement that varies."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _DISCRETE:
        return np.zeros(len(values), bool)
    return np.isin(values, distinct[_beyond(distinct, *_SENTINEL) & (counts > 1)])


def _lasting(marked: Mask) -> Mask:
    """The marks in runs of at least `_EPISODE`."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    lasting = np.zeros(len(marked), bool)
    lasting[marked] = np.repeat(lengths >= _EPISODE, lengths)
    return lasting


def _in_company(inputs: Floats, far: NDArray[np.intp], others: NDArray[np.intp]) -> Mask:
    """For each `far` row: are most of the rows nearest to it far too?"""
    stride = 1 + (len(far) + len(others)) // _MOST_COMPARED
    compared = np.concatenate([far[::stride], others[::stride]])
    centre, spread = inputs[compared].mean(axis=0), inputs[compared].std(axis=0)
    spread[spread == 0] = 1
    known = (inputs[compared] - centre) / spread
    squares = np.square(known).sum(axis=1)
    company = []
    for rows in np.array_split(far, 1 + len(far) // 256):
        distances = squares - 2 * ((inputs[rows] - centre) / spread) @ known.T
        distances[rows[:, None] == compared] = np.inf
        nearest = np.argpartition(distances, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS]
        company.append((nearest < len(far[::stride])).mean(axis=1) > 0.5)
    return np.concatenate(company)
