"""The optional parts of an install, and the error that names a missing one."""

from importlib.util import find_spec

from lgcn_runtime.base.errors import OperationError

_EXTRAS = {
    "serial": ("serial",),
    "opcua": ("asyncua",),
    "web": ("h11", "prometheus_client"),
    "xlsx": ("openpyxl",),
    "onnx": ("onnx",),
    "train": ("numba", "sklearn", "polars", "fastexcel", "threadpoolctl", "tqdm"),
}


def has_extra(extra: str) -> bool:
    return all(find_spec(module) for module in _EXTRAS[extra])


def require_extra(extra: str, purpose: str) -> None:
    if not has_extra(extra):
        raise OperationError(
            f"{purpose} needs lightgcnet[{extra}], which is not installed; "
            f'in the lightgcnet folder run: pip install ".[{extra}]"'
        )
