"""A simulated year of the mill through one device and its store, as fast as it will go.

A scan every 14 s and a lab result every 2 h, 30 min late. Each month brings another scenario, and
each week an 8 h stop. In the seventh month every input stands still, while the lab goes on.
"""

import argparse
import asyncio
import math
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from benchmarks.regression_sets import print_table
from benchmarks.rig import mill_model, resident, write_config
from lgcn_runtime.base.records import LabResult, Quality, Reading
from lgcn_runtime.service.config import load_config
from lgcn_runtime.service.runtime import opened
from lgcn_sim.circuit import SAMPLE_PERIOD
from lgcn_sim.process import LAB, SCENARIOS, Process

HOUR = round(3600 / SAMPLE_PERIOD)  # scans
WEEK, MONTH = 7 * 24 * HOUR, 730 * HOUR
STILL_MONTH = 7
# With the check for frozen inputs off, the filters have to learn from the month that stands still.
KEYS = 'running = { input = "feed_rate", above = 10 }\nfrozen_after = "off"'


async def month(device, plant, start, scans, still, rng):
    """Gives the RMSE, and the share of scans that were Good."""
    runner, squares, estimates, good = device.runners["Mill1"], 0.0, 0, 0
    waiting = None
    for scan in scans:
        now, stopped = start + scan * SAMPLE_PERIOD, scan % WEEK >= WEEK - 8 * HOUR
        if not (still or stopped):
            plant.advance()
        runner.scan(now, [Reading(0.0 if stopped else value) for value in plant.tags])
        estimate = runner.sensor.estimate
        if not stopped:
            error = estimate.values[0] - plant.particle_size
            if not math.isfinite(error + estimate.lows[0] + estimate.highs[0]):
                raise SystemExit(f"scan {scan}: {estimate}")
            squares, estimates = squares + error**2, estimates + 1
            good += estimate.quality is Quality.GOOD
        if scan % (2 * HOUR) == 0:
            waiting = LabResult("PS", now, plant.particle_size + rng.normal(0, LAB.noise))
        elif waiting and scan % (2 * HOUR) == HOUR // 2:
            await device.labs("Mill1", [waiting], who="lab")
    return math.sqrt(squares / estimates), good / estimates


async def year(folder, months):
    mill_model(folder)
    path, _ = write_config(
        folder, "state", "modbus-tcp://127.0.0.1", opcua=False, period="14s", keys=KEYS
    )
    plant, rng, rows = Process(seed=1), np.random.default_rng(0), []
    start = time.time() - months * MONTH * SAMPLE_PERIOD
    async with opened(load_config(path)) as device:
        for index, scenario in enumerate(islice(cycle(SCENARIOS), months)):
            plant.start_scenario(scenario)
            scans, still = range(index * MONTH, (index + 1) * MONTH), index + 1 == STILL_MONTH
            error, good = await month(device, plant, start, scans, still, rng)
            live = device.runners["Mill1"].sensor.live.version
            stored = sum(file.stat().st_size for file in (folder / "state").iterdir()) / 2**20
            figures = f"{error:.2f}", f"{good:.0%}", live.number, live.model.nodes
            sizes = f"{resident():.1f}", f"{stored:.2f}"
            rows.append([index + 1, "constant inputs" if still else scenario, *figures, *sizes])
    header = ["Month", "Plant", "RMSE", "Good", "Version", "Nodes", "Process MiB", "Store MiB"]
    print_table("A simulated year; the process also holds the trainer", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, default=12)
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(year(Path(folder), parser.parse_args().months))


if __name__ == "__main__":
    main()
