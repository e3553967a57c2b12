"""Output weights that follow a growing network, with no solve from scratch."""

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.kernels import Kernels

# A column with less than this share of its squared length outside the span adds only rounding.
_DEPENDENT = 1e-13
# Beyond this size the basis has left the cores' own caches and its bytes set the pace, so it is
# stored as float32. Sums stay float64: a column is fitted as if its new part were off by 6e-8.
WIDE_BASIS_BYTES = 8 * 2**20


class IncrementalQR:
    """Minimises ‖y - H·β‖² + Σ penalty_j·β_j² as columns are appended to H.

    A penalty is one more row of H, so H = Q·R holds with a small `tail` under the n rows of Q.
    Q's columns are not normalised and R's diagonal is 1. Gram-Schmidt usually runs twice, in four
    passes over Q, because its errors compound. Here the pass that projects a new column also
    measures how far the previous one is from orthogonal, and projections allow for that: two
    passes do.
    """

    def __init__(self, targets: Floats, capacity: int, kernels: Kernels) -> None:
        """`targets` is (m, n)."""
        outputs, rows = targets.shape
        wide = 8 * rows * capacity > WIDE_BASIS_BYTES
        self.size = 0
        self.residual = np.array(targets, np.float64, order="C")
        self.misfit: Floats = np.square(self.residual).sum(axis=1)  # ‖y - H·β‖² of each output
        self.energy = self.misfit  # the same, with the penalties
        self._kernels = kernels
        self._q = np.empty((capacity, rows), np.float32 if wide else np.float64)
        self._tail = np.zeros((capacity, capacity))
        self._residual_tail = np.zeros((outputs, capacity))
        self._squares = np.zeros(capacity)  # the diagonal of QᵀQ
        self._overlap = np.zeros((capacity, capacity))  # the rest of QᵀQ: rounding errors
        self._r = np.eye(capacity)
        self._steps = np.zeros((capacity, outputs))  # y = Q·steps + residual

    def falls(self, columns: Floats, penalty: float) -> Floats:
        """The fall in `energy` that each of (p, n) columns would bring: (p, m).

        That is ⟨e,g⟩² / (‖g‖² - ‖Qᵀg‖²): the angle to the part of g that is new.
        """
        k = self.size
        squares = np.einsum("pn,pn->p", columns, columns) + penalty
        inside = np.square(columns @ self._q[:k].T) @ (1 / self._squares[:k])
        outside = squares - inside
        # The difference has lost its digits well before `append` would refuse the column.
        outside[outside <= 1e3 * _DEPENDENT * squares] = np.inf
        falls: Floats = np.square(columns @ self.residual.T) / outside[:, None]
        return falls

    def append(self, column: Floats, penalty: float) -> bool:
        """Take an (n,) column in. False, and no change, if it depends on the earlier ones."""
        k = self.size
        shares = self._shares(column)
        square, dots = self._kernels.subtract(
            self._q[:k], shares, column, self._q[k], self.residual
        )
        tail = self._tail[k]
        tail[:k] = -shares @ self._tail[:k, :k]
        tail[k] = penalty**0.5
        square += tail @ tail
        if not square > _DEPENDENT * (square + (shares * shares) @ self._squares[:k]):
            return False
        step = (dots + self._residual_tail @ tail) / square
        self._residual_tail -= step[:, None] * tail
        self.misfit = self._kernels.deflate(self.residual, step, self._q[k])
        self.energy = self.misfit + np.square(self._residual_tail).sum(axis=1)
        self._squares[k], self._r[:k, k], self._steps[k] = square, shares, step
        self.size += 1
        return True

    def path(self) -> tuple[Floats, Floats]:
        """R⁻¹ and steps: β of the first j columns is `inverse[:j, :j] @ steps[:j]`."""
        k = self.size
        # What rounding left of Q in the residual goes back into the steps.
        left = [
            self._shares(e, self._tail[:k] @ tail)
            for e, tail in zip(self.residual, self._residual_tail, strict=True)
        ]
        return np.asarray(np.linalg.inv(self._r[:k, :k]), np.float64), self._steps[
            :k
        ] + np.transpose(left)

    def _shares(self, column: Floats, from_tail: Floats | float = 0.0) -> Floats:
        """(QᵀQ)⁻¹·Qᵀ·column, to first order in the overlap."""
        k = self.size
        if k == 0:
            return np.zeros(0)
        dots, overlap = self._kernels.project(self._q[:k], column)
        overlap += self._tail[:k, :k] @ self._tail[k - 1, :k]
        overlap[-1] = 0
        self._overlap[k - 1, :k] = self._overlap[:k, k - 1] = overlap
        shares = (dots + from_tail) / self._squares[:k]
        corrected: Floats = shares - self._overlap[:k, :k] @ shares / self._squares[:k]
        return corrected


class Stagewise:
    """Gives each new column the weight ⟨e,g⟩/‖g‖² and leaves the earlier weights alone."""

    def __init__(self, targets: Floats, kernels: Kernels) -> None:
        self.residual = np.array(targets, np.float64, order="C")
        self.misfit: Floats = np.square(self.residual).sum(axis=1)
        self.energy = self.misfit
        self._kernels = kernels
        self._steps: list[Floats] = []

    def falls(self, columns: Floats, penalty: float) -> Floats:
        squares = np.einsum("pn,pn->p", columns, columns) + penalty
        falls: Floats = np.square(columns @ self.residual.T) / squares[:, None]
        return falls

    def append(self, column: Floats, penalty: float) -> bool:
        square = column @ column + penalty
        if not square > 0:
            return False
        self._steps.append(self.residual @ column / square)
        self.energy = self.misfit = self._kernels.deflate(self.residual, self._steps[-1], column)
        return True

    def path(self) -> tuple[Floats, Floats]:
        size = len(self._steps)
        return np.eye(size), np.reshape(self._steps, (size, len(self.residual)))
