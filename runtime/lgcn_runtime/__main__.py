"""Starts `lgcn-runtime` in a process that is as small as it can be."""

import os
import sys

from lgcn_runtime.cli.launch import launch


def main() -> int:
    return launch("lgcn-runtime", "lgcn_runtime.cli.command", prepare=prepare)


def prepare() -> None:
    """What must be settled before NumPy and asyncio are imported."""
    from importlib.util import find_spec

    # The matrices are tiny, and idle BLAS threads would spin on cores that other work needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # OpenSSL takes 4 MiB, and the standard library does without it where it seems absent. Nothing
    # here uses TLS, and OPC UA's ciphers come with their own library.
    own_hashes = find_spec("_sha2") or find_spec("_sha256")
    hidden = {"ssl", *(["_hashlib"] if own_hashes else [])} - sys.modules.keys()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        import asyncio  # noqa: F401
        import hmac  # noqa: F401
    finally:
        for name in hidden:
            del sys.modules[name]


if __name__ == "__main__":
    raise SystemExit(main())
