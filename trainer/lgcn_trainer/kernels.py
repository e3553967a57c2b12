"""The growth loop's kernels, compiled by Numba.

Rows are cut into chunks of a fixed size, each with sums of its own that are added in order, so it
does not matter which thread takes which. Inner loops run from 0 over slices and call nothing, which
is what lets LLVM vectorise them.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.kernels import Basis, Singles
from lgcn_trainer.threads import Team

CHUNK = 2048  # rows: two float64 vectors of a chunk stay in the first-level cache
BLOCK = 512  # rows: so do a block's inputs, while a whole pool goes over them
# Multiply-adds, about 0.3 ms of them. For less, waking a thread costs more than it saves.
_SHARED_WORK = 2_000_000

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nnan", "ninf", "nsz"},
    "no_cfunc_wrapper": True,
}
_F = np.float32
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_LN2 = math.log(2)


def _compiled(function: Callable[..., Any]) -> Any:
    """Cached beside the source or in the user's cache folder; compiled anew where neither works."""
    kernel = numba.njit(**_OPTIONS)(function)
    try:
        kernel.enable_caching()
    except RuntimeError:  # Numba found no folder that it can write
        return kernel
    save = kernel._cache.save_overload

    def save_if_possible(*compiled: Any) -> None:
        with contextlib.suppress(OSError):  # the disk is full, or the folder has changed
            save(*compiled)

    kernel._cache.save_overload = save_if_possible
    return kernel


def _inlined(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)


@_inlined
def _rough_sigmoid(half: Any) -> Any:
    """σ(2·half) within 4e-6, in float32: tanh's continued fraction, cut after nine terms."""
    x = min(max(half, _F(-6.3)), _F(6.3))
    s = x * x
    above = (((_F(0.5) * s + _F(495)) * s + _F(67567.5)) * s + _F(2364862.5)) * s + _F(17229712.5)
    below = (((_F(45) * s + _F(13860)) * s + _F(945945)) * s + _F(16216200)) * s + _F(34459425)
    return _F(0.5) + x * above / below


@_inlined
def _sigmoid(x: Any) -> Any:
    """σ(x) within 1e-15, with exp(-x) = 2^k·exp(r) written out: libm's would not vectorise."""
    t = min(max(-x, -40.0), 40.0)
    k = np.floor(t * (1 / _LN2) + 0.5)
    r = t - k * _LN2
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + coefficient
    power = np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)
    return 1 / (1 + series * power)


@_inlined
def _weighted_sum(z: Any, lo: int, w: Any, bias: Any, out: Any) -> None:
    """out = bias + w·z[:, lo:], four inputs to a pass, since stores cost more than products."""
    size, odd = len(out), len(w) % 4
    if odd:
        a, wa = z[0, lo:], w[0]
        for i in range(size):
            out[i] = bias + wa * a[i]
    else:
        for i in range(size):
            out[i] = bias
    for j in range(1, odd):
        a, wa = z[j, lo:], w[j]
        for i in range(size):
            out[i] += wa * a[i]
    for j in range(odd, len(w), 4):
        a, b, c, d = z[j, lo:], z[j + 1, lo:], z[j + 2, lo:], z[j + 3, lo:]
        wa, wb, wc, wd = w[j], w[j + 1], w[j + 2], w[j + 3]
        for i in range(size):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@_compiled
def _screen(
    first: int, last: int, z: Any, e: Any, half_w: Any, half_b: Any, scratch: Any, sums: Any
) -> None:
    """sums[chunk, candidate] += (Σg, ‖g‖², ⟨e,g⟩ of each output)."""
    for lo in range(first * CHUNK, min(last * CHUNK, z.shape[1]), BLOCK):
        g = scratch[first, : min(BLOCK, z.shape[1] - lo)]
        chunk = lo // CHUNK
        for p in range(len(half_b)):
            _weighted_sum(z, lo, half_w[p], half_b[p], g)
            total = square = dot = _F(0)
            residual = e[0, lo:]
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
                residual = e[output, lo:]
                for i in range(len(g)):
                    dot += g[i] * residual[i]
                sums[chunk, p, 2 + output] += dot


@_compiled
def _activate(first: int, last: int, z: Any, weights: Any, biases: Any, out: Any) -> None:
    for lo in range(first * CHUNK, min(last * CHUNK, z.shape[1]), BLOCK):
        for p in range(len(biases)):
            g = out[p, lo : lo + BLOCK]
            _weighted_sum(z, lo, weights[p], biases[p], g)
            for i in range(len(g)):
                g[i] = _sigmoid(g[i])


@_compiled
def _project(first: int, last: int, basis: Any, column: Any, sums: Any) -> None:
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
    first: int, last: int, basis: Any, minus: Any, column: Any, scratch: Any, out: Any
) -> None:
    """out = column + minus·basis, from the last chunk down: `_project` left that one in cache."""
    for chunk in range(last - 1, first - 1, -1):
        lo = chunk * CHUNK
        g, rest = column[lo : lo + CHUNK], out[lo:]
        total = scratch[first, : len(g)]
        _weighted_sum(basis, lo, minus, 0.0, total)
        for i in range(len(g)):
            rest[i] = g[i] + total[i]


class NumbaKernels:
    """`lgcn_runtime.network.kernels.Kernels`, on a team's threads."""

    def __init__(self, team: Team | None = None) -> None:
        self._team = team or Team()

    def screen(
        self, z: Singles, residual: Singles, weights: Floats, biases: Floats
    ) -> tuple[Floats, Floats, Floats]:
        chunks = _chunks(z.shape[1])
        sums = np.zeros((chunks, len(biases), 2 + len(residual)))
        halves = (weights / 2).astype(_F), (biases / 2).astype(_F)
        work = z.shape[1] * len(biases) * (len(z) + 20) // 8
        self._run(_screen, chunks, work, z, residual, *halves, np.empty((chunks, BLOCK), _F), sums)
        total = sums.sum(axis=0)
        return total[:, 2:], total[:, 0], total[:, 1]

    def activate(self, z: Floats, weights: Floats, biases: Floats) -> Floats:
        out = np.empty((len(biases), z.shape[1]))
        work = out.size * (len(z) + 30) // 4
        self._run(_activate, _chunks(z.shape[1]), work, z, weights, biases, out)
        return out

    def project(self, basis: Basis, column: Floats) -> tuple[Floats, Floats]:
        sums = np.empty((_chunks(len(column)), 2, len(basis)))
        self._run(_project, len(sums), basis.size, basis, column, sums)
        total = sums.sum(axis=0)
        return total[0], total[1]

    def subtract(self, basis: Basis, shares: Floats, column: Floats, out: Basis) -> None:
        chunks = _chunks(len(column))
        scratch = np.empty((chunks, CHUNK))
        self._run(_subtract, chunks, basis.size, basis, -shares, column, scratch, out)

    def _run(self, kernel: Any, chunks: int, work: int, *arrays: Any) -> None:
        parts = min(self._team.size, chunks, 1 + work // _SHARED_WORK)
        if parts == 1:
            kernel(0, chunks, *arrays)
        else:
            edges = [chunks * part // parts for part in range(parts + 1)]
            self._team.map(lambda i: kernel(edges[i], edges[i + 1], *arrays), range(parts))


def _chunks(rows: int) -> int:
    return -(-rows // CHUNK)
