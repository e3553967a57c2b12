"""Stands in for inputs that have failed, so that one dead transmitter does not end the estimate."""

from collections.abc import Mapping

import numpy as np

from lgcn_runtime.learning.familiar import Familiar
from lgcn_runtime.network.history import Floats

TOO_LARGE = "reads far too large"
# A wrong scale or unit makes a reading jump out of its range by about a factor of ten.
_JUMP = 5.0, 20.0
# Such a reading may pass through the range, when the true value is small. So many scans of that
# show that the fault is over, if it came there with a drop, as a repair does. If it came by
# degrees, it takes one more for each scan that it was far outside.
_BACK_SCANS = 5


class Rebuilder:
    """A rebuilt input moves on from its last value, whether that was read or rebuilt, by what the
    others' move implies. So the scan log holds all that a restart needs, but for `too_large`."""

    def __init__(
        self, names: list[str], before: Floats | None, too_large: Mapping[str, list[float]]
    ) -> None:
        self._names, self._before = names, before
        # For each such input, the scans that it has yet to be back, and its last reading's size.
        self.too_large = {name: each for name, each in too_large.items() if name in names}

    def scaled_wrongly(self, inputs: Floats, familiar: Familiar) -> list[int]:
        """The places of inputs that have jumped to about ten times their value, or to five times
        any that is familiar. A step to a new operating point does neither."""
        outside = (inputs < familiar.low) | (inputs > familiar.high)
        if not self.too_large and not outside.any():
            return []
        before = familiar.pattern.mean if self._before is None else self._before
        size, former = np.abs(inputs), np.abs(before)
        jumped = (size / _JUMP[0] > former) & (size / _JUMP[1] < former)
        absurd = size / _JUMP[0] > np.maximum(np.abs(familiar.low), np.abs(familiar.high))
        absurd &= size / 2 > former  # a counter gets there by degrees
        far, found = familiar.far_outside(inputs), {}
        for place in np.flatnonzero(outside & (jumped | absurd)).tolist():
            if self._names[place] not in self.too_large:
                found[self._names[place]] = [_BACK_SCANS, float(size[place])]
        for name, (scans, last) in self.too_large.items():
            place = self._names.index(name)
            tenfold = familiar.low[place] <= inputs[place] / 10 <= familiar.high[place]
            if np.isnan(size[place]):
                found[name] = [scans, last]
            elif absurd[place] or (far[place] and (tenfold or size[place] / 2 > former[place])):
                found[name] = [max(scans + 1, _BACK_SCANS), float(size[place])]
            elif tenfold and scans > 1:
                scans = min(scans, _BACK_SCANS) if size[place] < last / 2 else scans
                found[name] = [scans - 1, float(size[place])]
        self.too_large = found
        return sorted(map(self._names.index, found))

    def fill(self, inputs: Floats, places: list[int], familiar: Familiar) -> Floats:
        """Writes values for the failed `places` into `inputs`. Gives each input's deviation."""
        deviations = np.zeros(len(inputs))
        if places:
            failed = np.zeros(len(inputs), bool)
            failed[places] = True
            before = familiar.pattern.mean if self._before is None else familiar.clamp(self._before)
            moved, deviations[failed] = familiar.pattern.rebuild(
                familiar.clamp(inputs), failed, before
            )
            inputs[failed] = np.clip(moved, familiar.low[failed], familiar.high[failed])
        self._before = inputs
        return deviations
