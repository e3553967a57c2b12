"""Tags that would flatter a model and fail on the device: counters, and the lab's last result."""

import numpy as np

from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.prepare.features import thinned
from lgcn_trainer.prepare.ranges import measured

_ROWS = 4000
_LEAST_RISES = 20
_RESETS = 0.005  # of a counter's steps, at most
_COPY = 0.99  # the correlation with an earlier result
_RESULTS_BACK = 3  # a result may be reported after further samples have been taken


def suspects(dataset: Dataset) -> dict[int, str]:
    """By column, what is wrong with it: the end of a sentence that begins with its name."""
    if dataset.times is None:
        return {}
    found = {}
    for name, target in zip(dataset.target_names, dataset.targets.T, strict=True):
        rows = np.flatnonzero(measured(target))[-_ROWS:]
        for column, values in enumerate(dataset.inputs[rows].T):
            if _repeats_earlier(values, target[rows]):
                found[column] = (
                    f"only repeats the lab's last result for {name}, which the device learns "
                    "from anyway"
                )
    sample = dataset.inputs[thinned(np.arange(len(dataset.inputs)), _ROWS)]
    for column, values in enumerate(sample.T):
        steps = np.diff(values[measured(values)])
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        if rises >= _LEAST_RISES and falls <= _RESETS * rises:
            found[column] = "only ever rises, like a counter, so it will leave its range for good"
    return found


def _repeats_earlier(values: Floats, results: Floats) -> bool:
    known = measured(values[_RESULTS_BACK:])
    if np.count_nonzero(known) < _LEAST_RISES:
        return False
    series = [results[_RESULTS_BACK - back : len(results) - back] for back in range(4)]
    table = np.array([values[_RESULTS_BACK:], *series])[:, known]
    table -= table.mean(axis=1, keepdims=True)
    table /= np.linalg.norm(table, axis=1, keepdims=True) + 1e-300
    own, *earlier = table[1:] @ table[0]
    # A cause that acts late also follows an earlier result, but on a scale of its own.
    same_scale = np.ptp(values[_RESULTS_BACK:][known]) / (np.ptp(series[1][known]) + 1e-100)
    return bool(max(earlier) > max(_COPY, 1 - (1 - own) / 4) and 0.8 < same_scale < 1.25)
