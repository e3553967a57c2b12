"""The regression problems that the training benchmarks share."""

import argparse
from pathlib import Path

import numpy as np

PUBLIC = {
    "wine": "winequality-red.csv",
    "ANACALT": "ANACALT.dat",
    "delta ailerons": "delta_ailerons.arff",
    "plastic": "plastic.dat",
    "compactiv": "cpu_act.arff",
}
# The paper's training rows; gt_2011 is split 70/30.
TRAINING_ROWS = {
    "function": 2000,
    "wine": 1120,
    "ANACALT": 2836,
    "delta ailerons": 4990,
    "plastic": 1155,
    "compactiv": 6144,
    "gt_2011": 5188,
}


def parser(description, seeds):
    arguments = argparse.ArgumentParser(description=description)
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    arguments.add_argument("--data", type=Path, default=default, help="folder of the public sets")
    arguments.add_argument("--seeds", type=int, default=seeds)
    return arguments


def load(folder, name):
    """Inputs and then the target, by column, each scaled to [-1, 1]."""
    path = folder / PUBLIC.get(name, f"{name}.csv")
    if not path.is_file():
        raise SystemExit(f"{path} is missing; give the folder of the public sets with --data")
    lines = path.read_text().replace(",", " ").replace(";", " ").splitlines()
    table = np.loadtxt([line for line in lines if line.strip()[:1] in tuple("-.0123456789")])
    # The gas turbine's tenth column is the other emission, CO.
    return unit_range(np.delete(table, 9, axis=1) if name.startswith("gt_") else table)


def function_table(seed):
    x = np.random.default_rng([seed, 1]).uniform(0, 1, 2400)
    y = 1 / ((x - 0.3) ** 2 + 0.01) + 1 / ((x - 0.9) ** 2 + 0.04) - 6
    return unit_range(np.column_stack([x, y]))


def unit_range(table):
    return 2 * (table - table.min(axis=0)) / np.ptp(table, axis=0) - 1


def split(table, training_rows, seed):
    """Training inputs and target, then test inputs and target, of a random split."""
    train, test = np.split(np.random.default_rng(seed).permutation(table), [training_rows])
    return train[:, :-1].copy(), train[:, -1].copy(), test[:, :-1].copy(), test[:, -1].copy()


def splits(folder, name, seeds):
    table = None if name == "function" else load(folder, name)
    for seed in seeds:
        rows = function_table(seed) if table is None else table
        yield seed, split(rows, TRAINING_ROWS[name], seed)


def rmse(estimates, actual):
    return float(np.sqrt(np.mean(np.square(estimates - actual))))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def print_table(title, header, rows):
    """As Markdown, the form in which the docs hold it."""
    print(f"\n{title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
