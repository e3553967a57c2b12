"""LightGCNet as a scikit-learn regressor."""

import os
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from lgcn_runtime.base.errors import suggestion
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.modelfile import MAX_NODES
from lgcn_runtime.storage.model_files import save_model
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.base.threads import team
from lgcn_trainer.fit.methods import fit_model
from lgcn_trainer.fit.settings import METHODS, Settings
from lgcn_trainer.prepare.screening import screen, unscreened
from lgcn_trainer.prepare.training_set import training_set


class LightGCNetRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """One layer of sigmoid nodes, grown a node at a time. Rows are taken as independent.

    Parameters
    ----------
    method : {"auto", "lightgcnet-ii", "lightgcnet-i", "scn", "cfn-rw"}, default="auto"
    max_nodes : int, optional
        For all targets together. By default up to 64 a target for "auto", else 100.
    pool_size : int, optional
        Candidates in a pool. By default 64 for "auto", else 20.
    scales : sequence of float, optional
        Sizes of the candidates' weights, tried in this order.
    tol : float, optional
        Growth stops at this RMSE, in the target's unit.
    ridge : float, optional
        Adds ridge·‖β‖² to the mean square error. By default chosen by "auto", else 3e-5.
    random_state : int, RandomState or None, default=None
    n_jobs : int, optional
        Threads; by default the available cores. The result does not depend on it.

    Attributes
    ----------
    n_nodes_ : int
    relaxed_ : ndarray of bool, shape (n_nodes_,), or None for "auto"
        The nodes for which no candidate met the constraint.
    error_by_nodes_ : ndarray, shape (nodes tried + 1, n_targets)
        RMSE from 0 nodes on: on validation rows for "auto", else on the training rows.
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        max_nodes: int | None = None,
        pool_size: int | None = None,
        scales: Sequence[float] | None = None,
        tol: float | None = None,
        ridge: float | None = None,
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.max_nodes = max_nodes
        self.pool_size = pool_size
        self.scales = scales
        self.tol = tol
        self.ridge = ridge
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """y is (n,) or (n, targets). The names in a DataFrame or Series go into the model."""
        settings = self._settings()
        named = getattr(y, "columns", [getattr(y, "name", None)])
        inputs, targets = validate_data(
            self,
            _named(X),
            y,
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=2,
        )
        self._flat = targets.ndim == 1
        targets = np.asarray(targets, np.float64).reshape(len(targets), -1)
        input_names = _names(getattr(self, "feature_names_in_", []), "c", inputs.shape[1])
        dataset = Dataset(None, inputs, targets, input_names, _names(named, "y", targets.shape[1]))
        screened = screen(dataset) if self.method == "auto" else unscreened(dataset)
        with team(self.n_jobs) as threads:
            fit = fit_model(training_set(dataset, screened), settings, threads)
        self.model_ = fit.model
        self.n_nodes_ = fit.model.nodes
        self.relaxed_ = fit.growth.relaxed if fit.growth else None
        self.error_by_nodes_ = fit.error_by_nodes
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The device's numbers: inputs are clamped to the training range."""
        check_is_fitted(self)
        estimates = self.model_.predict(
            validate_data(self, _named(X), dtype=np.float64, order="C", reset=False)
        )
        return estimates if self._flat else estimates.reshape(len(estimates), -1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `lgcn_runtime.load_model` and the device read."""
        check_is_fitted(self)
        save_model(self.model_, path)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        # One pass of unrefitted nodes does not reach the checks' R² on their ten-feature data.
        tags.regressor_tags.poor_score = self.method == "cfn-rw"
        return tags

    def _settings(self) -> Settings:
        if self.method not in METHODS:
            hint = suggestion(str(self.method), METHODS)
            raise ValueError(f"there is no method {self.method!r}; {hint}")
        for name, kind, least, most, wanted in (
            ("max_nodes", Integral, 0, MAX_NODES, f"a whole number from 0 to {MAX_NODES}"),
            ("pool_size", Integral, 1, 100_000, "a whole number from 1 to 100000"),
            ("tol", Real, 0, 1e300, "a number of 0 or more"),
            ("ridge", Real, 0, 1e100, "a number of 0 or more"),
            ("n_jobs", Integral, -4096, 4096, "a number of threads, or -1 for all cores"),
        ):
            value: Any = getattr(self, name)
            if value is not None and not (
                isinstance(value, kind) and least <= float(value) <= most
            ):
                raise ValueError(f"{name} must be None or {wanted}, got {value!r}")
        if self.n_jobs == 0:
            raise ValueError("n_jobs must be None, a number of threads or -1 for all cores, got 0")
        seed = self.random_state
        generator = check_random_state(seed)
        return Settings(
            method=self.method,
            seed=int(seed if isinstance(seed, int | np.integer) else generator.randint(2**31 - 1)),
            max_nodes=self.max_nodes,
            pool_size=self.pool_size,
            scales=None if self.scales is None else _scales(self.scales),
            tol=self.tol,
            ridge=self.ridge,
        )


class _PolarsFrame:
    """scikit-learn before 1.9 asks for column names by `__dataframe__`, which polars dropped."""

    def __init__(self, frame: Any) -> None:
        self._frame, self.shape = frame, frame.shape

    def __dataframe__(self) -> Self:
        return self

    def column_names(self) -> list[str]:
        return list(self._frame.columns)

    def __len__(self) -> int:
        return len(self._frame)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._frame.to_numpy(), dtype)


def _named(table: Any) -> Any:
    is_old = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9)
    is_polars = type(table).__module__.startswith("polars.") and hasattr(table, "columns")
    return _PolarsFrame(table) if is_old and is_polars else table


def _scales(given: Any) -> tuple[float, ...]:
    try:
        scales = np.atleast_1d(np.asarray(given, np.float64))
    except (TypeError, ValueError):
        scales = np.zeros(0)
    if scales.ndim != 1 or not len(scales) or not ((scales > 0) & (scales <= 1e6)).all():
        raise ValueError(f"scales must be None or numbers above 0 and up to 1e6, got {given!r}")
    return tuple(scales.tolist())


def _names(given: Any, prefix: str, count: int) -> tuple[str, ...]:
    names = tuple(given)
    if len(set(names)) == count and all(isinstance(name, str) and name for name in names):
        return tuple(map(str, names))
    return (
        ("y",) if (prefix, count) == ("y", 1) else tuple(f"{prefix}{i + 1}" for i in range(count))
    )
