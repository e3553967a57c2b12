"""Model files on the disk."""

from lgcn_runtime.base.errors import InputError, ModelError
from lgcn_runtime.base.files import PathLike, read_limited, write_whole
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, decode_model, encode_model


def load_model(path: PathLike) -> Model:
    """Read and verify a model file. Raises `ModelError` with the cause if it cannot be used."""
    try:
        data = read_limited(path, MAX_FILE_BYTES)
    except InputError as error:
        raise ModelError(str(error)) from None
    try:
        return decode_model(data)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def save_model(model: Model, path: PathLike) -> None:
    """Write a model file, unless a device would refuse it."""
    data = encode_model(model)
    decode_model(data)
    write_whole(path, data)
