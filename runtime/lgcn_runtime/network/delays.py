"""Dead times: each input as it was a fixed time ago.

Trainer and device both come through `DelayLine`, so they cannot disagree.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats

# Rows are remembered no closer together than the longest dead time over this.
RESOLUTION = 256
_LONGEST_STEP = 1e9  # seconds; a longer gap would cost the clock its precision


class DelayLine:
    """Gives each column as it was its dead time ago, in whatever pieces the rows come.

    That value lies on the straight line between the remembered rows on either side of it, the
    present row being the last of them. So jitter in the scan times moves it little, and a gap is
    bridged. Before the first row it is the first row's. At most `RESOLUTION + 2` rows are held.
    """

    def __init__(self, delays: Sequence[float]) -> None:
        self._columns = np.flatnonzero(delays)
        self._delays = np.array(delays, float)[self._columns]
        self._longest = float(max(delays, default=0.0))
        self._clock = 0.0
        self._times: Floats = np.zeros(0)
        self._values: Floats = np.zeros((0, len(self._columns)))

    def __len__(self) -> int:
        return len(self._times)

    def feed(self, elapsed: Floats, rows: Floats) -> Floats:
        """(n,) seconds since the row before, and (n, d) finite values -> (n, d)."""
        if not self._longest or not len(rows):
            return rows
        now = np.cumsum(np.append(self._clock, elapsed.clip(0, _LONGEST_STEP)))[1:]
        present = rows[:, self._columns]
        kept = self._to_remember(now)
        times = np.concatenate([self._times, now[kept]])
        values = np.concatenate([self._values, present[kept]])
        # The last of those that each row knows of: it must not see the rows after it.
        newest = (len(self) - 1 + kept.searchsorted(np.arange(len(rows)), "right"))[:, None]

        wanted = np.maximum(now[:, None] - self._delays, times[0])
        before = np.minimum(times.searchsorted(wanted, "right") - 1, newest)
        after, across = np.minimum(before + 1, newest), np.arange(len(self._columns))
        span = np.where(before < newest, times[after], now[:, None]) - times[before]
        end = np.where(before < newest, values[after, across], present)
        start = values[before, across]
        share = (wanted - times[before]) / np.where(span > 0, span, 1)
        delayed = rows.copy()
        delayed[:, self._columns] = start + share * (end - start)

        self._clock = float(now[-1])
        oldest = max(int(times.searchsorted(self._clock - self._longest, "right")) - 1, 0)
        self._times, self._values = times[oldest:].copy(), values[oldest:].copy()
        return delayed

    def _to_remember(self, now: Floats) -> NDArray[np.intp]:
        """The rows that each lie far enough after the last remembered one."""
        spacing = self._longest / RESOLUTION
        row = int(now.searchsorted(self._times[-1] + spacing)) if len(self) else 0
        following, kept = now.searchsorted(now + spacing).tolist(), []
        while row < len(now):
            kept.append(row)
            row = max(following[row], row + 1)
        return np.array(kept, np.intp)
