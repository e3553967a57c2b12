"""The device side of lightgcnet. Only the names in `__all__` are public."""

from lgcn_runtime.errors import ModelError
from lgcn_runtime.files import load_model
from lgcn_runtime.version import __version__

__all__ = ["ModelError", "__version__", "load_model"]
