import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lgcn_trainer
from lgcn_runtime.network.growth import grow
from lgcn_runtime.network.kernels import NumpyKernels
from lgcn_trainer.base.threads import team
from lgcn_trainer.fit import kernels
from lgcn_trainer.fit.kernels import NumbaKernels

ROWS = st.sampled_from([1, 7, kernels.BLOCK, kernels.CHUNK + 1, 5000])
SEEDS, WIDTHS, OUTPUTS = st.integers(0, 999), st.integers(1, 11), st.integers(1, 3)


@given(SEEDS, ROWS, WIDTHS, OUTPUTS, st.sampled_from([0.1, 3.0, 500.0]))
def test_nodes_are_scored_and_computed_as_numpy_does(seed, rows, width, outputs, scale):
    rng = np.random.default_rng(seed)
    z, residual = rng.uniform(-1, 1, (width, rows)), rng.uniform(-1, 1, (outputs, rows))
    nodes = rng.uniform(-scale, scale, (6, width)), rng.uniform(-scale, scale, 6)
    ours, plain = NumbaKernels(), NumpyKernels()
    np.testing.assert_allclose(ours.activate(z, *nodes), plain.activate(z, *nodes), atol=1e-13)
    scores = ours.screen(z, residual, *nodes), plain.screen(z, residual, *nodes)
    for got, expected in zip(*scores, strict=True):
        np.testing.assert_allclose(got, expected, rtol=0, atol=2e-5 * rows)


@given(SEEDS, ROWS, WIDTHS, OUTPUTS, st.sampled_from([np.float32, np.float64]))
def test_the_passes_of_the_qr_are_numpys(seed, rows, size, outputs, dtype):
    rng = np.random.default_rng(seed)
    basis, column = rng.normal(size=(size, rows)).astype(dtype), rng.normal(size=rows)
    shares, steps = rng.normal(size=size), rng.normal(size=outputs)
    first = rng.normal(size=(outputs, rows))

    def passes(chosen):
        out, residual = np.empty(rows, dtype), first.copy()
        products = chosen.project(basis, column)
        sums = chosen.subtract(basis, shares, column, out, residual)
        return *products, *sums, chosen.deflate(residual, steps, out), out, residual

    for got, expected in zip(passes(NumbaKernels()), passes(NumpyKernels()), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)


def test_both_sets_of_kernels_grow_the_same_network():
    z = np.random.default_rng(0).normal(size=(500, 3))
    targets = np.column_stack([np.sin(z[:, 0]) * z[:, 1], z[:, 2] ** 2])
    ours, plain = (
        grow(z, targets, max_nodes=20, rng=np.random.default_rng(0), kernels=chosen)
        for chosen in (NumbaKernels(), NumpyKernels())
    )
    np.testing.assert_array_equal(ours.weights, plain.weights)
    np.testing.assert_allclose(ours.beta(), plain.beta(), rtol=1e-8)


def test_sharing_the_work_changes_no_bit(monkeypatch):
    monkeypatch.setattr(kernels, "_SHARED_WORK", 1)
    z = np.random.default_rng(0).normal(size=(5 * kernels.CHUNK + 3, 2))

    def beta(threads):
        with team(threads) as helpers:
            rng = np.random.default_rng(0)
            return grow(z, np.sin(z), max_nodes=8, rng=rng, kernels=NumbaKernels(helpers)).beta()

    assert beta(1).tobytes() == beta(2).tobytes() == beta(5).tobytes()


_ONE_KERNEL = """
import numpy as np, os, shutil, sys
from lgcn_trainer.fit import kernels
if sys.argv[1:]:
    shutil.rmtree(sys.argv[1])
    open(sys.argv[1], "w").close()
energy = kernels.NumbaKernels().deflate(np.ones((1, 4)), np.array([3.0]), np.ones(4))
print(energy[0], len(kernels._deflate.stats.cache_hits), kernels.__file__)
"""


def one_kernel(*args, **variables):
    command = [sys.executable, "-c", _ONE_KERNEL, *args]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.check_output(command, env=environment, text=True).split(maxsplit=2)


def test_a_second_process_compiles_nothing(tmp_path):
    assert one_kernel(NUMBA_CACHE_DIR=tmp_path)[:2] == ["16.0", "0"]
    assert one_kernel(NUMBA_CACHE_DIR=tmp_path)[:2] == ["16.0", "1"]


def test_a_damaged_cache_is_compiled_afresh(tmp_path):
    one_kernel(NUMBA_CACHE_DIR=tmp_path)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert one_kernel(NUMBA_CACHE_DIR=tmp_path)[:2] == ["16.0", "0"]


def test_kernels_work_when_the_cache_folder_fails_after_import(tmp_path):
    assert one_kernel(tmp_path / "cache", NUMBA_CACHE_DIR=tmp_path / "cache")[0] == "16.0"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache by Linux's rules")
def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    # Files stand where the folders would be, which stops root too.
    package = tmp_path / "lgcn_trainer"
    shutil.copytree(Path(lgcn_trainer.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    blocked = package / "fit" / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    energy, _, source = one_kernel(PYTHONPATH=tmp_path, **places)
    assert (energy, Path(source.strip()).parent) == ("16.0", package / "fit")
    assert not list(tmp_path.rglob("*.nbi"))
