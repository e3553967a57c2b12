"""Compares a pushed model with the live one, on recent lab results and live inputs."""

import math
from dataclasses import dataclass

import numpy as np

from lgcn_runtime.learning.adaptive_model import AdaptiveModel, rms
from lgcn_runtime.learning.lab_history import Scans
from lgcn_runtime.learning.learner import Learner
from lgcn_runtime.learning.trial import score
from lgcn_runtime.learning.versions import Version
from lgcn_runtime.network.history import Floats

_RESULTS = 50  # the most recent ones
_FEWEST_RESULTS = 5
_SCANS = 1000  # likewise
_WORSE, _CONFIDENT = 1.2, 1.5  # a ratio of errors, and the Student's t that must go with it
_FAR_WORSE = 2.0  # this ratio needs no statistics
_DISAGREE = 4.0  # the live model's deviations between the two, where the lab cannot settle it
_MOSTLY = 0.5  # the share of scans outside a model's ranges


@dataclass(frozen=True)
class TargetComparison:
    lab_results: int
    live_rmse: float | None  # each model adapts to the results as it would on the device
    new_rmse: float | None
    difference: float | None  # RMS between the two models' estimates on recent scans


@dataclass(frozen=True)
class Comparison:
    targets: dict[str, TargetComparison]
    scans: int
    live_outside: float | None  # the share of those scans with an input outside the model's range
    new_outside: float | None
    objections: list[str]  # why the new model is clearly worse; empty if it is not


def compare(learner: Learner, version: Version) -> Comparison:
    """`version` has the live model's targets, and inputs that the sensor reads."""
    if not learner.live:
        return Comparison({}, 0, None, None, [])
    model, scans = version.model, learner.history.scans
    adapted = [each.rival(model, keep=False) for each in learner.targets]
    current = [each.adaptive for each in learner.targets]
    live_times, live_values, live_outside = _on_recent_scans(scans, current)
    new_times, new_values, new_outside = _on_recent_scans(scans, adapted)
    _, ours, theirs = np.intersect1d(live_times, new_times, return_indices=True)

    targets, objections = {}, []
    for index, name in enumerate(model.target_names):
        live = current[index]
        labs = score(live, adapted[index], -math.inf, _RESULTS)
        difference = rms(live_values[ours, index] - new_values[theirs, index])
        # A single result can move an estimate all the way, so its error before that counts too.
        apart = float(np.fmax(difference, labs.rival - labs.live))
        if labs.results >= _FEWEST_RESULTS:
            worse = labs.rival > _WORSE * labs.live and labs.confidence < -_CONFIDENT
            if worse or labs.rival > _FAR_WORSE * labs.live:
                objections.append(f"it is clearly worse on {name}: {labs}")
        elif apart > _DISAGREE * live.spread and not labs.rival < labs.live:
            objections.append(
                f"its {name} differs from the live model's by {apart:.3g} (RMS), "
                "and there are too few lab results to tell which is right"
            )
        elif model.held_out_rmse[index] > _FAR_WORSE * max(live.noise, live.spread):
            objections.append(
                f"its held-out error on {name} is {model.held_out_rmse[index]:.3g} against the "
                f"live model's {live.noise:.3g}, and there are too few lab results to compare"
            )
        figures = (_number(value) for value in (labs.live, labs.rival, difference))
        targets[name] = TargetComparison(labs.results, *figures)
    if new_outside > live_outside + _MOSTLY:
        objections.append(f"{new_outside:.0%} of recent scans lie outside its training ranges")
    return Comparison(targets, len(ours), _number(live_outside), _number(new_outside), objections)


def _on_recent_scans(scans: Scans, targets: list[AdaptiveModel]) -> tuple[Floats, Floats, float]:
    """Times, estimates, and the share of scans with an input out of range."""
    model = targets[0].model
    recent, raw = scans.recent(model, _SCANS)
    start, end = (recent[0], recent[-1]) if len(recent) else (math.inf, -math.inf)
    times, features = scans.features(model, start, end, _SCANS)
    outside = float((model.clamp(raw) != raw).any(axis=1).mean()) if len(raw) else math.nan
    estimates = [each.predictor().estimate(features, end) for each in targets]
    return times, np.column_stack(estimates), outside


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None
