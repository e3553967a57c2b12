"""A model's features for rows that come a few at a time, as scans do.

This is all that the device knows of how features are made.
"""

import numpy as np

from lgcn_runtime.network.delays import DelayLine
from lgcn_runtime.network.history import Floats, with_history
from lgcn_runtime.network.model import Model

# Averages are rebuilt from this many time constants of rows; the rest weighs under 1e-5.
_WARM_UP = 12.0


class FeatureStream:
    """Fed a table in any pieces, it gives what `Model.features` gives for the whole."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._line = DelayLine(model.delays)
        self._last: Floats | None = None

    def feed(self, elapsed: Floats, rows: Floats) -> Floats:
        """(n,) seconds since the row before, and (n, d) raw inputs -> (n, f).

        The inputs that the model uses must be finite.
        """
        delayed = self._line.feed(elapsed, self._model.admit(rows))
        if not self._model.history:
            return delayed
        features = with_history(delayed, elapsed, self._model.history, self._last)
        self._last = features[-1] if len(features) else self._last
        return features


def settling_time(model: Model) -> float:
    """The seconds of rows after which a new stream's features can be relied on."""
    return model.longest_delay + max(model.history, default=0.0)


def lead_time(model: Model) -> float:
    """The seconds of rows after which a new stream agrees with one that has always run.

    Where rows come faster than a delay line remembers them, the two may remember different ones.
    """
    return model.longest_delay + _WARM_UP * max(model.history, default=0.0)


def steady_features(model: Model, rows: Floats) -> Floats:
    """(n, d) -> (n, f), had each row's inputs always been as they are."""
    return np.tile(model.admit(rows), 1 + len(model.history))


def frame_of(model: Model) -> str:
    """Models with one frame turn the same rows into the same features, but for their ranges.

    It is stored with lab results, so for a given model it must never change.
    """
    frame = [model.input_names, [float(constant) for constant in model.history]]
    if model.longest_delay:
        frame.append([float(delay) for delay in model.delays])
    return repr(tuple(frame))


def used_inputs(model: Model) -> list[bool]:
    """For each input, whether any estimate depends on it."""
    return [bool(used) for used in model.used]
