"""Output weights that follow a growing network, with no solve from scratch."""

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.kernels import Basis, Kernels

# A column with less than this share of its squared length outside the span adds only rounding.
_DEPENDENT = 1e-13
# Beyond this size the basis has left the cores' own caches and its bytes set the pace, so it is
# stored as float32. Sums stay float64: a column is fitted as if its new part were off by 6e-8.
WIDE_BASIS_BYTES = 8 * 2**20
_ALIGNED_ROWS = 16  # columns of a multiple of this length all lie alike on the cache lines


class IncrementalQR:
    """Minimises ‖y - H·β‖² + Σ penalty_j·β_j² as columns are appended to H.

    A penalty is one more row of H, so columns have n + capacity rows. In H = Q·R, Q's columns are
    not normalised and R's diagonal is 1. Gram-Schmidt usually runs twice, in four passes over Q,
    because its errors compound. Here the pass that projects a new column also measures how far the
    previous one is from orthogonal, and projections allow for that: two passes do.
    """

    def __init__(self, targets: Floats, capacity: int, kernels: Kernels) -> None:
        """`targets` is (m, n)."""
        outputs, rows = targets.shape
        wide = 8 * rows * capacity > WIDE_BASIS_BYTES
        length = rows + capacity + -(rows + capacity) % _ALIGNED_ROWS
        self._size, self._rows, self._kernels = 0, rows, kernels
        self._q: Basis = np.empty((capacity, length), np.float32 if wide else np.float64)
        self._column = np.zeros(length)
        self._residual = np.zeros((outputs, length))
        self._squares = np.zeros(capacity)  # the diagonal of QᵀQ
        self._overlap = np.zeros((capacity, capacity))  # the rest of QᵀQ: rounding errors
        self._r = np.eye(capacity)
        self._steps = np.zeros((capacity, outputs))  # y = Q·steps + residual
        self.residual = self._residual[:, :rows]
        self.residual[:] = targets
        self.misfit: Floats = np.square(targets).sum(axis=1)  # ‖y - H·β‖² of each output
        self.energy = self.misfit  # the same, with the penalties

    def falls(self, columns: Floats, penalty: float) -> Floats:
        """The fall in `energy` that each of (p, n) columns would bring: (p, m).

        That is ⟨e,g⟩² / (‖g‖² - ‖Qᵀg‖²): the angle to the part of g that is new.
        """
        k = self._size
        squares = np.einsum("pn,pn->p", columns, columns) + penalty
        inside = np.square(columns @ self._q[:k, : self._rows].T) @ (1 / self._squares[:k])
        outside = squares - inside
        # The difference has lost its digits well before `append` would refuse the column.
        outside[outside <= 1e3 * _DEPENDENT * squares] = np.inf
        falls: Floats = np.square(columns @ self.residual.T) / outside[:, None]
        return falls

    def append(self, column: Floats, penalty: float) -> bool:
        """Take an (n,) column in. False, and no change, if it depends on the earlier ones."""
        k, rows, padded = self._size, self._rows, self._column
        padded[:rows], padded[rows + k] = column, penalty**0.5
        shares, new = self._shares(padded), self._q[k]
        square, dots = self._kernels.subtract(self._q[:k], shares, padded, new, self._residual)
        padded[rows + k] = 0
        if not square > _DEPENDENT * (square + (shares * shares).dot(self._squares[:k])):
            return False
        self._squares[k], self._r[:k, k], self._steps[k] = square, shares, dots / square
        self.energy = self._kernels.deflate(self._residual, self._steps[k], new)
        self.misfit = np.maximum(self.energy - [e.dot(e) for e in self._residual[:, rows:]], 0)
        self._size += 1
        return True

    def path(self) -> tuple[Floats, Floats]:
        """R⁻¹ and steps: β of the first j columns is `inverse[:j, :j] @ steps[:j]`."""
        k = self._size
        # What rounding left of Q in the residual goes back into the steps.
        left = np.transpose([self._shares(residual) for residual in self._residual])
        return np.asarray(np.linalg.inv(self._r[:k, :k]), np.float64), self._steps[:k] + left

    def _shares(self, column: Floats) -> Floats:
        """(QᵀQ)⁻¹·Qᵀ·column, to first order in the overlap."""
        k = self._size
        if k == 0:
            return np.zeros(0)
        dots, overlap = self._kernels.project(self._q[:k], column)
        overlap[-1] = 0
        self._overlap[k - 1, :k] = self._overlap[:k, k - 1] = overlap
        squares = self._squares[:k]
        shares: Floats = (dots - self._overlap[:k, :k] @ (dots / squares)) / squares
        return shares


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
