"""What a back-dated sheet and a pull cost a device whose scan log is full. Linux only."""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.regression_sets import print_table
from benchmarks.rig import resident
from lgcn_runtime.core.scan_log import CAPACITY
from lgcn_runtime.learning.lab_history import KEPT
from tests.deploy.rig import deploy
from tests.deploy.rig import runtime as local
from tests.runtime.device.site import Site
from tests.runtime.serve.opcua.rig import seed_shelf
from tests.support import free_port, started, wait_until

HISTORY = (600.0,)


def sheet_seconds(folder, inputs, known, back_dated):
    """CPU time for 500 results, sampled before or after those that the device knows."""
    with Site(folder, inputs=inputs, history=HISTORY) as site:
        results = site.start().samples(known + 500)
        cut = 500 if back_dated else known
        sheet, earlier = results[:cut], results[cut:]
        if not back_dated:
            sheet, earlier = earlier, sheet
        site.send(earlier)
        began = time.process_time()
        site.send(sheet, "lab folder")
        return time.process_time() - began


def sheets(folder):
    rows = []
    for inputs, known in ((5, 1), (5, 400), (5, 1500), (50, 1), (50, 400), (50, 1500)):
        seconds = []
        for back_dated in (False, True):
            (place := folder / f"{inputs}-{known}-{back_dated}").mkdir()
            seconds.append(sheet_seconds(place, inputs, known, back_dated))
        figures = (f"{each:.2f}" for each in (*seconds, seconds[1] / seconds[0]))
        rows.append([inputs, known, *figures])
    header = ["Inputs", "Results known", "In order", "Back-dated", "Ratio"]
    print_table("CPU seconds for a sheet of 500 results", header, rows)


def pull(folder):
    with Site(folder, inputs=50, history=HISTORY) as site:
        site.start().send(site.samples(KEPT, every=CAPACITY // KEPT))
    config, url = folder / "sensor.toml", f"opc.tcp://127.0.0.1:{free_port()}"
    config.write_text(f'{config.read_text()}\n[opcua]\nendpoint = "{url}"')
    seed_shelf(folder / "state")
    os.environ["LGCN_DEPLOY_HOME"] = str(folder / "home")
    files = "--model", folder / "pulled.msgpack", "--samples", folder / "pulled.csv", "--force"
    rows = []
    with started("lgcn-runtime", "run", config, stderr=subprocess.DEVNULL) as service:
        wait_until(lambda: local("health", config).code == 0)
        added = deploy("add", "mill", url, "--json").json
        local("trust", "add", config, added["fingerprint"], "--name", "engineer")
        ways = {"lgcn-runtime": (local, "pull", config), "lgcn-deploy": (deploy, "pull")}
        for name, (command, *arguments) in ways.items():
            Path(f"/proc/{service.pid}/clear_refs").write_text("5")  # forgets the peak
            before = resident(service.pid)
            done = command(*arguments, *files)
            if done.code:
                raise SystemExit(done.err)
            added = resident(service.pid, "VmHWM") - before
            rows.append([name, f"{files[3].stat().st_size / 2**20:.1f}", f"{added:.1f}"])
    print_table("A pull with 50 inputs", ["Command", "CSV, MiB", "Added to the service, MiB"], rows)


def main():
    parts = {part.__name__: part for part in (sheets, pull)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))


if __name__ == "__main__":
    main()
