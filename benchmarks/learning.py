"""How well the device learns: on real streams, on the simulated mill, and on made-up processes."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import streams
from lgcn_runtime.base.records import Quality
from lgcn_sim.process import SCENARIOS
from lgcn_trainer.evaluate.backtest import backtest
from lgcn_trainer.training import train

MISTYPED = 0.05


def trained(stream, seed=0, history="auto"):
    return train(stream.measured.head(stream.train_rows), seed=seed, history=history).model


def run(stream, model, results=None, **options):
    results = stream.results() if results is None else results
    return backtest(model, stream.scored(), stream.train_rows, results, **options)


def rmse(outcome, series="device"):
    return float(outcome.rmse[series][0])


def times_of(outcome, words):
    return [event.time for event in outcome.events if words in event.text]


def table(head, rows):
    for row in (head, ["---"] * len(head), *rows):
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print(flush=True)


def real(args):
    rows, extra = [], []
    for make in (streams.gas_turbine, streams.air_quality, streams.debutanizer):
        stream = make(args.data)
        model = trained(stream)
        outcome = run(stream, model)
        series = ("hold_last_lab", "frozen", "net_bias", "linear_bias", "device")
        level_1 = run(stream, model, retrain=False)
        rows.append([stream.name, *(f"{rmse(outcome, name):.4g}" for name in series)])
        rows[-1] += [f"{rmse(level_1):.4g}", f"{outcome.coverage[0]:.1%}"]
        typos = [streams.mistyped(stream.results(), MISTYPED, seed) for seed in range(args.seeds)]
        rises = np.array([rmse(run(stream, model, each)) / rmse(outcome) - 1 for each in typos])
        counts = [len(times_of(outcome, words)) for words in ("learned and live", "withdrawn")]
        good = f"{np.mean(outcome.qualities == Quality.GOOD):.0%}"
        extra.append([stream.name, *counts, good, f"{rises.mean():+.1%} ({rises.max():+.1%})"])
    baselines = ["Hold last lab", "Frozen", "Net + bias", "Linear + bias"]
    table(["Stream", *baselines, "Device", "Level 1 alone", "Interval covers"], rows)
    table(["Stream", "Went live", "Withdrawn", "Good", "5% mistyped: mean (worst)"], extra)


def mill(args):
    rows, models = [], {}
    for scenario in SCENARIOS:
        figures = []
        for seed in range(args.seeds):
            stream = streams.mill(scenario, seed)
            if seed not in models:  # the history before the scenario depends on the seed alone
                models[seed] = trained(stream)
            outcome = run(stream, models[seed])
            figures.append([rmse(outcome, name) for name in ("frozen", "linear_bias", "device")])
        frozen, linear, device = np.array(figures).T
        ratios = [f"{device.mean() / linear.mean():.3f}", f"{(device / linear).max():.3f}"]
        rows.append([scenario, frozen.mean(), linear.mean(), device.mean(), *ratios])
    table(["Scenario", "Frozen", "Linear + bias", "Device", "Ratio", "Worst seed"], rows)


def made_up(args):
    seeds = range(5 * args.seeds)
    made = partial(streams.made_up, results=1000)
    alarms, delays, rises, bends = [], [], [], []
    for seed in seeds:
        steady = made(seed)
        model = trained(steady, history=())
        outcome = run(steady, model)
        alarms.append(len(times_of(outcome, "drift flagged")))
        typos = streams.mistyped(steady.results(), MISTYPED, seed)
        rises.append(rmse(run(steady, model, typos)) / rmse(outcome) - 1)

        step = made(seed, results=200, change="step")
        arrivals = np.array([arrival for arrival, _ in step.results()])[100:]
        flags = times_of(run(step, trained(step, history=())), "drift flagged")
        first = min((time for time in flags if time >= arrivals[0]), default=np.inf)
        delays.append(1 + arrivals.searchsorted(first))

        bend = made(seed, results=600, change="bend")
        model = trained(bend, history=())
        outcomes = (run(bend, model, retrain=False), run(bend, model))
        late = [(each.estimates["device"] - each.truth)[-400:] for each in outcomes]
        bends.append([*map(rmse, outcomes), *(np.sqrt(np.mean(each**2)) for each in late)])
    level_1, device, late_level_1, late_device = np.array(bends).T
    table(
        [f"Made-up process, {len(seeds)} seeds", "Result"],
        [
            ["Steady: false alarms per 1000 results", float(np.mean(alarms))],
            ["Steady: change of RMSE with 5% mistyped", f"{np.mean(rises):+.1%}"],
            ["Step of 2σ: results until flagged, median", float(np.median(delays))],
            ["New curve: RMSE of level 1 alone", level_1.mean()],
            ["New curve: RMSE with growing", device.mean()],
            ["... over the last 200 results, level 1 alone", late_level_1.mean()],
            ["... over the last 200 results, with growing", late_device.mean()],
            ["... seeds on which growing won", int((device < level_1).sum())],
        ],
    )


def steady_mill(args):
    alarms, rises, results = 0, [], 0
    for seed in range(args.seeds):
        stream = streams.mill("normal", seed, days=21)
        stream = replace(stream, lab_every=stream.lab_every // 2)
        model = trained(stream)
        outcome = run(stream, model)
        alarms += len(times_of(outcome, "drift flagged"))
        results += len(outcome.labs)
        typos = streams.mistyped(stream.results(), MISTYPED, seed)
        rises.append(rmse(run(stream, model, typos)) / rmse(outcome) - 1)
    table(
        ["Simulated mill, no scenario, a result an hour", "Result"],
        [
            ["Drift alarms", f"{alarms} in {results} results"],
            ["Change of RMSE with 5% mistyped", f"{np.mean(rises):+.1%}"],
        ],
    )


def main():
    parts = {part.__name__: part for part in (real, mill, made_up, steady_mill)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for part in [parts[args.only]] if args.only else parts.values():
        part(args)


if __name__ == "__main__":
    main()
