import contextlib
import multiprocessing
import random
import sqlite3
import time

import numpy as np
import pytest

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import Event, LabResult
from lgcn_runtime.core import scan_log
from lgcn_runtime.learning import lab_history
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.service.runtime import opened
from lgcn_runtime.storage import store
from lgcn_runtime.storage.store import StateInUse, Store
from tests.runtime.field.rig import asynchronous
from tests.runtime.rig import START, bent, configured, fill, results_for, write_config
from tests.runtime.storage.killed import acknowledge_for_ever
from tests.support import small_model


def sensor_of(device):
    return device.runners["Mill1"].sensor


@asynchronous
async def test_restarts_change_nothing_that_is_learned_not_even_a_trial(tmp_path):
    model, end, outcomes = small_model(history=(180.0,)), time.time(), []
    for name, batch in (("steady", 120), ("restarted", 7)):
        (tmp_path / name).mkdir()
        config = configured(tmp_path / name, model)
        async with opened(config) as device:
            results = results_for(fill(device, 120, end=end), bent)
        for start in range(0, 120, batch):
            async with opened(config) as device:
                await device.labs("", results[start : start + batch], who="lab")
        outcomes.append(sensor_of(device))
    steady, restarted = outcomes
    assert restarted.live.version.number == steady.live.version.number > 1
    np.testing.assert_allclose(
        restarted.adapted_model().beta, steady.adapted_model().beta, atol=1e-4
    )
    halves = [each.live.targets[0].predictor.half_interval for each in outcomes]
    assert halves[0] == pytest.approx(halves[1], rel=1e-4)


def test_a_hundred_kills_lose_no_acknowledged_result(tmp_path):
    path, rng, acknowledged = write_config(tmp_path), random.Random(0), {}
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lgcn_runtime.service.runtime", "numpy.random"])
    for kill in range(100):
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(
            target=acknowledge_for_ever, args=(path, 1e9 + 1e5 * kill, theirs)
        )
        process.start()
        theirs.close()
        if kill % 4:  # the others fall during the start
            assert ours.poll(60)
        time.sleep(rng.uniform(0, 0.03))
        process.kill()
        process.join()
        with ours, contextlib.suppress(EOFError):
            while True:
                acknowledged.update([ours.recv()])
        with contextlib.closing(Store(tmp_path / "state")) as kept:
            stored = {lab.result.time: lab.result.value for lab in kept.load("Mill1").memory.labs}
            assert acknowledged.items() <= stored.items()
    assert len(acknowledged) >= 75
    assert not list(tmp_path.glob("state/*damaged*"))


@asynchronous
async def test_with_the_disk_full_it_estimates_says_so_and_catches_up(tmp_path):
    config = configured(tmp_path)
    async with opened(config) as device:
        await device.save()
        db = device._store.database.connection
        db.execute("PRAGMA max_page_count = 1")  # as large as it is now
        result = results_for(fill(device, 500))[-1]
        with pytest.raises(OperationError, match=r"disk is full.*not safe yet"):
            await device.lab("", result, who="x")
        with pytest.raises(OperationError, match="disk is full"):
            await device.push("", encode_model(small_model(bias=50.1)), who="x")
        status = device.status("")
        assert (status.estimate.quality.word, status.model_version) == ("Good", 1)
        assert "disk is full" in status.store_problem
        db.execute("PRAGMA max_page_count = 100000")
        await device.save()
        assert device.status("").store_problem == ""
    async with opened(config) as device:
        assert device.status("").last_labs == (result,)
        assert len(device.runners["Mill1"].sensor.log.rows) == 500


DAMAGE = {
    "garbage": (lambda data: b"not a database" * 999, 1),
    "cut short": (lambda data: data[:6000], 1),
    "emptied": (lambda data: b"", 1),
    "a model's bytes": (lambda data: data.replace(b"lightgcnet-model", b"lightgcnet-mOdel"), 1),
    "pages of samples": (lambda data: data[:-8192] + b"\xff" * 8192, 2),
}


@pytest.mark.parametrize("kind", DAMAGE)
@asynchronous
async def test_a_damaged_database_is_set_aside_and_what_can_be_read_is_rescued(tmp_path, kind):
    config, (spoil, version) = configured(tmp_path), DAMAGE[kind]
    async with opened(config) as device:
        await device.push("", encode_model(small_model(bias=50.1)), who="x")
        fill(device, 1000)
    path = tmp_path / "state/state.db"
    damaged = spoil(path.read_bytes())
    path.write_bytes(damaged)
    async with opened(config) as device:
        assert device.status("").model_version == version
        assert any("was damaged" in e["text"] for e in (await device.history(""))["events"])
    assert damaged in [aside.read_bytes() for aside in path.parent.glob("state.db.damaged-*")]


@asynchronous
async def test_a_newer_database_is_left_alone(tmp_path):
    async with opened(configured(tmp_path)):
        pass
    with contextlib.closing(sqlite3.connect(tmp_path / "state/state.db")) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(OperationError, match=r"format version 3.*upgrade"):
        Store(tmp_path / "state")
    assert not list(tmp_path.glob("state/*damaged*"))


def test_one_process_at_a_time(tmp_path):
    with contextlib.closing(Store(tmp_path)), pytest.raises(StateInUse):
        Store(tmp_path)
    Store(tmp_path).close()


@asynchronous
async def test_every_table_is_bounded_and_noise_does_not_push_out_changes(tmp_path, monkeypatch):
    for name in ("KEPT_VERSIONS", "KEPT_EVENTS"):
        monkeypatch.setattr(store, name, 4)
    monkeypatch.setattr(lab_history, "KEPT", 4)
    monkeypatch.setattr(lab_history, "_TRIM_EVERY", 1)
    monkeypatch.setattr(scan_log, "CAPACITY", 64)
    async with opened(configured(tmp_path)) as device:
        for n in range(10):
            rows = fill(device, 30, end=START + 1800 * n)
            unmatched = [LabResult("PS", 1e9 + n, 50.0)]
            await device.labs("", results_for(rows)[:3] + unmatched, who="lab")
            await device.push("", encode_model(small_model(bias=50.01 + n / 99)), who="x")
        for n in range(20):
            device.record(Event(START + n, "quality", "flicker"), "Mill1")
    with contextlib.closing(sqlite3.connect(tmp_path / "state/state.db")) as db:
        counts = "versions", "labs", "events WHERE kind = 'model'", "events WHERE kind = 'quality'"
        assert [db.execute(f"SELECT count(*) FROM {t}").fetchone()[0] for t in counts] == [
            5,
            8,
            4,
            4,
        ]
        assert db.execute("SELECT sum(length(rows)) FROM samples").fetchone()[0] <= 64 * 7 * 8


@pytest.mark.parametrize(
    ("table", "column", "results"),
    [("labs", "record", 19), ("parts", "data", 20), ("samples", "columns", 20)],
)
@asynchronous
async def test_one_garbled_row_costs_that_row_alone(tmp_path, table, column, results):
    config = configured(tmp_path)
    async with opened(config) as device:
        await device.push("", encode_model(small_model(bias=50.1)), who="engineer")
        await device.labs("", results_for(fill(device, 20)), who="lab")
    with contextlib.closing(sqlite3.connect(tmp_path / "state/state.db")) as db, db:
        first = f"SELECT min(rowid) FROM {table}"
        db.execute(f"UPDATE {table} SET {column} = x'c1' WHERE rowid = ({first})")
    for _ in range(2):
        async with opened(config) as device:
            sensor = sensor_of(device)
            assert (sensor.live.version.number, len(sensor.history.records())) == (2, results)
    assert len(list(tmp_path.glob("state/*damaged*[0-9]"))) == 1
