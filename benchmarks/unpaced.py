"""`lgcn-runtime` with no pause between scans, so that a million take minutes."""

from lgcn_runtime.__main__ import prepare


def main():
    prepare()
    import asyncio

    from lgcn_runtime.cli import command
    from lgcn_runtime.service import runtime

    async def no_pause(*_):
        while True:
            yield 0
            await asyncio.sleep(0)

    runtime._beats = no_pause
    return command.main()


if __name__ == "__main__":
    raise SystemExit(main())
