"""`lgcn-runtime` with no pause between scans, so that a million take minutes."""

import asyncio

from lgcn_runtime import cli, service


async def _no_pause(*_):
    while True:
        yield 0
        await asyncio.sleep(0)


if __name__ == "__main__":
    service._beats = _no_pause
    raise SystemExit(cli.main())
