"""How well the device learns: on real streams, on the simulated mill, and on made-up processes."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import streams
from benchmarks.regression_sets import print_table
from lgcn_runtime.base.records import Quality
from lgcn_sim.process import SCENARIOS
from lgcn_trainer.evaluate.backtest import backtest
from lgcn_trainer.training import train

MISTYPED = 0.05
FAULT_ROWS = 48  # each input in turn fails for so many rows, and is then sound for as many
QUALITY = ["Good", "RMSE of the others over Good", "Interval covers", "Changes in 100 rows"]


def trained(stream, seed=0, history="auto"):
    return train(stream.measured.head(stream.train_rows), seed=seed, history=history).model


def run(stream, model, results=None, **options):
    results = stream.results() if results is None else results
    return backtest(model, stream.scored(), stream.train_rows, results, **options)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors)))) if len(errors) else np.nan


def rmse(outcome, series="device"):
    return float(outcome.rmse[series][0])


def times_of(outcome, words):
    return [event.time for event in outcome.events if words in event.text]


def quality_cells(pairs):
    """For `QUALITY`, over (stream, outcome) pairs. The interval is held to the lab's values."""
    good = np.concatenate([outcome.qualities == Quality.GOOD for _, outcome in pairs])
    errors = np.concatenate([(o.estimates["device"] - o.truth)[:, 0] for _, o in pairs])
    labs = [(stream.measured.targets[stream.train_rows :], o) for stream, o in pairs]
    inside = np.concatenate([((o.lows <= lab) & (lab <= o.highs))[:, 0] for lab, o in labs])
    others = "" if good.all() else f"{rms(errors[~good]) / rms(errors[good]):.1f}"
    changes = 100 * np.mean(good[1:] != good[:-1])
    return [f"{good.mean():.0%}", others, f"{inside[good].mean():.0%}", f"{changes:.1f}"]


def add_stream_options(parser):
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument(
        "--stream",
        nargs=4,
        action="append",
        default=[],
        metavar=("CSV", "TRAIN_ROWS", "LAB_EVERY", "LAB_DELAY"),
        help="one of your own, with the target in the last column; may be repeated",
    )


def real(args):
    public = streams.gas_turbine, streams.air_quality, streams.debutanizer
    own = [streams.from_file(Path(path), *map(int, rows)) for path, *rows in args.stream]
    return [make(args.data) for make in public] + own


def accuracy(args):
    rows = []
    for stream in real(args):
        models = [trained(stream, seed) for seed in range(args.seeds)]
        outcomes = [run(stream, model) for model in models]
        errors = [rmse(each) for each in outcomes]
        grown = sum(len(times_of(each, "learned and live")) for each in outcomes)
        rows.append([stream.name, f"{np.mean(errors):.4g}", f"{max(errors):.4g}", grown])
        rows[-1] += quality_cells([(stream, each) for each in outcomes])
    header = ["Stream", "RMSE", "Worst seed", "Retrained models", *QUALITY]
    print_table(f"Real streams, {args.seeds} seeds of training", header, rows)


def with_fault(stream, factor):
    """Each input in turn multiplied by `factor`; and which rows after training that touches."""
    inputs, start = stream.measured.inputs.copy(), stream.train_rows
    faulty = np.zeros(len(inputs), bool)
    for turn, first in enumerate(range(start + FAULT_ROWS, len(inputs), 2 * FAULT_ROWS)):
        inputs[first : first + FAULT_ROWS, turn % inputs.shape[1]] *= factor
        faulty[first : first + FAULT_ROWS] = True
    return replace(stream, measured=replace(stream.measured, inputs=inputs)), faulty[start:]


def faults(args):
    rows = []
    for stream in real(args):
        model = trained(stream)
        plain = run(stream, model)
        values, truth = plain.estimates["device"][:, 0], plain.truth[:, 0]
        without, faulty = with_fault(stream, np.nan)
        dead = run(without, model).estimates["device"][:, 0]
        valued = faulty & np.isfinite(dead)
        rise = rms((dead - truth)[valued]) / rms((values - truth)[valued])
        large = run(with_fault(stream, 10.0)[0], model)
        moved = abs(large.estimates["device"][:, 0] - values) > (large.highs - large.lows)[:, 0] / 2
        misled = (moved & (large.qualities == Quality.GOOD))[faulty].mean()
        rows.append([stream.name, f"{valued[faulty].mean():.0%}", f"{rise:.2f}", f"{misled:.2%}"])
    header = ["Stream", "Dead: has a value", "Dead: RMSE times", "Ten times: Good and moved"]
    print_table("One input at a time is dead, or reads ten times too large", header, rows)


def mistyped(args):
    rows = []
    plant = streams.mill("normal", 0, days=2)
    plant = replace(plant, name="simulated mill", lab_every=plant.lab_every // 4)
    for stream in [*real(args), plant, replace(streams.made_up(0, 500), name="made-up process")]:
        model = trained(stream)
        typos = [streams.mistyped(stream.results(), MISTYPED, seed) for seed in range(args.seeds)]
        errors = np.array([rmse(run(stream, model, each)) for each in typos])
        rises = errors / rmse(run(stream, model)) - 1
        rows.append([stream.name, f"{rises.mean():+.1%}", f"{rises.max():+.1%}"])
    print_table("With 5% of the results mistyped", ["Stream", "RMSE", "Worst seed"], rows)


def mill(args):
    rows, models = [], {}
    for scenario in SCENARIOS:
        pairs = []
        for seed in range(args.seeds):
            stream = streams.mill(scenario, seed)
            if seed not in models:  # the history before the scenario depends on the seed alone
                models[seed] = trained(stream)
            pairs.append((stream, run(stream, models[seed])))
        series = "frozen", "linear_bias", "device"
        errors = [np.mean([rmse(outcome, name) for _, outcome in pairs]) for name in series]
        rows.append([f"`{scenario}`", *(f"{each:.2f}" for each in errors), *quality_cells(pairs)])
    header = ["Scenario", "Frozen", "Linear + bias", "Device", *QUALITY]
    print_table(f"The simulated mill, {args.seeds} seeds", header, rows)


def made_up(args):
    seeds = range(5 * args.seeds)
    alarms, delays, bends = 0, [], []
    for seed in seeds:
        steady = streams.made_up(seed, 1000)
        alarms += len(times_of(run(steady, trained(steady, history=())), "drift flagged"))
        step = streams.made_up(seed, 130, "step")
        outcome = run(step, trained(step, history=()))
        errors = (outcome.estimates["device"] - outcome.truth)[200::2, 0]
        delays.append(np.argmax(errors > -0.2))
    for seed in range(args.seeds):
        bend = streams.made_up(seed, 600, "bend")
        model = trained(bend, history=())
        outcomes = run(bend, model, retrain=False), run(bend, model)
        late = [rms((each.estimates["device"] - each.truth)[-400:]) for each in outcomes]
        bends.append([*map(rmse, outcomes), *late])
    alone, grown, late_alone, late_grown = np.array(bends).T
    rows = [
        ["Steady: false alarms", f"{alarms} in {1000 * len(seeds):,} results"],
        ["A step of 2σ: results until half is learned, median", f"{np.median(delays):g}"],
        ["A new curve: RMSE without and with new nodes", f"{alone.mean():.2f}, {grown.mean():.2f}"],
        ["... over the last 200 results", f"{late_alone.mean():.2f}, {late_grown.mean():.2f}"],
        ["... seeds on which new nodes won", f"{(grown < alone).sum()} of {args.seeds}"],
    ]
    print_table("A made-up curved process", ["", "Result"], rows)


def main():
    parts = {part.__name__: part for part in (accuracy, faults, mistyped, mill, made_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    add_stream_options(parser)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for part in [parts[args.only]] if args.only else parts.values():
        part(args)


if __name__ == "__main__":
    main()
