"""Where the network's own shape no longer fits, grows a challenger on the results since then.

Offsets and slopes that wander are the adaptive model's work, and nodes grown on them only age.
Nodes pay where the relation has changed for good: they hold a sharp bend better than a memory of
results does, and can rest on more results than that memory keeps.
"""

from dataclasses import replace

import numpy as np

from lgcn_runtime.learning.adaptive_model import (
    AGREES,
    SCORED,
    WINDOW,
    AdaptiveModel,
    learned_key,
    learned_since,
)
from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.predictor import RECENT
from lgcn_runtime.learning.refit import MOST_WEIGHTS, pruned, refitted, with_ranges
from lgcn_runtime.learning.results import LabRecord
from lgcn_runtime.learning.training_data import like_training, ranges_key, target_ranges
from lgcn_runtime.network.draws import Draws
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model, moment_root

_MISFIT = 2.0  # a mean square error of this many times the trainer's is worth new nodes


def results_to_grow_on(adaptive: AdaptiveModel, attempted_at: float) -> set[int]:
    """The numbers of the results since the network began to miss, if it is time for an attempt.

    Its misses are the changes of its error from result to result, which leaves offsets out. A
    network that was grown here may only have lacked results, and is grown again on more.
    """
    scored = list(adaptive.errors)
    fresh = sum(each.time > attempted_at for each in scored)
    if len(scored) < RECENT or fresh < RECENT // 3:
        return set()
    changes = np.diff([each.unadapted for each in scored]) / adaptive.noise
    excess = (np.minimum(changes**2 / 2, AGREES**2) - _MISFIT)[::-1].cumsum()
    count = int(excess.argmax()) + 1
    if excess[count - 1] < RECENT or excess[RECENT // 2] < 0:
        grown_here = learned_since(adaptive.model, adaptive.target) > -np.inf
        count = len(scored) if grown_here and adaptive.count - fresh < len(scored) else 0
    due = count >= RECENT and fresh >= min(count // 3, WINDOW)
    return {each.number for each in scored[-count:]} if due else set()


def grow_challenger(
    history: LabHistory, live: AdaptiveModel, window: list[LabRecord], max_nodes: int, rng: Draws
) -> tuple[Model, str] | None:
    """The live model refitted with new nodes, and a note on it; None if it cannot be done."""
    if len(window) < RECENT or len(live.model.beta) > MOST_WEIGHTS:
        return None
    target, model = live.target, _widened(live)
    samples = history.samples(window, model, keep=False)
    features = np.array([sample.features for sample in samples])
    values = np.array([sample.value for sample in samples])
    since, until = window[0].at, window[-1].at
    seen = np.vstack([features, history.scans.features(model, since, until, SCORED)[1]])

    # The further the network misses beyond the noise, the more freely its weights may move.
    missed = np.var(values - model.outputs(features)[:, target]) / min(live.noise, live.spread) ** 2
    freedom, levels = float(np.clip(missed, 1, RECENT)), _earlier_levels(len(window))
    budget = max(max_nodes, model.nodes)
    for most in (budget, 0):  # the other targets may need all the nodes
        grown = refitted(
            model, target, features, values, freedom=freedom, most=most, rng=rng, levels=levels
        )
        added = grown.nodes - model.nodes
        if grown.nodes > budget:
            grown = pruned(grown, target, seen, grown.nodes - budget)
        if grown.nodes <= budget:
            break

    # Half the weight stays on the old operating region, which the plant may well go back to.
    basis = grown.basis(np.vstack([seen, like_training(live.model, len(seen))]))
    provenance = {**model.provenance, learned_key(target): float(since)}
    note = f"retrained on {len(window)} lab results"
    if added:
        note += f", {added} node{'s' * (added > 1)} grown"
    if replaced := model.nodes + added - grown.nodes:
        note += f", {replaced} dropped"
    if model.inputs != live.model.inputs:
        note += ", input ranges widened"
    return replace(grown, moment_root=moment_root(basis), provenance=provenance), note


def _widened(live: AdaptiveModel) -> Model:
    """With the ranges that the lab has covered, which hold for this target alone."""
    model = with_ranges(live.model, *live.ranges)
    ranges = [target_ranges(live.model, index) for index in range(len(model.targets))]
    ranges[live.target] = live.ranges
    texts = [" ".join(map(repr, each.ravel().tolist())) for each in ranges]
    own = {ranges_key(index): text for index, text in enumerate(texts) if len(texts) > 1}
    return replace(model, provenance={**model.provenance, **own})


def _earlier_levels(count: int) -> Floats:
    """Tent-shaped columns along the results, all zero at the last: the offset as it was before."""
    knots = np.linspace(0, count - 1, count // RECENT + 2)
    distances = np.abs(np.arange(count)[:, None] - knots[:-1]) / knots[1]
    tents: Floats = np.maximum(0.0, 1 - distances)
    return tents
