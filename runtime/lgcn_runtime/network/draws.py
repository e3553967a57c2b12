"""Random numbers for growth. On a device they come from Python's own generator, because importing
NumPy's takes 3 MiB, and its streams may change between releases."""

import math
import random
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from lgcn_runtime.network.history import Floats

Shape = tuple[int, ...]


class Draws(Protocol):
    """As much of `numpy.random.Generator` as growth uses."""

    def uniform(self, low: float, high: float, size: Shape) -> Floats: ...

    def standard_normal(self, size: Shape) -> Floats: ...

    def integers(self, low: int, high: int, size: Shape) -> NDArray[np.integer[Any]]: ...


class PythonDraws:
    def __init__(self, seed: str) -> None:
        self._random = random.Random(seed)

    def uniform(self, low: float, high: float, size: Shape) -> Floats:
        """Strictly between the limits."""
        words = np.frombuffer(self._random.randbytes(4 * math.prod(size)), "<u4")
        shares: Floats = (words.reshape(size) + 0.5) / 2**32
        return low + (high - low) * shares

    def standard_normal(self, size: Shape) -> Floats:
        """By Box and Muller's transform."""
        radii = np.sqrt(-2 * np.log(self.uniform(0, 1, size)))
        normal: Floats = radii * np.cos(self.uniform(0, 2 * math.pi, size))
        return normal

    def integers(self, low: int, high: int, size: Shape) -> NDArray[np.intp]:
        return low + self.uniform(0, high - low, size).astype(np.intp)
