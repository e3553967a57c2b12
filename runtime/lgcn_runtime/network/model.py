"""The model: a linear part and one layer of sigmoid nodes over inputs and their averages.

features = clamped and delayed inputs, then their averages                (f numbers)
z        = (features - offset) / scale
basis    = [1, z, σ(weights·z + biases)]                                  (k = 1 + f + nodes)
targets  = basis·beta, in their own units
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lgcn_runtime.base.errors import InputError

# Pickled estimators look for `Variable` in this module.
from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.delays import DelayLine
from lgcn_runtime.network.history import Floats, with_history
from lgcn_runtime.network.running import RunningCondition

_PREDICT_ROWS = 8192  # a block's hidden layer stays in the cache, and memory stays bounded
_TINY = 2.0**-200  # scales exactly, and to where tanh(x) is x to the last bit


@dataclass(frozen=True, eq=False)
class Model:
    """A trained soft sensor. `predict`, `input_names` and `target_names` are public."""

    inputs: tuple[Variable, ...]
    targets: tuple[Variable, ...]
    history: tuple[float, ...]  # time constants, seconds
    period: float  # the usual seconds between training rows; 0 if they had no times
    offset: Floats  # (f,)
    scale: Floats  # (f,)
    weights: Floats  # (nodes, f)
    biases: Floats  # (nodes,)
    beta: Floats  # (k, targets)
    linear_beta: Floats  # (1 + f, targets): linear regression on the same z
    moment_root: Floats  # (k, k), from `moment_root`: which changes of beta the data can feel
    training_rmse: Floats  # (targets,)
    held_out_rmse: Floats  # (targets,); the training error where no rows were held out
    linear_rmse: Floats  # (targets,): linear regression's error on the same held-out rows
    provenance: Mapping[str, str | int | float] = field(default_factory=dict)
    # Format 2. Models pickled without these fields get the class's defaults.
    delays: tuple[float, ...] = ()  # each input's dead time in seconds, or empty for none
    running: RunningCondition | None = None

    @property
    def input_names(self) -> list[str]:
        return [variable.name for variable in self.inputs]

    @property
    def target_names(self) -> list[str]:
        return [variable.name for variable in self.targets]

    @property
    def nodes(self) -> int:
        return len(self.biases)

    @property
    def longest_delay(self) -> float:
        return max(self.delays, default=0.0)

    @property
    def remembers(self) -> bool:
        """Whether an estimate depends on earlier rows."""
        return bool(self.history or self.longest_delay)

    @property
    def used(self) -> NDArray[np.bool_]:
        """For each input, whether any estimate depends on it."""
        slopes = self.beta[1 : 1 + len(self.scale)]
        weighted = self.weights.any(axis=0) | slopes.any(axis=1)
        return np.asarray(weighted.reshape(-1, len(self.inputs)).any(axis=0))

    def predict(self, rows: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Estimates for rows of inputs: shape (n,) with one target, (n, targets) with several.

        A model with history or dead times takes the rows as a sequence: at `times` (seconds,
        rising) or else at its training period. A NaN in an input that the model uses gives NaN.
        """
        table = np.asarray(rows, dtype=np.float64)
        if table.ndim == 1:
            table = table[None]
        if table.ndim != 2 or table.shape[1] != len(self.inputs):
            raise InputError(
                f"expected rows of {len(self.inputs)} values ({', '.join(self.input_names)}), "
                f"got an array of shape {table.shape}"
            )
        features = self.features(table, times)
        if len(features) <= _PREDICT_ROWS:
            outputs = self.outputs(features)
        else:
            starts = range(0, len(features), _PREDICT_ROWS)
            outputs = np.vstack([self.outputs(features[i : i + _PREDICT_ROWS]) for i in starts])
        return outputs.ravel() if len(self.targets) == 1 else outputs

    def clamp(self, rows: Floats) -> Floats:
        """(n, d) rows, held to the training range."""
        low, high = self._range
        clamped: Floats = np.minimum(np.maximum(rows, low), high)
        return clamped

    def admit(self, rows: Floats) -> Floats:
        """`clamp`, with an unused input that is missing taken at its usual value."""
        fill = self._fill
        return self.clamp(rows if fill is None else np.where(np.isnan(rows), fill, rows))

    def features(self, rows: Floats, times: ArrayLike | None = None) -> Floats:
        """(n, d) raw inputs -> (n, f). A row with a NaN is passed over, and comes out as NaN."""
        admitted = self.admit(rows)
        if not self.remembers:
            return admitted
        given = np.arange(len(rows)) * self.period if times is None else times
        seconds = np.asarray(given, np.float64)
        if seconds.shape != (len(rows),) or not (np.diff(seconds) >= 0).all():
            raise InputError(f"times must be {len(rows)} numbers of seconds, in rising order")
        whole = ~np.isnan(admitted).any(axis=1)
        elapsed = np.diff(seconds[whole], prepend=seconds[whole][:1])
        delayed = DelayLine(self.delays).feed(elapsed, admitted[whole])
        found = with_history(delayed, elapsed, self.history)
        if whole.all():
            return found
        features = np.full((len(rows), found.shape[1]), np.nan)
        features[whole] = found
        return features

    def basis(self, features: Floats) -> Floats:
        """(n, f) -> (n, k)."""
        z = (features - self.offset) / self.scale
        return np.hstack([np.ones((len(z), 1)), z, sigmoid(z @ self.weights.T + self.biases)])

    def outputs(self, features: Floats) -> Floats:
        """(n, f) -> (n, targets). Equal to `basis(features) @ beta`, in fewer NumPy calls."""
        weights, biases, beta = self._folded
        hidden = features.dot(weights)
        hidden += biases
        outputs: Floats = np.tanh(hidden, hidden).dot(beta)
        return outputs

    @cached_property
    def _fill(self) -> Floats | None:
        used = self.used
        return None if used.all() else np.where(used, np.nan, self.offset[: len(used)])

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        low, high = [v.low for v in self.inputs], [v.high for v in self.inputs]
        return np.array([low], float), np.array([high], float)

    @cached_property
    def _folded(self) -> tuple[Floats, ...]:
        """One tanh layer that does it all: the scaling and σ(x) = (1 + tanh(x/2))/2 are multiplied
        into its weights, and each target's linear part is one more node, made tiny and back."""
        linear_end = 1 + len(self.scale)
        weights = (self.weights / self.scale).T / 2
        slopes = self.beta[1:linear_end] / self.scale[:, None]
        node_beta = self.beta[linear_end:] / 2
        biases = self.biases / 2 - self.offset @ weights
        constant = self.beta[0] - self.offset @ slopes + node_beta.sum(axis=0)
        return (
            np.ascontiguousarray(np.hstack([weights, _TINY * slopes])),
            np.append(biases, _TINY * constant)[None],
            np.vstack([node_beta, np.eye(len(constant)) / _TINY]),
        )


def sigmoid(x: Floats) -> Floats:
    """σ(x), through tanh, which cannot overflow."""
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def moment_root(basis: Floats) -> Floats:
    """The upper triangular R with RᵀR = basisᵀ·basis/n, at the float32 precision of the file.

    A few thousand rows spread over the training data are enough.
    """
    count, size = basis.shape
    moment = basis.T @ basis / count
    # The jitter lets a constant or repeated column through.
    moment[np.diag_indices(size)] += 1e-9 * max(1.0, float(moment.max()))
    return np.linalg.cholesky(moment).T.astype(np.float32).astype(np.float64)
