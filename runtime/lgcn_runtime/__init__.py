"""The device side of lightgcnet. Only the names in `__all__` are public."""

from lgcn_runtime.base.errors import ModelError
from lgcn_runtime.version import __version__

TYPE_CHECKING = False  # `typing` is slow to load, and a command cannot yet take a Ctrl-C here
if TYPE_CHECKING:
    from typing import Any

    from lgcn_runtime.storage.model_files import load_model

__all__ = ["ModelError", "__version__", "load_model"]


def __getattr__(name: str) -> "Any":
    # Not at once, because the command has to set NumPy's threads before NumPy is loaded.
    if name != "load_model":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from lgcn_runtime.storage.model_files import load_model

    return load_model
