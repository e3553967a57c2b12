"""The model file: one msgpack map, described in docs/model-file.md."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from lgcn_runtime.base.errors import ModelError
from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.running import RunningCondition

FORMAT = "lightgcnet-model"
VERSION = 2  # the newest; a model that needs nothing of it is written as version 1

MAX_FILE_BYTES = 8 * 2**20
MAX_INPUTS = 256
MAX_TARGETS = 32
MAX_HISTORY = 8
MAX_NODES = 1000
MAX_DELAY = 7 * 86400.0  # seconds
MAX_NAME = 256  # characters in a name or unit

_MAX_CONTAINERS = 1024  # maps and lists in the whole file; this bounds their nesting too
_MAX_CHECK_ROWS = 64
_CHECK_ROWS = 4
_CHECK_TOLERANCE = 1e-6  # of the target's range: processors round differently
_DIGEST_BYTES = 32
_SIGNATURE = msgpack.packb("format") + msgpack.packb(FORMAT)
_ERRORS = ("training_rmse", "held_out_rmse", "linear_rmse")


def format_version(model: Model) -> int:
    """The oldest format that holds the model, so that devices in the field take what they can."""
    return 2 if model.longest_delay or model.running else 1


def encode_model(model: Model) -> bytes:
    """The file's bytes. Equal models give equal bytes."""
    rows, times = check_rows(model)
    upper = model.moment_root[np.triu_indices(len(model.beta))]
    content = {
        "format": FORMAT,
        "version": format_version(model),
        "inputs": [_pack_variable(variable) for variable in model.inputs],
        "targets": [_pack_variable(variable) for variable in model.targets],
        "history": [float(constant) for constant in model.history],
        "period": float(model.period),
        **(_pack_version_2(model) if format_version(model) > 1 else {}),
        **{
            key: _pack_array(getattr(model, key))
            for key in ("offset", "scale", "weights", "biases", "beta", "linear_beta", *_ERRORS)
        },
        "moment_root": _pack_array(upper),
        "provenance": dict(sorted(model.provenance.items())),
        "check_rows": _pack_array(rows),
        "check_times": _pack_array(times),
        "check_outputs": _pack_array(model.outputs(model.features(rows, times))),
        "checksum": bytes(_DIGEST_BYTES),
    }
    body: bytes = msgpack.packb(content)[:-_DIGEST_BYTES]
    return body + hashlib.sha256(body).digest()


def model_checksum(data: bytes) -> str:
    """The checksum of a verified file, in hex. It identifies the model."""
    return data[-_DIGEST_BYTES:].hex()


def decode_model(data: bytes) -> Model:
    """Verify a file's size, version, checksum, shapes, numbers and check rows."""
    content = _unpack(data)
    version = _get(content, "version", int)
    if version > VERSION:
        raise ModelError(
            f"the model has format version {version} and this release reads up to {VERSION}; "
            "upgrade lightgcnet"
        )
    if version < 1 or hashlib.sha256(data[:-_DIGEST_BYTES]).digest() != content.get("checksum"):
        raise ModelError("the model file is damaged (wrong checksum); copy or export it again")
    model = _build(content)
    if version > 1:
        model = replace(model, delays=_delays(content, model), running=_running(content))
    _verify_check_rows(model, content)
    return model


def _unpack(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_FILE_BYTES:
        raise ModelError(f"the model is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    if _SIGNATURE not in data[: len(_SIGNATURE) + 5]:
        raise ModelError("not a lightgcnet model file; make one with lgcn-train fit")
    containers = 0

    def count(container: Any) -> Any:
        nonlocal containers
        containers += 1
        if containers > _MAX_CONTAINERS:
            raise msgpack.StackError
        return container

    try:
        content = msgpack.unpackb(
            data, max_array_len=MAX_INPUTS, max_map_len=128, list_hook=count, object_hook=count
        )
    except (msgpack.StackError, RecursionError):
        raise ModelError("the model file is nested too deeply; export it again") from None
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ModelError(
            "the model file is truncated or damaged; copy or export it again"
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ModelError("not a lightgcnet model file; make one with lgcn-train fit")
    return content


def _build(content: dict[str, Any]) -> Model:
    inputs = _variables(content, "inputs", MAX_INPUTS)
    targets = _variables(content, "targets", MAX_TARGETS)
    history = tuple(_number(value, "history") for value in _get(content, "history", list))
    if len(history) > MAX_HISTORY or any(constant < 1e-6 for constant in history):
        raise _invalid("history", f"must be at most {MAX_HISTORY} time constants above zero")
    period = _number(content.get("period"), "period")
    if period < 0 or (history and period == 0):
        raise _invalid("period", "must be above zero")

    biases = _array(content, "biases", (None,))
    if len(biases) > MAX_NODES:
        raise _invalid("biases", f"has {len(biases)} nodes; the limit is {MAX_NODES}")
    width = len(inputs) * (1 + len(history))
    size = 1 + width + len(biases)
    scale = _array(content, "scale", (width,))
    if (scale <= 0).any():
        raise _invalid("scale", "must be above zero")
    errors = {key: _array(content, key, (len(targets),)) for key in _ERRORS}
    for key, error in errors.items():
        if (error < 0).any():
            raise _invalid(key, "must not be negative")
    upper = _array(content, "moment_root", (size * (size + 1) // 2,))
    root = np.zeros((size, size))
    root[np.triu_indices(size)] = upper
    provenance = _get(content, "provenance", dict)
    for key, value in provenance.items():
        if not isinstance(key, str) or not isinstance(value, str | int | float):
            raise _invalid("provenance", "must map text to text or numbers, with no nesting")
        if isinstance(value, float):
            _number(value, "provenance")
    return Model(
        inputs=inputs,
        targets=targets,
        history=history,
        period=period,
        offset=_array(content, "offset", (width,)),
        scale=scale,
        weights=_array(content, "weights", (len(biases), width)),
        biases=biases,
        beta=_array(content, "beta", (size, len(targets))),
        linear_beta=_array(content, "linear_beta", (1 + width, len(targets))),
        moment_root=root,
        provenance=provenance,
        training_rmse=errors["training_rmse"],
        held_out_rmse=errors["held_out_rmse"],
        linear_rmse=errors["linear_rmse"],
    )


def _pack_version_2(model: Model) -> dict[str, Any]:
    running: dict[str, str | float] | None = None
    if model.running:
        limits = {"above": float(model.running.above), "below": float(model.running.below)}
        running = {"name": model.running.name}
        running |= {key: limit for key, limit in limits.items() if not math.isinf(limit)}
    delays = model.delays or [0.0] * len(model.inputs)
    return {"delays": [float(delay) for delay in delays], "running": running}


def _delays(content: dict[str, Any], model: Model) -> tuple[float, ...]:
    delays = tuple(_number(value, "delays") for value in _get(content, "delays", list))
    if len(delays) != len(model.inputs) or not all(
        delay == 0 or 1e-3 <= delay <= MAX_DELAY for delay in delays
    ):
        raise _invalid("delays", f"must give each input 0, or 0.001 to {MAX_DELAY:g} seconds")
    if any(delays) and model.period == 0:
        raise _invalid("period", "must be above zero")
    return delays if any(delays) else ()


def _running(content: dict[str, Any]) -> RunningCondition | None:
    if content.get("running") is None:
        return None
    entry = _get(content, "running", dict)
    limits = {key: _number(entry[key], "running") for key in ("above", "below") if key in entry}
    running = RunningCondition(_get(entry, "name", str), **limits)
    if not (limits and running.above < running.below and 1 <= len(running.name) <= MAX_NAME):
        raise _invalid("running", "must have a name, and limits that a value can lie between")
    return running


def check_rows(model: Model) -> tuple[Floats, Floats]:
    """Rows spread over the range, some a little outside it, at times that exercise the history."""
    low, high = np.array([(v.low, v.high) for v in model.inputs], float).T
    golden = (np.arange(1, _CHECK_ROWS * len(low) + 1) * 0.6180339887) % 1
    rows = low + (golden.reshape(_CHECK_ROWS, -1) * 1.1 - 0.05) * (high - low)
    step = 0.4 * model.longest_delay or min(model.history, default=1.0)
    return rows, np.arange(_CHECK_ROWS, dtype=np.float64) * step


def _verify_check_rows(model: Model, content: dict[str, Any]) -> None:
    rows = _array(content, "check_rows", (None, len(model.inputs)))
    if not 1 <= len(rows) <= _MAX_CHECK_ROWS:
        raise _invalid("check_rows", f"must have 1 to {_MAX_CHECK_ROWS} rows")
    times = _array(content, "check_times", (len(rows),))
    expected = _array(content, "check_outputs", (len(rows), len(model.targets)))
    if (times[1:] < times[:-1]).any():
        raise _invalid("check_times", "must be in rising order")
    spans = np.array([target.high - target.low for target in model.targets])
    with np.errstate(all="ignore"):
        misses = np.abs(model.outputs(model.features(rows, times)) - expected)
    if not (misses <= _CHECK_TOLERANCE * spans + 1e-9 * (1 + np.abs(expected))).all():
        raise ModelError("the model does not reproduce its own check rows; export it again")


def _pack_variable(variable: Variable) -> dict[str, str | float]:
    low, high = float(variable.low), float(variable.high)
    return {"name": variable.name, "unit": variable.unit, "low": low, "high": high}


def _variables(content: dict[str, Any], key: str, limit: int) -> tuple[Variable, ...]:
    entries = _get(content, key, list)
    if not 1 <= len(entries) <= limit or not all(isinstance(entry, dict) for entry in entries):
        raise _invalid(key, f"must be a list of 1 to {limit} maps")
    variables = tuple(
        Variable(
            _get(entry, "name", str),
            _get(entry, "unit", str),
            _number(entry.get("low"), key),
            _number(entry.get("high"), key),
        )
        for entry in entries
    )
    for variable in variables:
        if not 1 <= len(variable.name) <= MAX_NAME or len(variable.unit) > MAX_NAME:
            raise _invalid(key, f"must have names and units of at most {MAX_NAME} characters")
        if not 0 <= variable.high - variable.low < math.inf:
            raise _invalid(key, f"gives {variable.name!r} an impossible range")
    if len({variable.name for variable in variables}) < len(variables):
        raise _invalid(key, "repeats a name")
    return variables


def _pack_array(array: Floats) -> dict[str, Any]:
    """As float32 where that loses nothing."""
    with np.errstate(over="ignore"):
        dtype = "<f4" if (array.astype(np.float32) == array).all() else "<f8"
    return {"dtype": dtype, "shape": list(array.shape), "data": array.astype(dtype).tobytes()}


def _array(content: dict[str, Any], key: str, wanted: tuple[int | None, ...]) -> Floats:
    entry = _get(content, key, dict)
    dtype, shape, data = entry.get("dtype"), entry.get("shape"), entry.get("data")
    if dtype not in ("<f4", "<f8") or not isinstance(data, bytes) or not isinstance(shape, list):
        raise _invalid(key, "is not an array of <f4 or <f8")
    if len(shape) != len(wanted) or not all(
        type(size) is int and size >= 0 and want in (None, size)
        for size, want in zip(shape, wanted, strict=True)
    ):
        raise _invalid(key, f"must have the shape {list(wanted)}".replace("None", "n"))
    if math.prod(shape) * np.dtype(dtype).itemsize != len(data):
        raise _invalid(key, "has another number of bytes than its shape needs")
    array = np.frombuffer(data, dtype).reshape(shape)
    if not np.isfinite(array).all():
        raise _invalid(key, "holds a number that is not finite")
    return array.astype(np.float64)


def _number(value: Any, key: str) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise _invalid(key, "must hold finite numbers")
    return float(value)


def _get(content: dict[str, Any], key: str, kind: type) -> Any:
    if type(content.get(key)) is not kind:
        raise _invalid(key, f"is missing or is not of type {kind.__name__}")
    return content[key]


def _invalid(key: str, problem: str) -> ModelError:
    return ModelError(f"the model is invalid: {key!r} {problem}")
