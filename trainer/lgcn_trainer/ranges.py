"""Which of a column's values belong to ordinary operation, and which are spikes or sentinels."""

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats

Mask = NDArray[np.bool_]

# Fences lie so many spans beyond a pair of quantiles. For a normal distribution:
_WILD = 0.10, 7.0  # 19 standard deviations from the mean
_USUAL = 0.01, 1.0  # 7 standard deviations
_SENTINEL_GAP = 3.0  # spans of the other values between them and a repeated value such as -9999
_SENTINELS = 3  # at each end
_DISCRETE = 8  # a column with no more values than this is a switch or a setting
_EPISODE = 5  # rows in time order: far values that last so many rows are a mode of operation
_REGIME = 0.02  # rows in no order: so are far values this common, if the target moves with them
_CHANCE = 3.0  # standard errors
_NEIGHBOURS = 3
_MOST_COMPARED = 4096  # rows searched for neighbours


def input_range(column: Floats, targets: Floats, timed: bool) -> tuple[float, float]:
    """The least and greatest ordinary value. NaN is passed over; one value must be finite."""
    rows = np.flatnonzero(np.isfinite(column))
    rows = rows[~_sentinels(column[rows])]
    values = column[rows]
    wild = _beyond(values, *_WILD)
    if timed:
        wild &= ~_lasting(wild)
    elif wild.mean() >= _REGIME and targets_differ(targets[rows], wild):
        wild[:] = False
    values = values[~wild]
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
        known = np.isfinite(target)
        if count := np.count_nonzero(marked & known):
            sides = np.sign(target[known] - np.median(target[known]))
            if abs(sides[marked[known]].mean() - sides.mean()) * count**0.5 > _CHANCE:
                return True
    return False


def wild_targets(target: Floats, inputs: Floats) -> Mask:
    """Sentinels, and values far from the rest that rows with like inputs do not share."""
    wild = _sentinels(target)
    rows = np.flatnonzero(~wild)
    far = _beyond(target[rows], *_WILD)
    if far.any():
        wild[rows[far]] = ~_in_company(inputs, rows[far], rows[~far])
    return wild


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
    """Values at either end that repeat exactly, far from a measurement that varies."""
    found = np.zeros(len(values), bool)
    for signed in (values, -values):
        passed = found.copy()
        for _ in range(_SENTINELS):
            end = signed[~passed].min()
            same = signed == end
            passed |= same
            rest = signed[~passed]
            if same.sum() < 2 or len(np.unique(rest[:: 1 + len(rest) // 1000])) <= _DISCRETE:
                break
            low, high = np.quantile(rest, [0.02, 0.98])
            if low - end > _SENTINEL_GAP * (high - low) > 0 and passed.mean() < 0.5:
                found = passed.copy()
    return found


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
