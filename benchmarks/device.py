"""What the runtime costs a device: memory, time to start, one prediction, and a hundred sensors."""

import argparse
import asyncio
import compileall
import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import psutil
from asyncua import ua
from skl2onnx import to_onnx
from sklearn.neural_network import MLPRegressor
from threadpoolctl import threadpool_limits

import lgcn_runtime
from benchmarks.regression_sets import print_table
from benchmarks.rig import mill_model, resident, simulated_plc, write_config
from lgcn_runtime.core.scan_log import CAPACITY
from lgcn_runtime.service.runtime import SAVE_SECONDS
from lgcn_runtime.storage.model_files import save_model
from tests.runtime.serve.opcua.rig import Watcher, node, plain, read, seed_shelf
from tests.support import run, small_model, started

IMPORTS = {
    False: "numpy, msgpack, pymodbus.client",
    True: "numpy, msgpack, pymodbus.client, asyncua",
}
INSTALLS = {False: "Modbus alone", True: "with the OPC UA server"}
SPEED, LAB = 600, ("--lab-every", "10m", "--lab-delay", "5m")


@contextlib.contextmanager
def runtime(config, command=("lgcn-runtime",), **options):
    """The real command, from its first estimate on."""
    with started(*command, "run", config, stderr=subprocess.PIPE, **options) as process:
        lines = []
        for line in process.stderr:
            if "Good:" in line or "Uncertain:" in line:
                break
            lines.append(line)
        else:
            raise SystemExit("".join(lines))
        yield process


def status(config):
    return json.loads(run("lgcn-runtime", "status", config, "--json").stdout)["sensors"]


async def subscribed(endpoint, names):
    client, watcher = plain(endpoint), Watcher()
    await client.connect()
    subscription = await client.create_subscription(500, watcher)
    await subscription.subscribe_data_change([node(client, name) for name in names], queuesize=10)
    return client, watcher


async def memory(folder, _):
    """Peak RSS until the sample log has filled, and has been thinned and saved. The plant
    is overloaded, so that challengers are grown."""
    mill_model(folder)
    rows = []
    seed_shelf(folder / "2")
    for case, (opcua, label) in enumerate([*INSTALLS.items(), (True, "the same, at later starts")]):
        with simulated_plc("--speed", SPEED, "--scenario", "overload", *LAB) as url:
            config, endpoint = write_config(
                folder, case, url, opcua=opcua, period="10ms", speed=SPEED, lab=True
            )
            with runtime(config) as process:
                log = asyncio.create_task(asyncio.to_thread(process.stderr.read))
                client = endpoint and (await subscribed(endpoint, ["Mill1.PS"]))[0]
                await asyncio.sleep(CAPACITY * 0.01 + SAVE_SECONDS)
                peak = resident(process.pid, "VmHWM")
                if client:
                    await client.disconnect()
                process.terminate()
                grown = (await log).count("is on trial")
        code = f"import {IMPORTS[opcua]}; print(open('/proc/self/status').read())"
        text = subprocess.check_output([sys.executable, "-c", code], text=True)
        imports = int(text.split("VmHWM:")[1].split()[0]) / 1024
        rows.append([label, f"{peak:.1f}", f"{imports:.1f}", f"{peak / imports:.2f}", grown])
    header = ["Service", "Peak MiB", "Imports alone", "Ratio", "Challengers grown"]
    print_table("Memory", header, rows)


async def endurance(folder, args):
    """One sensor with the OPC UA server and a subscriber, and five lab results a second."""
    mill_model(folder)
    with simulated_plc("--speed", 5 * SPEED, "--scenario", "wear", *LAB) as url:
        config, endpoint = write_config(
            folder, "endurance", url, opcua=True, period="50ms", speed=5 * SPEED, lab=True
        )
        seed_shelf(folder / "endurance")
        with runtime(config, ("python", "-m", "benchmarks.unpaced")) as process:
            log = asyncio.create_task(asyncio.to_thread(process.stderr.read))
            client, watcher = await subscribed(endpoint, ["Mill1.PS"])
            rows, scans = [], 0
            while scans < args.scans:
                await asyncio.sleep(10)
                watcher.seen.clear()
                scans = (await asyncio.to_thread(status, config))["Mill1"]["scans"]
                if scans >= (len(rows) + 1) * args.scans / 10:
                    rows.append([scans, f"{resident(process.pid):.1f}"])
            await client.disconnect()
            process.terminate()
            await log
    print_table("Memory as scans go by", ["Scans", "MiB"], rows)


async def start(folder, _):
    """From the command to the first estimate; with a server, until a client has read it."""
    mill_model(folder)
    rows = []
    with simulated_plc() as url:
        for opcua, label in INSTALLS.items():
            config, endpoint = write_config(folder, f"start-{opcua}", url, opcua=opcua)
            ours, imports = [], []
            for _ in range(8):
                began = time.perf_counter()
                with runtime(config):
                    if endpoint:
                        async with plain(endpoint) as client:
                            assert not (await read(client)).StatusCode.is_bad()
                    ours.append(time.perf_counter() - began)
                began = time.perf_counter()
                subprocess.run([sys.executable, "-c", f"import {IMPORTS[opcua]}"], check=True)
                imports.append(time.perf_counter() - began)
            later, peer = np.median(ours[1:]), np.median(imports)
            rows.append([label, *(f"{x:.2f}" for x in (ours[0], later, peer, later / peer))])
    header = ["Service", "First start", "Later starts", "Imports alone", "Ratio"]
    print_table("Seconds to the first estimate", header, rows)


async def prediction(*_):
    rows = []
    for width, nodes in ((5, 10), (20, 20), (20, 100)):
        model = small_model([f"x{n}" for n in range(width)], nodes=nodes)
        x = np.random.default_rng(0).uniform(0, 100, (200, width))
        with warnings.catch_warnings(action="ignore"):
            mlp = MLPRegressor(hidden_layer_sizes=(nodes,), activation="logistic", max_iter=2)
            mlp.fit(x, model.predict(x))
        row, single = x[:1], x[:1].astype(np.float32)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(to_onnx(mlp, single).SerializeToString(), options)
        calls = (
            lambda m=model, r=row: m.predict(r),
            lambda m=mlp, r=row: m.predict(r),
            lambda s=session, r=single: s.run(None, {"X": r}),
        )
        with threadpool_limits(1):
            rounds = [[timeit.timeit(call, number=1000) for call in calls] for _ in range(25)]
        ours, *peers = 1e3 * np.min(rounds, axis=0)
        cells = (f"{peer:.1f} ({peer / ours:.2f} times)" for peer in peers)
        rows.append([width, nodes, f"{ours:.1f}", *cells])
    header = ["Inputs", "Nodes", "`predict`", "scikit-learn's MLP", "ONNX Runtime"]
    print_table("Microseconds for one row", header, rows)


async def crowd(folder, args):
    """The service has one core; the PLC and the clients share another."""
    sensors, clients = 100, 20
    model = mill_model(folder, method="lightgcnet-ii", history=(120.0, 600.0), max_nodes=20)
    save_model(replace(model, period=1.0), folder / "model.msgpack")
    cores = os.sched_getaffinity(0)
    own, other = {min(cores)}, {max(cores)}
    os.sched_setaffinity(0, other)
    with simulated_plc("--speed", 14, *LAB) as url:
        config, endpoint = write_config(
            folder, "crowd", url, opcua=True, speed=14, sensors=sensors, lab=True
        )
        seed_shelf(folder / "crowd")
        with runtime(config, preexec_fn=lambda: os.sched_setaffinity(0, own)) as process:
            log = asyncio.create_task(asyncio.to_thread(process.stderr.read))
            names = [f"Mill{number + 1}.PS" for number in range(sensors)]
            watching = [await subscribed(endpoint, names) for _ in range(clients)]
            service = psutil.Process(process.pid)
            service.cpu_percent()
            for _, watcher in watching:
                watcher.seen.clear()
            await asyncio.sleep(args.seconds)
            busy, peak = service.cpu_percent(), resident(process.pid, "VmHWM")
            seen = [quality for _, watcher in watching for _, quality in watcher.seen]
            report = status(config).values()
            for client, _ in watching:
                await client.disconnect()
            process.terminate()
            await log
    os.sched_setaffinity(0, cores)
    bad = sum(ua.StatusCode(quality).is_bad() for quality in seen)
    scans, missed = (sum(sensor[key] for sensor in report) for key in ("scans", "missed_scans"))
    print_table(
        f"{sensors} sensors at 1 s, {clients} clients subscribed to all, {args.seconds} s",
        ["Scans", "Missed", "Values delivered", "Bad", "Share of the core", "Peak MiB"],
        [[scans, missed, len(seen), bad, f"{busy:.0f}%", f"{peak:.0f}"]],
    )


def main():
    parts = {part.__name__: part for part in (memory, start, prediction, crowd, endurance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--scans", type=int, default=1_000_000, help="for endurance")
    parser.add_argument("--seconds", type=int, default=300, help="for crowd")
    args = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    compileall.compile_dir(Path(lgcn_runtime.__file__).parent, quiet=1)  # as an install does
    for part in [parts[args.only]] if args.only else parts.values():
        with tempfile.TemporaryDirectory() as folder:
            asyncio.run(part(Path(folder), args))


if __name__ == "__main__":
    main()
