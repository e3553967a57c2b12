"""Numbers in a column that are no measurements: garbage, and one result written again and again."""

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.tables.cells import Floats

_LARGE = 1e9  # nothing smaller is taken for garbage
_ABSURD = 1e20  # no plant measures this much of anything
_APART = 1e5  # a tag does not grow by this factor without a value in between
_NEAR_ROWS = 5
# How many runs of a length chance would give. It takes several unlikely ones to show holding.
_UNLIKELY, _UNHEARD_OF = 0.05, 1e-5
_STEPPED = 0.8  # with a greater share of moves by one step, an instrument reads in steps


def garbage(readings: Floats) -> NDArray[np.bool_] | None:
    """The rows with numbers far too large for the rest, as a wrong byte order or address gives."""
    if not len(readings) or -_LARGE < np.fmin.reduce(readings) <= np.fmax.reduce(readings) < _LARGE:
        return None
    sizes = np.abs(readings)
    finite = sizes < np.inf
    if not (finite & (sizes >= _LARGE)).any() or (limit := _sound_limit(sizes[finite])) is None:
        return None
    found = finite & (sizes > limit)
    # While a tag gives garbage, some of it happens to be small.
    near = np.convolve(found, np.ones(2 * _NEAR_ROWS + 1))[_NEAR_ROWS:-_NEAR_ROWS] > 1.5
    if np.count_nonzero(sound := finite & ~near & ~found) > _NEAR_ROWS:
        low, high = np.quantile(readings[sound], [0.01, 0.99])
        found |= near & finite & ((readings < 2 * low - high) | (readings > 2 * high - low))
    return np.asarray(found)


def _sound_limit(sizes: Floats) -> float | None:
    lesser = sizes[sizes < _ABSURD / _APART]
    if len(lesser) and sizes.max() >= _ABSURD:
        return max(_LARGE, _APART * float(np.median(lesser)))
    steps = np.unique(sizes[sizes > 0])
    gaps = np.flatnonzero((steps[1:] >= _LARGE) & (steps[1:] / _APART > steps[:-1]))
    if not len(gaps):
        return None
    # Below a large counter there may be zeros and a sentinel or two; the counter is real.
    limit = float(steps[gaps[0]])
    return limit if gaps[0] >= 2 and 5 * np.count_nonzero(sizes <= limit) > len(sizes) else None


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
