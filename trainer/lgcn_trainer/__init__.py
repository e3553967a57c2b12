"""Builds soft sensors from plant history."""

TYPE_CHECKING = False  # `typing` is slow to load, and a command cannot yet take a Ctrl-C here
if TYPE_CHECKING:
    from typing import Any

    from lgcn_trainer.estimator import LightGCNetRegressor

__all__ = ["LightGCNetRegressor"]


def __getattr__(name: str) -> "Any":
    # Numba and scikit-learn take seconds to import, and may not be installed.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from lgcn_trainer.estimator import LightGCNetRegressor
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{name} needs {error.name}; install it with: pip install 'lightgcnet[train]'",
            name=error.name,
        ) from error
    return LightGCNetRegressor
