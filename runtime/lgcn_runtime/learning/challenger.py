"""Level 3: where level 1 does not cure a drift, grow a challenger on the results since it began."""

from dataclasses import replace

import numpy as np

from lgcn_runtime.learning.adaptive_model import (
    AdaptiveModel,
    Scored,
    learned_keys,
    learned_since,
    rms,
)
from lgcn_runtime.learning.kalman import MAX_WEIGHTS, MOMENT_FLOOR, bounded_doubt
from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.results import LabRecord
from lgcn_runtime.network.draws import Draws
from lgcn_runtime.network.growth import grow
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model, moment_root

FEWEST_RESULTS = 16
_RECENT = 12  # the trouble must still show in this many last results
_TOLERATED = 1.7  # a mean square error of this many times the trainer's is no trouble
_WORST = 12.0  # and one result counts as no more than this many times
_CLAMPED = 2.0  # what a result adds to the trouble if an input was outside its range
_TROUBLE = 15.0
_GRACE = 4  # results after a change that count for nothing: level 1 needs them to cure a step

_NEW_NODES = 10  # at most, in one challenger
# The best of a random pool takes about this much off n·log(error) even from pure noise.
_NODE_PRICE = 9.0
_RIDGE = 0.03  # per node, against the sum of squares: few rows need more of it than many
_DOUBT_PER_EXCESS = 3.0
_RESULTS_PER_LEVEL = 40  # a wandering bias is fitted with a straight piece for so many results
_RANGE_MARGIN = 0.05  # of the old range, beyond the furthest input that the lab has seen
_RANGE_RESULTS = 3  # outside a limit, before it moves
_MOMENT_ROWS = 512


def troubled_windows(adaptive: AdaptiveModel) -> list[set[int]]:
    """The numbers of results to retrain on, the likeliest span first; none while level 1 copes."""
    scored = list(adaptive.errors)
    if len(scored) < FEWEST_RESULTS:
        return []
    recent = [_trouble(each, adaptive.noise) for each in scored[-_RECENT:]]
    learned = learned_since(adaptive.model, adaptive.target) > -np.inf
    clamped = any(each.clamped for each in scored[-_RECENT:])
    if sum(recent) <= 0 or not (adaptive.watch.alarms or learned or clamped):
        return []
    troubles = [_trouble(each, adaptive.noise) for each in scored]
    total, onset = 0.0, 0
    for index, trouble in enumerate(troubles):
        onset = index if total == 0 else onset
        total = max(0.0, total + trouble)
    if sum(troubles[onset + _GRACE :]) < _TROUBLE:
        return []
    # A model grown here may only have lacked results; or the process has changed once more.
    starts = [0] * learned + [onset, (onset + len(scored)) // 2]
    windows = [{each.number for each in scored[start:]} for start in starts]
    return [window for window in windows if len(window) >= FEWEST_RESULTS]


def grow_challenger(
    history: LabHistory, track: AdaptiveModel, window: list[LabRecord], max_nodes: int, rng: Draws
) -> tuple[Model, str] | None:
    """The live model refitted with new nodes, and a note on it; None if it cannot be done."""
    target, beta = track.target, track.model.beta.copy()
    if len(window) < FEWEST_RESULTS or len(beta) + _NEW_NODES > MAX_WEIGHTS:
        return None
    beta[:, target] = track.beta
    model = _widened(replace(track.model, beta=beta), target, history.inputs(window, track.model))
    samples = history.samples(window, model, keep=False)
    features = np.array([sample.features for sample in samples])
    values = np.array([sample.value for sample in samples])
    since, until = window[0].at, window[-1].at
    seen = np.vstack([features, history.scans.features(model, since, until, _MOMENT_ROWS)[1]])

    # The further the errors exceed the trainer's, the more freely the weights may move.
    errors = [each.error for each in track.errors if each.time >= since]
    doubt = bounded_doubt(_DOUBT_PER_EXCESS * ((rms(errors) / track.noise) ** 2 - 1))

    budget = max(max_nodes, model.nodes)
    grown, added = _refitted(model, target, features, values, doubt, budget, rng)
    if grown.nodes > budget:
        grown = _pruned(grown, target, seen, grown.nodes - budget)
        if grown.nodes > budget:  # the other targets need their nodes
            grown, added = _refitted(model, target, features, values, doubt, 0, rng)

    # Half the weight stays on the old operating region, which the plant may well go back to.
    basis = grown.basis(np.vstack([seen, _like_training(track.model, len(seen), rng)]))
    since_key, doubt_key = learned_keys(target)
    provenance = {**model.provenance, since_key: float(since), doubt_key: doubt}
    note = f"{added} nodes grown on {len(window)} lab results"
    if replaced := model.nodes + added - grown.nodes:
        note += f", {replaced} dropped"
    if model.inputs != track.model.inputs:
        note += ", input ranges widened"
    return replace(grown, moment_root=moment_root(basis), provenance=provenance), note


def familiar_ranges(model: Model, target: int) -> tuple[Floats, Floats]:
    """The lowest and highest inputs for one target. Another's results may have widened the
    model's own ranges, but they say nothing about this one."""
    shape = 2, len(model.inputs)
    try:
        low, high = np.array(str(model.provenance[f"ranges_{target}"]).split(), float).reshape(
            shape
        )
    except (KeyError, ValueError):
        low, high = np.array([(each.low, each.high) for each in model.inputs], float).T
    return low, high


def _trouble(scored: Scored, noise: float) -> float:
    return min((scored.error / noise) ** 2, _WORST) - _TOLERATED + _CLAMPED * scored.clamped


def _widened(model: Model, target: int, rows: Floats) -> Model:
    """Ranges that take in the inputs at which the lab has now seen the plant several times."""
    ranges = [familiar_ranges(model, index) for index in range(len(model.targets))]
    inputs = []
    for place, values in enumerate(np.sort(rows, axis=0).T):
        variable = model.inputs[place]
        low, high = (float(limits[place]) for limits in ranges[target])
        span = high - low
        # No further than the old span beyond the well-attested value, so a spike sets no limit.
        if (attested := values[_RANGE_RESULTS - 1]) < low:
            low = float(max(values[0], attested - span) - _RANGE_MARGIN * span)
        if (attested := values[-_RANGE_RESULTS]) > high:
            high = float(min(values[-1], attested + span) + _RANGE_MARGIN * span)
        ranges[target][0][place], ranges[target][1][place] = low, high
        inputs.append(replace(variable, low=min(low, variable.low), high=max(high, variable.high)))
    texts = [" ".join(map(repr, np.concatenate(each).tolist())) for each in ranges]
    own = {f"ranges_{index}": text for index, text in enumerate(texts) if len(texts) > 1}
    return replace(model, inputs=tuple(inputs), provenance={**model.provenance, **own})


def _refitted(
    model: Model,
    target: int,
    features: Floats,
    values: Floats,
    doubt: float,
    most: int,
    rng: Draws,
) -> tuple[Model, int]:
    """Fit what the model misses with its own columns and as many new nodes as pay their way."""
    basis = model.basis(features)
    count, size = basis.shape
    # Whitened, so that one ridge holds every change of β back by its effect on the estimate.
    moment = model.moment_root.T @ model.moment_root + MOMENT_FLOOR * np.eye(size)
    whiten = np.linalg.inv(np.linalg.cholesky(moment))
    levels = _earlier_levels(count)
    start = np.hstack([basis @ whiten.T, levels])
    start_ridge = np.r_[1e-6, np.full(size - 1, size / doubt), np.ones(levels.shape[1])]
    growth = grow(
        basis[:, 1 : 1 + len(model.scale)],
        (values - basis @ model.beta[:, target])[:, None],
        max_nodes=min(_NEW_NODES, most, count // 6),
        rng=rng,
        start=start,
        ridge=_RIDGE / count,
        start_ridge=start_ridge / count,
    )
    costs = count * np.log(growth.errors[:, 0] + 1e-300)
    added = int(np.argmin(costs + _NODE_PRICE * np.arange(len(costs))))
    change = growth.beta(added)[:, 0]
    beta = np.vstack([model.beta, np.zeros((added, len(model.targets)))])
    beta[:size, target] += whiten.T @ change[:size]
    beta[size:, target] = change[start.shape[1] :]
    weights = np.vstack([model.weights, growth.weights[:added]])
    biases = np.concatenate([model.biases, growth.biases[:added]])
    return replace(model, weights=weights, biases=biases, beta=beta), added


def _earlier_levels(count: int) -> Floats:
    """Tent-shaped columns along the results, all zero at the last: the bias as it was before."""
    knots = np.linspace(0, count - 1, count // _RESULTS_PER_LEVEL + 2)
    distances = np.abs(np.arange(count)[:, None] - knots[:-1]) / knots[1]
    tents: Floats = np.maximum(0.0, 1 - distances)
    return tents


def _pruned(model: Model, target: int, features: Floats, count: int) -> Model:
    """Without the `count` nodes that the other columns best stand in for, on these rows."""
    first_node = 1 + len(model.scale)
    root = moment_root(model.basis(features))
    moment = root.T @ root + 1e-6 * np.eye(len(root))
    beta, kept = model.beta.copy(), np.arange(len(root))
    needed = np.delete(beta, target, axis=1).any(axis=1) | (kept < first_node)
    for _ in range(min(count, int((~needed).sum()))):
        inverse = np.linalg.inv(moment[np.ix_(kept, kept)])
        losses = np.where(needed[kept], np.inf, beta[kept, target] ** 2 / inverse.diagonal())
        least = int(losses.argmin())
        beta[kept, target] -= inverse[:, least] * beta[kept[least], target] / inverse[least, least]
        kept = np.delete(kept, least)
    nodes = kept[first_node:] - first_node
    return replace(model, weights=model.weights[nodes], biases=model.biases[nodes], beta=beta[kept])


def _like_training(model: Model, count: int, rng: Draws) -> Floats:
    """Made-up features with the mean and covariance of those that the model was fitted on."""
    width = len(model.scale)
    root = model.moment_root[: 1 + width, 1 : 1 + width]
    z = root[0] + rng.standard_normal((count, width)) @ root[1:]
    features = (model.offset + z * model.scale).reshape(-1, len(model.inputs))
    return model.clamp(features).reshape(count, width)
