"""The methods by name, and what a user may ask of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.network import modelfile
from lgcn_runtime.network.growth import Recipe
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.fit import auto
from lgcn_trainer.prepare.lags import usual_period
from lgcn_trainer.prepare.training_set import Wishes

_SCALES = (0.5, 1.0, 2.0, 4.0, 8.0)  # for features in [-1, 1]
PAPER_RECIPES = {
    "lightgcnet-ii": Recipe(_SCALES),
    "lightgcnet-i": Recipe(_SCALES, refit=False),
    "cfn-rw": Recipe((1.0,), pool_size=1, pools=1, constraint="none", refit=False),
    "scn": Recipe(_SCALES, constraint="scn"),
}
METHODS = ("auto", *PAPER_RECIPES)


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to the method."""

    method: str = "auto"
    seed: int = 0
    max_nodes: int | None = None
    pool_size: int | None = None
    scales: tuple[float, ...] | None = None
    tol: float | None = None  # an RMSE, in the targets' units
    ridge: float | None = None
    plan: auto.Plan = field(default_factory=auto.Plan)

    def recipe(self) -> Recipe:
        recipe = PAPER_RECIPES.get(self.method, self.plan.recipe)
        pool_size = 1 if self.method == "cfn-rw" else self.pool_size or recipe.pool_size
        return replace(recipe, pool_size=pool_size, scales=self.scales or recipe.scales)


def settings_for(method: str, seed: int, max_nodes: int | None) -> Settings:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}; {suggestion(method, METHODS)}")
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, got {seed}")
    if max_nodes is not None and not 0 <= max_nodes <= modelfile.MAX_NODES:
        raise InputError(f"the node limit must be 0 to {modelfile.MAX_NODES}, got {max_nodes}")
    return Settings(method, seed, max_nodes)


def wishes_for(
    dataset: Dataset,
    method: str,
    history: Literal["auto"] | Sequence[float],
    dead_times: bool | None,
    prune: bool,
    max_inputs: int | None,
) -> Wishes:
    """The published methods get the inputs as they are, unless there are too many."""
    if max_inputs is not None and not 1 <= max_inputs <= modelfile.MAX_INPUTS:
        raise InputError(f"--max-inputs must be 1 to {modelfile.MAX_INPUTS}, got {max_inputs}")
    timed, own = usual_period(dataset.times) > 0, method == "auto"
    if dead_times is None:  # no history asks for a model that looks only at the present row
        dead_times = own and len(history) > 0
    wishes = Wishes((), dead_times and timed, prune and own, max_inputs)
    if history == "auto":
        return replace(wishes, history=None if timed else ())
    constants = tuple(sorted({float(constant) for constant in history}))
    if len(constants) > modelfile.MAX_HISTORY or not all(1e-3 <= c < np.inf for c in constants):
        raise InputError(
            f"history takes at most {modelfile.MAX_HISTORY} time constants of 1ms or more, "
            f"got {', '.join(f'{constant:g}s' for constant in constants)}"
        )
    if constants and not timed:
        raise InputError("history needs the rows' times; name a time column, or give --period")
    return replace(wishes, history=constants)
