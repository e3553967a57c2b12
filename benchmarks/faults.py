"""How long the estimate takes to leave Good under each of the simulator's faults, and to return.

The service's own scans read four simulated PLCs, one for each protocol, in real time.
"""

import argparse
import asyncio
import contextlib
import logging
import math
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from lgcn_runtime.base.records import Quality
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import load_config
from lgcn_runtime.storage.model_files import save_model
from lgcn_sim.plc import Plc, Schedule
from lgcn_sim.points import NAMESPACE, POINTS, Fault
from lgcn_sim.serving import serving
from tests.support import small_model, wait_until

PERIOD, TIMEOUT, FROZEN_AFTER = 1.0, 1.0, 5.0  # s
INPUTS = ("feed_rate", "mill_water", "overflow_concentration", "mill_current", "true_ps")
FOR_OPCUA = (Fault.LAZY, Fault.SUSPENDED, Fault.NO_DATA, Fault.CLOCK)
FOR_MODBUS = (Fault.RESTAMP, Fault.ECHO, Fault.NOISE, Fault.UNIT_ZERO, Fault.GARBLED_HOLES)
FAULTS = (*list(Fault)[1 : list(Fault).index(Fault.RENUMBER) + 1], *FOR_MODBUS, *FOR_OPCUA)
GIVE_UP = 60.0  # s
LOOK_EVERY = 0.02  # s


def sensor_table(name, url):
    def place(point):
        if url.startswith("opc"):
            return f'node = "nsu={NAMESPACE};s={point.node}"'
        return f'address = "hr:{point.address}", type = "float32"'

    # With this gap the read spans unused registers, where the holes open.
    lines = [f"[sources.{name}]", f'url = "{url}"', f'timeout = "{TIMEOUT}s"']
    lines += ["max_gap = 40"] * url.startswith("modbus") + ['parity = "none"'] * (name == "serial")
    lines += [f"[sensors.{name}]", 'model = "model.msgpack"', f'period = "{PERIOD}s"']
    lines += [f"[sensors.{name}.inputs]"]
    shared = f'source = "{name}", frozen_after = "{FROZEN_AFTER}s"'
    lines += [f"{n} = {{ {shared}, {place(POINTS[n])} }}" for n in INPUTS]
    return "\n".join([*lines, ""])


class Watch:
    """One sensor and its PLC. A Good scan is wrong unless the PLC held its values just before."""

    def __init__(self, name, plc, device):
        self.name, self.plc, self.device = name, plc, device
        self.good = self.wrong = self.scans = 0
        self.truths = []
        plc.watchers.append(lambda: self.truths.append([plc.values[n] for n in INPUTS]))

    def is_good(self):
        status = self.device.status(self.name)
        good = status.estimate.quality is Quality.GOOD
        if good and status.scans != self.scans:
            read = [reading.value for reading in status.readings]
            self.good += 1
            # Tag by tag, because the PLC may move on between two requests of one poll.
            held = np.isclose(read, self.truths[-3:], rtol=1e-6, atol=0)
            self.wrong += not held.any(axis=0).all()
        self.scans = status.scans
        return good

    async def seconds_until(self, good, limit, stay=False):
        start, found = time.monotonic(), math.nan
        while (elapsed := time.monotonic() - start) < limit and (stay or math.isnan(found)):
            if self.is_good() != good:
                found = math.nan
            elif math.isnan(found):
                found = elapsed
            await asyncio.sleep(LOOK_EVERY)
        return found

    async def try_faults(self, faults, seconds, rng):
        results = {}
        await self.seconds_until(True, GIVE_UP)
        for fault in faults:
            await self.seconds_until(True, 1 + rng.uniform(0, PERIOD), stay=True)
            self.plc.set_fault(fault)
            left = await self.seconds_until(False, seconds + rng.uniform(0, 5), stay=True)
            self.plc.set_fault(Fault.NONE)
            results[fault] = left, await self.seconds_until(True, GIVE_UP)
        return results


async def measure(folder, seconds):
    plcs, text = {}, ""
    async with contextlib.AsyncExitStack() as stack:
        for name in ("tcp", "rtu_tcp", "opcua", *["serial"] * bool(shutil.which("socat"))):
            plc = plcs[name] = Plc(Schedule(speed=14 / PERIOD))
            rtu, ports = name in ("rtu_tcp", "serial"), (0, 0 if name == "opcua" else None)
            modbus, opcua = await stack.enter_async_context(serving(plc, "127.0.0.1", ports, rtu))
            url = f"modbus-{'rtu-' * rtu}tcp://127.0.0.1:{modbus}"
            if name == "opcua":
                url = f"opc.tcp://127.0.0.1:{opcua}"
            elif name == "serial":
                ends = f"pty,raw,echo=0,link={folder / 'tty'}", f"tcp:127.0.0.1:{modbus},nodelay"
                stack.callback(stack.enter_context(subprocess.Popen(["socat", *ends])).terminate)
                wait_until((folder / "tty").exists)
                url = f"modbus-rtu://{folder / 'tty'}"
            text += sensor_table(name, url)
        save_model(small_model(INPUTS), folder / "model.msgpack")
        (folder / "config.toml").write_text(text)
        config = load_config(folder / "config.toml")
        plant = Poller(config.sources, [sensor.scan_tags() for sensor in config.sensors.values()])
        stack.push_async_callback(plant.close)
        device = await stack.enter_async_context(runtime.opened(config))
        watches = [Watch(name, plc, device) for name, plc in plcs.items()]
        for name, plc in plcs.items():
            scanner = runtime.Scanner(config.sensors[name], plant, device)
            plc.advance()
            for job in (plc.run(), scanner.run(time.monotonic())):
                stack.callback(asyncio.create_task(job).cancel)

        def faults(name):  # a wire has no connection to drop
            absent = FOR_MODBUS if name == "opcua" else FOR_OPCUA
            absent += (Fault.DROP, Fault.RESTART) * (name == "serial")
            return [fault for fault in FAULTS if fault not in absent]

        rng = np.random.default_rng(0)
        runs = (watch.try_faults(faults(watch.name), seconds, rng) for watch in watches)
        return watches, await asyncio.gather(*runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15.0, help="the least that a fault lasts")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        watches, results = asyncio.run(measure(Path(folder), parser.parse_args().seconds))

    def cell(result):
        if not result:
            return "n/a"
        return "stays Good" if math.isnan(result[0]) else f"{result[0]:.1f} / {result[1]:.1f}"

    print("Seconds until the estimate leaves Good / is Good again after the fault's end")
    print("| Fault | " + " | ".join(watch.name for watch in watches) + " |")
    for fault in FAULTS:
        print(f"| {fault} | " + " | ".join(cell(each.get(fault)) for each in results) + " |")
    wrong, good = sum(w.wrong for w in watches), sum(w.good for w in watches)
    print(f"Good scans with values that the PLC did not hold: {wrong} of {good}")


if __name__ == "__main__":
    main()
