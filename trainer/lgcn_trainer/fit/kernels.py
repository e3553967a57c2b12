"""The growth loop's kernels, compiled by Numba.

Rows are cut into chunks of a fixed size, each with sums of its own that are added in order, so it
does not matter which thread takes which. Inner loops run from 0 over slices and call nothing, which
is what lets LLVM vectorise them.
"""

import contextlib
import math
import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.kernels import Basis
from lgcn_trainer.base.threads import Team

CHUNK = 2048  # rows: two float64 vectors of a chunk stay in the first-level cache
BLOCK = 1024  # rows: so do a block's inputs, while a whole pool goes over them
# Multiply-adds, about 0.3 ms of them. For less, waking a thread costs more than it saves.
_SHARED_WORK = 2_000_000

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nnan", "ninf", "nsz"},
    "no_cfunc_wrapper": True,
    # Kernels allocate nothing. Counting references to their slices would make threads queue.
    "_nrt": False,
}
_CACHE_FAULTS = OSError, EOFError, pickle.UnpicklingError
_CACHE_LINE = 64  # bytes
_F = np.float32
_LN2 = math.log(2)


class _OptionalCache(FunctionCache):
    """Numba's cache, for which a damaged file or a full disk is only a miss."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        cache: Any = super()
        try:
            return cache.load_overload(sig, target_context)
        except _CACHE_FAULTS:
            with contextlib.suppress(OSError):
                cache.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        cache: Any = super()
        with contextlib.suppress(*_CACHE_FAULTS):
            cache.save_overload(sig, data)


def _compiled(function: Callable[..., Any]) -> Any:
    """Cached beside the source or in the user's cache folder; compiled anew where neither works."""
    kernel: Any = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # Numba found no folder that it can write
        kernel._cache = _OptionalCache(function)  # type: ignore[no-untyped-call,unused-ignore]
    return kernel


def _inlined(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)


@_inlined
def _rough_sigmoid(half: Any) -> Any:
    """σ(2·half) within 8e-6, in float32: a minimax fit of a ratio of polynomials."""
    x = min(max(half, _F(-6.2)), _F(6.2))
    s = x * x
    above = (_F(13.71141) * s + _F(1063.68407)) * s + _F(9324.71204)
    below = ((s + _F(323.330858)) * s + _F(8341.99766)) * s + _F(18650.0861)
    return _F(0.5) + x * above / below


@_inlined
def _sigmoid(x: Any) -> Any:
    """σ(x) within 1e-15, with exp(-x) = 2^k·exp(r) written out: libm's would not vectorise.

    exp(r) is Padé's (even + odd)/(even - odd), whose division is also the sigmoid's.
    """
    t = min(max(-x, -40.0), 40.0)
    k = np.floor(t * (1 / _LN2) + 0.5)
    r = t - k * _LN2
    s = r * r
    even = ((s + 840.0) * s + 75600.0) * s + 665280.0
    odd = ((42.0 * s + 10080.0) * s + 332640.0) * r
    power = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)
    return (even - odd) / (even - odd + (even + odd) * power)


@_inlined
def _weighted_sum(z: Any, lo: int, w: Any, bias: Any, out: Any) -> None:
    """out = bias + w·z[:, lo:], five inputs to a pass, since stores cost more than products."""
    size, whole = len(out), len(w) - len(w) % 5
    if not whole:
        for i in range(size):
            out[i] = bias
    for j in range(0, whole, 5):
        a, b, c, d, e = z[j, lo:], z[j + 1, lo:], z[j + 2, lo:], z[j + 3, lo:], z[j + 4, lo:]
        wa, wb, wc, wd, we = w[j], w[j + 1], w[j + 2], w[j + 3], w[j + 4]
        if j:
            for i in range(size):
                out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i] + we * e[i]
        else:
            for i in range(size):
                out[i] = bias + wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i] + we * e[i]
    for j in range(whole, len(w) - 1, 2):
        a, b, wa, wb = z[j, lo:], z[j + 1, lo:], w[j], w[j + 1]
        for i in range(size):
            out[i] += wa * a[i] + wb * b[i]
    if (len(w) - whole) % 2:
        a, wa = z[len(w) - 1, lo:], w[-1]
        for i in range(size):
            out[i] += wa * a[i]


@_compiled
def _screen(
    first: int, last: int, part: int, z: Any, e: Any, halves: Any, scratch: Any, sums: Any
) -> None:
    """sums[chunk, candidate] += (Σg, ‖g‖², ⟨e,g⟩ of each output); halves = [w, b]/2."""
    width, rows = z.shape
    singles = scratch[part]  # a block of z, then of e, then of g, as float32
    for lo in range(first * CHUNK, min(last * CHUNK, rows), BLOCK):
        chunk, g = lo // CHUNK, singles[-1, : min(BLOCK, rows - lo)]
        for j in range(width + len(e)):
            source, copy = z[j, lo:] if j < width else e[j - width, lo:], singles[j]
            for i in range(len(g)):
                copy[i] = source[i]
        for p in range(len(halves)):
            _weighted_sum(singles, 0, halves[p, :width], halves[p, width], g)
            total = square = dot = _F(0)
            residual = singles[width]
            for i in range(len(g)):
                value = _rough_sigmoid(g[i])
                g[i] = value
                total += value
                square += value * value
                dot += value * residual[i]
            sums[chunk, p, 0] += total
            sums[chunk, p, 1] += square
            sums[chunk, p, 2] += dot
            for output in range(1, len(e)):
                dot = _F(0)
                residual = singles[width + output]
                for i in range(len(g)):
                    dot += g[i] * residual[i]
                sums[chunk, p, 2 + output] += dot


@_compiled
def _activate(first: int, last: int, _: int, z: Any, weights: Any, biases: Any, out: Any) -> None:
    for lo in range(first * CHUNK, min(last * CHUNK, z.shape[1]), BLOCK):
        for p in range(len(biases)):
            g = out[p, lo : lo + BLOCK]
            _weighted_sum(z, lo, weights[p], biases[p], g)
            for i in range(len(g)):
                g[i] = _sigmoid(g[i])


@_compiled
def _project(first: int, last: int, _: int, basis: Any, column: Any, sums: Any) -> None:
    """sums[chunk] = (basis·column, basis·basis[-1]). Each number loaded serves both."""
    top = len(basis) - 1
    for chunk in range(first, last):
        lo = chunk * CHUNK
        g, v = column[lo : lo + CHUNK], basis[top, lo:]
        for ja in range(0, top + 1, 4):
            jb, jc, jd = min(ja + 1, top), min(ja + 2, top), min(ja + 3, top)
            a, b, c, d = basis[ja, lo:], basis[jb, lo:], basis[jc, lo:], basis[jd, lo:]
            ag = bg = cg = dg = av = bv = cv = dv = 0.0
            for i in range(len(g)):
                gi, vi = g[i], np.float64(v[i])
                ag, bg, cg, dg = ag + a[i] * gi, bg + b[i] * gi, cg + c[i] * gi, dg + d[i] * gi
                av, bv, cv, dv = av + a[i] * vi, bv + b[i] * vi, cv + c[i] * vi, dv + d[i] * vi
            x, y = sums[chunk, 0], sums[chunk, 1]
            x[ja], x[jb], x[jc], x[jd] = ag, bg, cg, dg
            y[ja], y[jb], y[jc], y[jd] = av, bv, cv, dv


@_compiled
def _subtract(
    first: int,
    last: int,
    part: int,
    basis: Any,
    minus: Any,
    column: Any,
    out: Any,
    e: Any,
    scratch: Any,
    sums: Any,
) -> None:
    """out = column + minus·basis, and sums[chunk] = (‖out‖², e·out).

    From the last chunk down, because `_project` has just left that one in the cache.
    """
    for chunk in range(last - 1, first - 1, -1):
        lo = chunk * CHUNK
        g, rest = column[lo : lo + CHUNK], out[lo:]
        total = scratch[part, : len(g)]
        _weighted_sum(basis, lo, minus, 0.0, total)
        square = 0.0
        for i in range(len(g)):
            rest[i] = g[i] + total[i]
            stored = np.float64(rest[i])
            square += stored * stored
        sums[chunk, 0] = square
        for output in range(len(e)):
            dot, residual = 0.0, e[output, lo:]
            for i in range(len(g)):
                dot += rest[i] * residual[i]
            sums[chunk, 1 + output] = dot


@_compiled
def _deflate(e: Any, steps: Any, column: Any, energy: Any) -> None:
    for output in range(len(e)):
        square, residual, step = 0.0, e[output], steps[output]
        for i in range(len(column)):
            left = residual[i] - step * column[i]
            residual[i] = left
            square += left * left
        energy[output] = square


class NumbaKernels:
    """`lgcn_runtime.network.kernels.Kernels`, on a team's threads. For one caller at a time."""

    def __init__(self, team: Team | None = None) -> None:
        self._team = team or Team()
        self._scratches: dict[tuple[int, ...], Basis] = {}

    def screen(
        self, z: Floats, residual: Floats, weights: Floats, biases: Floats
    ) -> tuple[Floats, Floats, Floats]:
        sums = np.zeros((_chunks(z.shape[1]), len(biases), 2 + len(residual)))
        halves = np.concatenate([weights, biases[:, None]], axis=1, dtype=_F)
        halves *= 0.5
        # Rows exactly 4 KiB apart would compete for the same few lines of the cache.
        scratch = self._scratch(_F, len(z) + len(residual) + 1, BLOCK + _CACHE_LINE // 4)
        work = z.shape[1] * len(biases) * (len(z) + 15) // 5
        self._run(_screen, len(sums), work, z, residual, halves, scratch, sums)
        total = np.add.reduce(sums)
        return total[:, 2:], total[:, 0], total[:, 1]

    def activate(self, z: Floats, weights: Floats, biases: Floats) -> Floats:
        out = np.empty((len(biases), z.shape[1]))
        work = out.size * (len(z) + 30) // 3
        self._run(_activate, _chunks(z.shape[1]), work, z, weights, biases, out)
        return out

    def project(self, basis: Basis, column: Floats) -> tuple[Floats, Floats]:
        sums = np.empty((_chunks(len(column)), 2, len(basis)))
        self._run(_project, len(sums), basis.size, basis, column, sums)
        total = np.add.reduce(sums)
        return total[0], total[1]

    def subtract(
        self, basis: Basis, shares: Floats, column: Floats, out: Basis, residual: Floats
    ) -> tuple[float, Floats]:
        sums = np.empty((_chunks(len(column)), 1 + len(residual)))
        arrays = basis, -shares, column, out, residual, self._scratch(np.float64, CHUNK), sums
        self._run(_subtract, len(sums), basis.size, *arrays)
        total = np.add.reduce(sums)
        return total[0], total[1:]

    def deflate(self, residual: Floats, steps: Floats, column: Basis) -> Floats:
        energy = np.empty(len(steps))
        _deflate(residual, steps, column, energy)
        return energy

    def _run(self, kernel: Any, chunks: int, work: int, *arrays: Any) -> None:
        parts = min(self._team.size, chunks, 1 + work // _SHARED_WORK)
        if parts == 1:
            kernel(0, chunks, 0, *arrays)
        else:
            edges = [chunks * part // parts for part in range(parts + 1)]
            self._team.map(lambda i: kernel(edges[i], edges[i + 1], i, *arrays), range(parts))

    def _scratch(self, dtype: Any, *shape: int) -> Basis:
        """Working space for each thread. It starts on a cache line, so no vector straddles two."""
        if shape not in self._scratches:
            size = self._team.size * math.prod(shape)
            spare = np.empty(size + _CACHE_LINE, dtype)
            start = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
            self._scratches[shape] = spare[start : start + size].reshape(-1, *shape)
        return self._scratches[shape]


def _chunks(rows: int) -> int:
    return -(-rows // CHUNK)
