"""`lgcn-runtime` with no pause between scans, so that a million take minutes."""

from lgcn_runtime.__main__ import prepare


def main():
    prepare()
    import asyncio

    from lgcn_runtime import cli, service

    async def no_pause(*_):
        while True:
            yield 0
            await asyncio.sleep(0)

    service._beats = no_pause
    return cli.main()


if __name__ == "__main__":
    raise SystemExit(main())
