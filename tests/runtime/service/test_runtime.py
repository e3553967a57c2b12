import asyncio
import contextlib
import csv
import io
import json
import os
import re
import time

import numpy as np
import pytest

from lgcn_runtime import load_model
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.service import runtime
from lgcn_runtime.service.runtime import Scanner, opened
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.evaluate.backtest import backtest, scheduled_results
from tests.runtime.field.rig import asynchronous, modbus_peer
from tests.runtime.rig import PERIOD, START, bent, configured, serve_values, write_config
from tests.runtime.serve.opcua.rig import plain, read, seed_shelf, until, watch
from tests.support import free_port, run, small_model, started, wait_until


@contextlib.asynccontextmanager
async def running(folder, model, url):
    """The real command, and a client of its OPC UA server."""
    endpoint = f"opc.tcp://127.0.0.1:{free_port()}"
    server = f'[opcua]\nendpoint = "{endpoint}"\nanonymous_read = true'
    path = write_config(folder, model, url, rest=server, period="50ms")
    seed_shelf(folder / "state")
    log = folder / "log.txt"
    with log.open("w") as file, started("lgcn-runtime", "run", path, stderr=file) as process:
        await until(lambda: "started" in log.read_text() or process.poll() is not None)
        client = plain(endpoint)
        await client.connect()
        try:
            yield process, client
        finally:
            with contextlib.suppress(Exception):
                await client.disconnect()


async def shown(client, condition, name="Mill1.PS"):
    async with asyncio.timeout(60):
        while not condition(value := await read(client, name)):
            await asyncio.sleep(0.01)
    return value


@asynchronous
async def test_on_gas_turbine_data_the_tag_shows_what_predict_prints(tmp_path, data_dir):
    path, inputs = tmp_path / "trained.msgpack", ",".join(f"c{n}" for n in range(1, 10))
    options = "--target", "c11", "--inputs", inputs, "--period", "1h", "--history", "none"
    fit = run("lgcn-train", "fit", data_dir / "gt_2011.csv", *options, "--out", path, "--json")
    errors, model = json.loads(fit.stdout)["targets"]["c11"], load_model(path)
    assert errors["rmse"] < errors["linear_rmse"]
    assert model.provenance["kernels"] == "numba"
    printed = run("lgcn-train", "predict", path, data_dir / "gt_2012.csv").stdout
    expected = [float(row["c11"]) for row in csv.DictReader(io.StringIO(printed))]
    rows = np.loadtxt(data_dir / "gt_2012.csv", delimiter=",")[:, :9]
    assert len(expected) == len(rows)

    async with modbus_peer() as peer, running(tmp_path, model, peer.url) as (_, client):
        for index in range(0, len(rows), 300):
            serve_values(peer, rows[index])
            polls = len(peer.requests)
            await until(lambda polls=polls: len(peer.requests) > polls + 1)
            value = await shown(client, lambda value: not value.StatusCode.is_bad(), "Mill1.c11")
            assert value.Value.Value == pytest.approx(expected[index], rel=1e-9)


@asynchronous
async def test_the_tag_follows_the_plc_away_and_back_and_sigterm_leaves_it_bad(tmp_path):
    port = free_port()
    async with running(tmp_path, None, f"modbus-tcp://127.0.0.1:{port}") as (process, client):
        for a in (60.0, 70.0):
            await shown(client, lambda value: value.StatusCode.is_bad())
            async with modbus_peer(port=port) as peer:
                serve_values(peer, [a, 50.0])
                before = time.time()
                value = await shown(client, lambda value: value.StatusCode.is_good())
                assert value.Value.Value == pytest.approx(45 + a / 10)
                assert before <= value.SourceTimestamp.timestamp() <= time.time()
                if a == 70:
                    watcher = await watch(client)
                    process.terminate()
                    await until(lambda: process.poll() is not None)
    assert process.returncode == 0
    assert watcher.seen[-1][1].startswith("Bad")
    assert "Traceback" not in (tmp_path / "log.txt").read_text()


@asynchronous
async def test_service_and_backtest_give_the_same_numbers(tmp_path):
    model, rng, count = small_model(history=(180.0,)), np.random.default_rng(0), 300
    times, rows = START + PERIOD * np.arange(count), rng.uniform(-5, 105, (count, 2))
    rows[50, 0] = np.nan
    targets = bent(*rows.T) + rng.normal(0, 0.5, count)
    targets[41] *= 10
    dataset = Dataset(times, rows, targets[:, None], ("a", "b"), ("PS",))
    results = scheduled_results(dataset, 1, 2, 3)
    expected = backtest(model, dataset, 1, results)
    assert any(event.kind == "model" for event in expected.events)

    async with modbus_peer() as peer:
        config = configured(tmp_path, model, peer.url)
        sensor, estimates, now = config.sensors["Mill1"], [], [0.0]
        plant = Poller(config.sources, [sensor.scan_tags()])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(time, "time", lambda: now[0])
            patch.setattr(runtime, "_JUMP_SECONDS", np.inf)  # the test's clock runs fast on purpose
            async with opened(config) as device:
                scanner = Scanner(sensor, plant, device)
                for now[0], row in zip(times.tolist(), rows, strict=True):
                    for result in [result for arrival, result in results if arrival == now[0]]:
                        await device.lab("", result, who="lab")
                    serve_values(peer, row)
                    await scanner.scan()
                    estimates.append(device.status("").estimate)
        await plant.close()
    np.testing.assert_array_equal([e.values for e in estimates[1:]], expected.estimates["device"])
    np.testing.assert_array_equal([e.lows for e in estimates[1:]], expected.lows)
    assert [e.quality for e in estimates[1:]] == expected.qualities.tolist()


@pytest.mark.parametrize("jump", [86400.0, -86400.0])
@asynchronous
async def test_scans_and_lab_tags_go_on_through_a_jump_of_the_clock(tmp_path, monkeypatch, jump):
    lab = """[sensors.Mill1.lab.PS]
        value = { source = "plc", address = "hr:400", type = "float64" }
        delay = "0s"
        min_interval = "1ms"
    """
    offset, stop = [0.0], asyncio.Event()
    monkeypatch.setattr(time, "time", lambda true=time.time: true() + offset[0])
    async with modbus_peer() as peer:
        serve_values(peer, [50.0, 50.0])
        config = configured(tmp_path, None, peer.url, rest=lab, period="100ms")
        task = asyncio.create_task(runtime.run(config, stop))
        for offset[0], value in ((0.0, 50.0), (0.0, 50.1), (jump, 50.1), (jump, 50.2)):
            serve_values(peer, [value], 400)
            polls = len(peer.requests)
            await until(lambda polls=polls: len(peer.requests) > polls + 8)
        stop.set()
        await task
    async with opened(config) as device:
        texts = [event["text"] for event in (await device.history(""))["events"]]
        records = device.runners["Mill1"].sensor.history.records()
    assert f"the clock jumped {'forward' if jump > 0 else 'back'} by 1d" in texts
    assert sorted((r.result.value, r.aside.text) for r in records) == [(50.1, ""), (50.2, "")]


def test_the_runtime_loads_neither_the_trainer_nor_what_is_not_configured(tmp_path):
    path, log = write_config(tmp_path), tmp_path / "log.txt"
    env = {**os.environ, "PYTHONVERBOSE": "1"}
    with log.open("w") as file, started("lgcn-runtime", "run", path, stderr=file, env=env):
        wait_until(lambda: "Bad: " in log.read_text())
    loaded = set(re.findall(r"^import '([\w.]+)'", log.read_text(), re.MULTILINE))
    assert {"lgcn_runtime.service.runtime", "pymodbus"} <= loaded
    assert not loaded & {"numba", "lgcn_trainer", "asyncua", "polars", "prometheus_client"}
    assert not loaded & {"numpy.random", "_ssl", "_hashlib"}, "each takes several MiB"
