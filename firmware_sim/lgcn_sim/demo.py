"""`lgcn-sim demo`: the whole product, as real processes on loopback, against the simulated mill."""

import argparse
import asyncio
import signal
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from lgcn_runtime.base.extras import require_extra
from lgcn_sim.process import SCENARIOS


def add_command(commands: Any) -> None:
    demo = commands.add_parser("demo", help="train, run and update a sensor on the simulated mill")
    add = demo.add_argument
    add("--keep-running", action="store_true", help="afterwards, run on until Ctrl-C")
    add("--scenario", choices=SCENARIOS, default="new-ore", help="what changes (default: new-ore)")
    demo.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    for extra in ("train", "opcua", "web"):
        require_extra(extra, "the demo")
    from lgcn_sim.demo_site import Site
    from lgcn_sim.demo_story import tell

    # Through the usual exit, so that the processes are stopped and the folder is removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="lgcn-demo-") as folder, Site(Path(folder)) as site:
        asyncio.run(tell(site, args.scenario))
        if args.keep_running:
            print(f"\nRunning on until Ctrl-C: {site.page} and {site.endpoint}", flush=True)
            with suppress(KeyboardInterrupt):
                site.wait()
