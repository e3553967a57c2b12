"""Reading and writing whole files: bounded going in, all or nothing going out."""

import os
from pathlib import Path

from lgcn_runtime.base.errors import InputError

PathLike = str | os.PathLike[str]


def read_limited(path: PathLike, limit: int) -> bytes:
    """The file's bytes, without ever reading much more than `limit` of them."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit / 2**20:g} MiB")
    return data


def write_whole(path: PathLike, data: bytes | bytearray, mode: int = 0o666) -> None:
    """Write so that a crash or power cut leaves the old file or the new one, never a part."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        Path(path).write_bytes(data)
        return
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
