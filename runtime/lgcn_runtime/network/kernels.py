"""The passes over all rows that growth is made of, and their NumPy form.

Tables are stored by column here: `z` is (f, n), and a basis of k columns is (k, n).
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import sigmoid

Basis = NDArray[np.floating[Any]]  # float64, or float32 when it is large


class Kernels(Protocol):
    """Arrays are C-contiguous. A node's output is g = σ(w·z + b)."""

    def screen(
        self, z: Floats, residual: Floats, weights: Floats, biases: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """⟨e,g⟩ (p, m), Σg (p,) and ‖g‖² (p,) of p candidates. g may be off by 1e-5. O(n·p·f)."""

    def activate(self, z: Floats, weights: Floats, biases: Floats) -> Floats:
        """g of p nodes to full precision, (p, n). O(n·p·f)."""

    def project(self, basis: Basis, column: Floats) -> tuple[Floats, Floats]:
        """basis·column and basis·basis[-1], each (k,), for k ≥ 1. O(n·k)."""

    def subtract(
        self, basis: Basis, shares: Floats, column: Floats, out: Basis, residual: Floats
    ) -> tuple[float, Floats]:
        """Set out = column - shares·basis. Gives ‖out‖² and residual·out (m,). O(n·k)."""

    def deflate(self, residual: Floats, steps: Floats, column: Basis) -> Floats:
        """Take steps⊗column off the (m, n) residual. Gives each output's ‖e‖². O(n·m)."""


class NumpyKernels:
    """What the device runs, and what the trainer's compiled kernels are held to."""

    def screen(
        self, z: Floats, residual: Floats, weights: Floats, biases: Floats
    ) -> tuple[Floats, Floats, Floats]:
        outputs = sigmoid(weights @ z + biases[:, None])
        return outputs @ residual.T, outputs.sum(axis=1), np.einsum("pn,pn->p", outputs, outputs)

    def activate(self, z: Floats, weights: Floats, biases: Floats) -> Floats:
        return sigmoid(weights @ z + biases[:, None])

    def project(self, basis: Basis, column: Floats) -> tuple[Floats, Floats]:
        return basis @ column, basis @ basis[-1].astype(np.float64)

    def subtract(
        self, basis: Basis, shares: Floats, column: Floats, out: Basis, residual: Floats
    ) -> tuple[float, Floats]:
        out[:] = column - shares @ basis
        stored = out.astype(np.float64, copy=False)
        return float(stored @ stored), residual @ stored

    def deflate(self, residual: Floats, steps: Floats, column: Basis) -> Floats:
        residual -= steps[:, None] * column
        energy: Floats = np.square(residual).sum(axis=1)
        return energy
