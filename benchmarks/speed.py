"""Training speed beside plain NumPy, the kernels against the machine's limits, and scaling."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.regression_sets import print_table, rmse
from benchmarks.rig import resident
from lgcn_trainer import LightGCNetRegressor
from lgcn_trainer.fit.kernels import NumbaKernels

ROWS, INPUTS, NODES, POOL, SCALE = 20_000, 5, 100, 20, 2.0
THREADS = sorted({1, os.cpu_count() or 1})


def problem(rows):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (rows, INPUTS))
    return x, np.sin(3 * x[:, 0]) * x[:, 1] + x[:, 2] ** 2 + rng.normal(0, 0.05, rows)


def ours(x, y, method="lightgcnet-ii", threads=None):
    options = {} if method == "auto" else {"max_nodes": NODES, "pool_size": POOL, "scales": [SCALE]}
    fitted = LightGCNetRegressor(method, random_state=0, n_jobs=threads, **options).fit(x, y)
    return fitted.model_.training_rmse[0]


def _best_of_pool(rng, x, residual):
    weights, biases = (
        rng.uniform(-SCALE, SCALE, (POOL, INPUTS)),
        rng.uniform(-SCALE, SCALE, (POOL, 1)),
    )
    pool = 1 / (1 + np.exp(-(weights @ x.T + biases)))
    return pool[np.argmax((pool @ residual) ** 2 / np.einsum("pn,pn->p", pool, pool))]


def numpy_lstsq(x, y):
    rng, hidden, residual = np.random.default_rng(0), np.empty((NODES, len(y))), y
    for node in range(NODES):
        hidden[node] = _best_of_pool(rng, x, residual)
        columns = hidden[: node + 1].T
        residual = y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0]
    return rmse(residual, 0)


def numpy_qr(x, y):
    rng, residual = np.random.default_rng(0), y.copy()
    q, r, steps = np.empty((NODES, len(y))), np.zeros((NODES, NODES)), np.empty(NODES)
    for node in range(NODES):
        column = _best_of_pool(rng, x, residual)
        for _ in range(2):
            shares = q[:node] @ column
            column = column - shares @ q[:node]
            r[:node, node] += shares
        r[node, node] = np.linalg.norm(column)
        q[node] = column / r[node, node]
        steps[node] = q[node] @ residual
        residual -= steps[node] * q[node]
    np.linalg.solve(r, steps)
    return rmse(residual, 0)


def fastest(work, repeats, clock=time.perf_counter):
    """The least seconds of several runs, and the result."""
    seconds = []
    for _ in range(repeats):
        started = clock()
        result = work()
        seconds.append(clock() - started)
    return min(seconds), result


def against_numpy():
    """On one thread in processor time, which other work disturbs least; then by the clock."""
    x, y = problem(ROWS)
    trainers = {
        "lightgcnet-ii, the whole of `fit`": (lambda threads: ours(x, y, threads=threads), 20),
        "NumPy, incremental QR": (lambda _: numpy_qr(x, y), 5),
        "NumPy, lstsq": (lambda _: numpy_lstsq(x, y), 1),
    }
    for title, clock, counts in (
        ("processor time on one thread", time.process_time, [1]),
        ("by the clock, each with its best number of threads", time.perf_counter, THREADS),
    ):
        found = {}
        for label, (work, repeats) in trainers.items():
            timings = []
            for threads in counts:
                with threadpool_limits(threads):
                    timings.append(fastest(partial(work, threads), repeats, clock))
            found[label] = min(timings)
        own = next(iter(found.values()))[0]
        rows = [[k, f"{s:.3f}", f"{s / own:.1f}", f"{e:.3f}"] for k, (s, e) in found.items()]
        header = ["Trainer", "Seconds", "Times ours", "Training RMSE"]
        print_table(f"{ROWS} rows, {NODES} nodes, {title}", header, rows)


def against_the_machine():
    """The limits are BLAS's on one core: sgemm's and dgemm's arithmetic, and sgemv's reads."""
    rng, kernels = np.random.default_rng(0), NumbaKernels()
    z, weights = rng.uniform(-1, 1, (INPUTS, ROWS)), rng.uniform(-2, 2, (POOL, INPUTS))
    biases, rows = weights[:, 0].copy(), []

    def row(name, unit, amount, work, limit):
        rate = amount / fastest(work, 50)[0] / 1e9
        rows.append([name, f"{rate:.0f} {unit}", f"{limit:.0f} {unit}", f"{rate / limit:.0%}"])

    with threadpool_limits(1):
        flops = {}
        for dtype in (np.float32, np.float64):
            square = rng.random((768, 768), dtype)
            flops[dtype] = 2 * 768**3 / fastest(lambda a=square: a @ a, 9)[0] / 1e9
        # Counted from the source, with a division or comparison as one operation.
        work = POOL * ROWS * (2 * INPUTS + 20)
        row(
            "screen",
            "GFLOP/s",
            work,
            lambda: kernels.screen(z, z[:1], weights, biases),
            flops[np.float32],
        )
        work = POOL * ROWS * (2 * INPUTS + 35)
        row(
            "activate",
            "GFLOP/s",
            work,
            lambda: kernels.activate(z, weights, biases),
            flops[np.float64],
        )
        for count in (ROWS, 20 * ROWS):
            basis, column = rng.random((NODES // 2, count), np.float32), rng.random(count)
            out, shares = basis[0].copy(), rng.random(len(basis))
            reads = basis.nbytes / fastest(lambda a=basis, b=out: a @ b, 50)[0] / 1e9
            for name, arrays in (
                ("project", (basis, column)),
                ("subtract", (basis, shares, column, out, column[None])),
            ):
                label, kernel = f"{name}, {basis.nbytes / 1e6:.0f} MB", getattr(kernels, name)
                row(label, "GB/s", basis.nbytes, lambda k=kernel, a=arrays: k(*a), reads)
    print_table("One core", ["Kernel", "Reached", "Limit", "Share"], rows)


def one_size(method, rows):
    """Runs in a process of its own, so that the peak of memory is this fit's."""
    x, y = problem(rows)
    ours(*problem(ROWS if method != "auto" else 500), method)  # loads the kernels
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = resident()
    seconds = fastest(lambda: ours(x, y, method), 1)[0]
    peak = resident(field="VmHWM")
    repeats = 10 * ROWS // rows
    if repeats:
        seconds = min(seconds, fastest(lambda: ours(x, y, method), min(repeats + 1, 5))[0])
    print(json.dumps([seconds, peak - before, peak]))


def scaling():
    table = []
    # Without this, memory that the warm-up freed would be used again, and not be counted.
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "131072"}
    for method in ("lightgcnet-ii", "auto"):
        for rows in (ROWS, 10 * ROWS, 100 * ROWS):
            command = [sys.executable, "-m", "benchmarks.speed", "--one", method, str(rows)]
            seconds, added, peak = json.loads(subprocess.check_output(command, env=environment))
            table.append([method, rows, f"{seconds:.2f}", f"{added:.0f}", f"{peak:.0f}"])
    print_table("Scaling", ["Method", "Rows", "Seconds", "MiB added", "Peak MiB"], table)


def compiling():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.csv")
        np.savetxt(data, np.column_stack(problem(2000)), delimiter=",")
        program = Path(sys.executable).with_name("lgcn-train")
        command = [program, "fit", data, "--target", "c6", "--out", Path(folder, "model.msgpack")]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "NUMBA_DEBUG_CACHE": "1"}
        for label in ("first", "second"):
            seconds, done = fastest(
                lambda: subprocess.run(command, env=environment, capture_output=True, check=True), 1
            )
            counts = ((done.stdout + done.stderr).count(w) for w in (b"data saved", b"data loaded"))
            rows.append([label, f"{seconds:.1f}", *counts])
    print_table(
        "lgcn-train fit, 2000 rows", ["Run", "Seconds", "Kernels compiled", "From the cache"], rows
    )


def main():
    parts = {
        "numpy": against_numpy,
        "kernels": against_the_machine,
        "scaling": scaling,
        "cache": compiling,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        one_size(args.one[0], int(args.one[1]))
        return
    for name, part in parts.items():
        if args.only in (None, name):
            part()


if __name__ == "__main__":
    main()
