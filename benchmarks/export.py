"""The exported sensor: how close it is to `predict`, what it does with the lab, and a step's time.

It needs gcc. The public streams are included if their folder is given.
"""

import argparse
import ctypes
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import streams
from lgcn_runtime.base.records import Quality
from lgcn_trainer.evaluate.backtest import backtest
from lgcn_trainer.export.replay import replay
from lgcn_trainer.training import train
from tests.trainer.export import rig

TIMED_ROWS = 2000
LOOP = """
#include "Mill.h"
void run(int repeats, int count, const float *rows, float elapsed, float *estimates) {
    static Mill_state state;
    Mill_init(&state);
    while (repeats--)
        for (int row = 0; row < count; row++)
            Mill_step(&state, rows + row * Mill_INPUTS, elapsed, estimates);
}
"""


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def microseconds(work, steps):
    """Of processor time for one step: the least of three runs."""
    runs = []
    for _ in range(3):
        start = time.process_time()
        work()
        runs.append(time.process_time() - start)
    return 1e6 * min(runs) / steps


def step_times(model, rows, folder):
    """In C, in ONNX Runtime a row at a time, and in ONNX Runtime with all rows in one call."""
    rows, period = np.ascontiguousarray(rows[:TIMED_ROWS], np.float32), np.float32(model.period)
    (folder / "loop.c").write_text(LOOP)
    build = ["gcc", "-O2", "-shared", "-fPIC", "loop.c", "Mill.c", "-lm", "-o", "loop.so"]
    subprocess.run(build, cwd=folder, check=True)
    loop, estimates = ctypes.CDLL(str(folder / "loop.so")).run, np.zeros(32, np.float32)
    arguments = 50, len(rows), rows.ctypes, ctypes.c_float(period), estimates.ctypes

    session = rig.onnx_session(model)
    sizes = {each.name: each.shape[0] for each in session.get_inputs()}

    def in_onnx(piece):
        feed = {}
        if model.remembers:
            feed = {"state": np.zeros(sizes["state"], np.float32)}
            feed["elapsed_seconds"] = np.full(piece, period)
        for start in range(0, len(rows), piece):
            outputs = session.run(None, feed | {"inputs": rows[start : start + piece]})
            if model.remembers:
                feed["state"] = outputs[-1]

    return (
        microseconds(lambda: loop(*arguments), 50 * len(rows)),
        microseconds(lambda: in_onnx(1), len(rows)),
        microseconds(lambda: in_onnx(len(rows)), len(rows)),
    )


def closeness(model, rows, times, folder):
    """The largest differences from `predict` of C and of ONNX Runtime, over the target's range."""
    wanted = model.predict(rows, times)[:, None]
    in_c = rig.through(rig.compiled_c(model, folder, flags=["-O2"]), rig.calls_for(rows, times))
    in_onnx = rig.in_onnx(rig.onnx_session(model), rows, times)["estimate"]
    return [np.abs(each - wanted).max() / rig.spans(model)[0] for each in (in_c.estimate, in_onnx)]


def with_the_lab(model, stream):
    times, first, due = stream.measured.times, stream.train_rows, {}
    for arrival, result in stream.results():
        due.setdefault(int(times.searchsorted(arrival)), []).append(result)
    exported = replay(model, times, stream.measured.inputs, due, first)
    device = backtest(model, stream.scored(), first, stream.results())
    errors, good = exported.estimates - stream.truth[first:], exported.qualities == Quality.GOOD
    covered = (np.abs(errors) <= exported.margins)[good].mean()
    return (
        f"{rms(errors):.3g} | {device.rmse['device'][0]:.3g} | {device.rmse['net_bias'][0]:.3g} | "
        f"{good.mean():.0%} | {covered:.0%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the public streams")
    data = parser.parse_args().data
    public = (streams.gas_turbine, streams.air_quality, streams.debutanizer) if data else ()
    mills = [streams.mill(scenario, seed=0) for scenario in ("normal", "hard-ore", "new-ore")]
    first = [
        "| stream | inputs, averages, dead times, nodes "
        "| C off | ONNX off | µs: C | ONNX, a row | ONNX, in bulk |"
    ]
    second = [
        "| stream | RMSE: exported | device | model + bias | Good | Good rows in the margin |"
    ]
    for stream in [*(load(data) for load in public), *mills]:
        model = train(stream.measured.head(stream.train_rows)).model
        second.append(f"| {stream.name} | {with_the_lab(model, stream)} |")
        if any(stream is other for other in mills[1:]):  # they have the first one's model
            continue
        rows, times = stream.measured.inputs, stream.measured.times
        shape = model.used.sum(), len(model.history), np.count_nonzero(model.delays), model.nodes
        with tempfile.TemporaryDirectory() as folder:
            cells = [f"{off:.0e}" for off in closeness(model, rows, times, Path(folder))]
            cells += [f"{each:.3g}" for each in step_times(model, rows, Path(folder))]
        first.append(f"| {stream.name} | {', '.join(map(str, shape))} | {' | '.join(cells)} |")
    print("\n".join([*first, "", *second]))


if __name__ == "__main__":
    main()
