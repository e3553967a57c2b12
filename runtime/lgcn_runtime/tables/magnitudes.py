"""Numbers in a column that are no measurements: garbage, and one result written again and again."""

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.tables.cells import Floats

_LARGE = 1e8  # garbage is mostly larger than this
_ABSURD = 1e20  # no plant measures this much of anything
_APART = 1e5  # a tag does not grow by this factor without a value in between
_GAP = 100  # the least factor between the largest sound value and the smallest garbage
_NEAR_ROWS = 5
# How many runs of a length chance would give. It takes several unlikely ones to show holding.
_UNLIKELY, _UNHEARD_OF = 0.05, 1e-5
_STEPPED = 0.8  # with a greater share of moves by one step, an instrument reads in steps


def garbage(readings: Floats) -> NDArray[np.bool_] | None:
    """The rows with numbers far too large for the rest, as a wrong byte order or address gives."""
    if not len(readings) or -_LARGE < np.fmin.reduce(readings) <= np.fmax.reduce(readings) < _LARGE:
        return None
    sizes = np.abs(readings)
    if not np.isfinite(sizes[sizes >= _LARGE]).any() or (limit := _sound_limit(sizes)) is None:
        return None
    rows = np.flatnonzero(np.isfinite(readings))
    values = readings[rows]
    wild = np.abs(values) > limit
    if _is_counter(values[wild]):
        return None
    found = np.zeros(len(readings), bool)
    found[rows[wild | _among_garbage(values, wild)]] = True
    return found


def _sound_limit(sizes: Floats) -> float | None:
    if np.fmax.reduce(sizes) / _APART <= np.fmin.reduce(sizes):
        return None
    positive = sizes[(sizes > 0) & (sizes < np.inf)]
    if positive.max() >= _ABSURD:
        lesser = positive[positive < _ABSURD / _APART]
        if not len(lesser):  # zeros tell nothing of a tag's size, unless they are the rule
            return 0.0 if len(positive) < np.count_nonzero(sizes == 0) else None
        if (usual := float(np.median(lesser))) < _LARGE:
            return max(_LARGE, _APART * usual)
    if positive.max() / _APART <= positive.min():
        return None
    steps = np.unique(positive)
    for gap in np.flatnonzero(steps[1:] / _GAP > steps[:-1]).tolist():
        limit, above = float(steps[gap]), steps[(gap + 1 + len(steps)) // 2]
        # Below a large quantity there may be zeros and a sentinel or two.
        enough = gap >= 2 and 5 * np.count_nonzero(positive <= limit) > len(positive)
        if enough and above >= _LARGE and above / _APART > limit:
            return limit
    return None


def _is_counter(values: Floats) -> bool:
    """Whether large values only creep up, as a totalizer's do until it is reset."""
    if len(values) < _NEAR_ROWS or not 0 < values.min() < values.max() < _ABSURD / _APART:
        return False
    steps = np.diff(values) / values[:-1]
    return bool(np.mean((steps >= 0) & (steps < 0.01)) > 0.95)


def _among_garbage(values: Floats, wild: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """While a tag gives garbage, some of it happens to be small."""
    near = np.convolve(wild, np.ones(2 * _NEAR_ROWS + 1))[_NEAR_ROWS:-_NEAR_ROWS]
    sound = values[(near < 1.5) & ~wild]
    if len(sound) <= _NEAR_ROWS:
        return wild
    low, high = np.quantile(sound, [0.1, 0.9])
    odd = (values < 3 * low - 2 * high) | (values > 3 * high - 2 * low)
    runs = np.cumsum(~odd)  # the odd rows that follow one another share a number
    wilds, odds = np.bincount(runs, wild)[runs], np.bincount(runs, odd)[runs]
    return np.asarray(odd & ((near > 1.5) | ((wilds > 1) & (5 * wilds > odds))))


def held_repeats(values: Floats, *, mostly_held: bool = False) -> NDArray[np.bool_]:
    """Which of these results, in time order, only repeat the one before until a new one comes.

    Results also agree by chance, about as often as they differ by one last digit. A run is held if
    that cannot explain its length, or with `mostly_held` if runs are the rule.
    """
    jumps = np.abs(np.diff(values))
    repeats = np.r_[False, jumps == 0][: len(values)]
    starts, jumps = np.flatnonzero(~repeats), jumps[jumps > 0]
    if len(starts) < 3:
        return np.zeros(len(values), bool)
    chance = float(np.mean(jumps < 1.5 * jumps.min()))
    if len(jumps) >= 10 and chance > _STEPPED:
        return np.zeros(len(values), bool)
    if mostly_held and repeats.mean() >= 0.45 and np.median(np.diff(starts)) >= 2:
        return np.asarray(repeats)
    lengths, levels = np.diff(starts, append=len(values)), values[starts]
    expected = len(starts) * chance ** (lengths - 1.0)  # runs so long, in the whole column
    held = expected < _UNLIKELY
    if held.sum() < 4 and expected.min() > _UNHEARD_OF:
        return np.zeros(len(values), bool)
    # A value that rests at zero, or at a limit that it meets again and again, is measured there.
    for limit in (levels.min(), levels.max()):
        if limit == 0 or np.count_nonzero(levels == limit) > 2:
            held &= levels != limit
    return np.asarray(repeats & np.repeat(held, lengths))
