"""Starts `lgcn-runtime` in a process that is as small as it can be."""

import os
import sys


def main() -> int:
    # The matrices are tiny, and idle BLAS threads would spin on cores that the plant's work needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        _import_asyncio_without_tls()
        from lgcn_runtime import cli
    except KeyboardInterrupt:
        return 1
    return cli.main()


def _import_asyncio_without_tls() -> None:
    """It would load OpenSSL, 4 MiB, and does without if `ssl` is absent. OPC UA uses no TLS."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import asyncio  # noqa: F401
        finally:
            del sys.modules["ssl"]


if __name__ == "__main__":
    raise SystemExit(main())
