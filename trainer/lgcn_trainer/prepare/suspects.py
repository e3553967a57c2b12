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
_QUOTED_BACK = 12  # the same, where the tag holds the very numbers
_SAME = 0.01  # of the span of the results: numbers this close differ only by rounding
_QUOTED, _BY_CHANCE = 0.8, 0.5  # shares of a tag's values that are earlier results, and later ones


def suspects(dataset: Dataset) -> dict[int, str]:
    """By column, what is wrong with it: the end of a sentence that begins with its name."""
    if dataset.times is None:
        return {}
    found = {}
    for name, target in zip(dataset.target_names, dataset.targets.T, strict=True):
        rows = np.flatnonzero(measured(target))[-_ROWS:]
        if len(rows) < _LEAST_RISES:
            continue
        results = target[rows]
        for column, values in enumerate(dataset.inputs[rows].T):
            whole = dataset.inputs[rows[0] : rows[-1] + 1, column]
            if _repeats_earlier(values, results) or _quotes(values, results, whole):
                found[column] = (
                    f"only repeats the lab's last result for {name}, which the device learns "
                    "from anyway"
                )
    sample = dataset.inputs[thinned(np.arange(len(dataset.inputs)), _ROWS)]
    for column, values in enumerate(sample.T):
        values = values[measured(values)]
        # The middle one of each three, so that a dropout to zero does not count as a reset.
        low, high = np.minimum(values[:-2], values[2:]), np.maximum(values[:-2], values[2:])
        steps = np.diff(values[1:-1].clip(low, high))
        rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        for way, along, against in (("rises", rises, falls), ("falls", falls, rises)):
            if along >= _LEAST_RISES and against <= _RESETS * along:
                found[column] = (
                    f"only ever {way}, like a counter, so it will leave its range for good"
                )
    return found


def _quotes(values: Floats, results: Floats, whole: Floats) -> bool:
    """Whether the tag's `values` at the samples are recent results, however late each one came.

    It may have fractions in place of per cent. `whole` also has the rows between the samples.
    """
    known = np.flatnonzero(measured(values))
    if len(known) < _LEAST_RISES:
        return False
    low, high = np.quantile(results, [0.1, 0.9])
    own, their = np.abs([np.median(values[known]), np.median(results)])
    power = 10.0 ** np.round(np.log10(their + 1e-100) - np.log10(own + 1e-100))

    def share(first: int, last: int, scale: float) -> float:
        near = results.take(known + np.arange(first, last + 1)[:, None], mode="clip")
        same = np.abs(near - scale * values[known]) < _SAME * (high - low)
        return float(same.any(axis=0).mean())

    for scale in {1.0, float(power)}:
        if share(-_QUOTED_BACK, 0, scale) > _QUOTED and share(1, _QUOTED_BACK, scale) < _BY_CHANCE:
            # An analyser may agree with the sample's own result too, but it moves between samples.
            whole = whole[measured(whole)]
            held = np.count_nonzero(np.diff(whole)) < min(2 * len(results), len(whole) / 2)
            return bool(held or share(0, 0, scale) < _BY_CHANCE)
    return False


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
