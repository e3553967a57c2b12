"""Sets rows apart that have no say in a fit, so that it can be measured on them."""

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.prepare.checks import LEAST_ROWS
from lgcn_trainer.prepare.features import Rows
from lgcn_trainer.prepare.screening import Screened

_HELD_OUT = 0.2  # of the rows with a value of each target


def split(dataset: Dataset, screened: Screened, method: str, seed: int) -> tuple[Rows, Dataset]:
    """Rows that hold a fifth or more of each target's values, and the data set without them."""
    rank = np.arange(len(dataset.inputs))
    if dataset.times is None:
        rank = np.random.default_rng(seed).permutation(rank)
    usable = screened.rows if method == "auto" else [screened.every_target()]
    cut = min(np.sort(rank[rows])[-round(_HELD_OUT * len(rows))] for rows in usable)
    for name, rows in zip(dataset.target_names, usable, strict=False):
        if np.count_nonzero(rank[rows] < cut) < LEAST_ROWS // 2:
            raise InputError(
                f"{name!r} has too few values beside those of the other targets for rows to be "
                "held out; train a model for each target"
            )
    labelled, kept = screened.any_target(), rank < cut
    held_out = labelled[~kept[labelled]]
    if dataset.times is not None:
        return held_out, dataset.head(cut)
    return held_out, dataset.take(kept)
