"""A data set that is ready to fit: the rows to use, and the features to make of them."""

from dataclasses import dataclass, replace

from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.prepare.features import Features
from lgcn_trainer.prepare.lags import choose_history
from lgcn_trainer.prepare.screening import Screened


@dataclass(frozen=True, eq=False)
class TrainingSet:
    dataset: Dataset
    screened: Screened
    features: Features


def training_set(
    dataset: Dataset, screened: Screened, history: tuple[float, ...] | None = ()
) -> TrainingSet:
    """A `history` of None has the time constants chosen."""
    features = Features(dataset.inputs, dataset.times, screened.low, screened.high)
    if history is None:
        history = choose_history(features, dataset.targets, screened.rows)
    return TrainingSet(dataset, screened, replace(features, history=history))
