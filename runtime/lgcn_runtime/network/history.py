"""History features: exponential averages of each input, weighted by elapsed time.

Trainer and device both come through `with_history`, so they cannot disagree.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# After this many time constants the past weighs less than float64 resolves.
FORGOTTEN = 37.0
# A block spans at most this many time constants, so that exp() of its span stays in range.
_BLOCK_SPAN = 400.0
_BLOCK_ROWS = 4096


def with_history(
    rows: Floats, elapsed: Floats, constants: Sequence[float], before: Floats | None = None
) -> Floats:
    """Each row followed by its averages: (n, d) -> (n, d·(1 + len(constants))).

    `average += (1 - exp(-elapsed/τ))·(row - average)`, with `elapsed[i]` the seconds since the
    row before. `before` is the last row of an earlier result; without it the averages start at the
    first row. Rows must be finite. The recursion is solved as a cumulative sum, block by block.
    """
    count, width = rows.shape
    out = np.empty((count, 1 + len(constants), width))
    out[:, 0] = rows
    if count and constants:
        averages = rows[0] if before is None else before[width:].reshape(-1, width)
        rates = 1 / np.array(constants)
        start = 0
        while start < count:
            steps = np.minimum(elapsed[start : start + _BLOCK_ROWS, None] * rates, FORGOTTEN)
            span = steps.cumsum(axis=0)
            size = int(span.max(axis=1).searchsorted(_BLOCK_SPAN))
            growth = np.exp(span[:size, :, None])
            shares = -np.expm1(-steps[:size, :, None])
            changes = (rows[start : start + size, None] - averages) * (shares * growth)
            out[start : start + size, 1:] = averages + changes.cumsum(axis=0) / growth
            start += size
            averages = out[start - 1, 1:]
    return out.reshape(count, out.shape[1] * width)
