"""SHA-256 by Python's own code where it has that, since hashlib would load OpenSSL, 4 MiB."""

from importlib import import_module
from importlib.util import find_spec

_MODULE = import_module(next(name for name in ("_sha2", "_sha256", "hashlib") if find_spec(name)))


def sha256(data: bytes) -> bytes:
    return bytes(_MODULE.sha256(data).digest())
