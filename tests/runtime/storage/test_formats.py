"""Each format of the state database opens whole, and a migration is all or nothing."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.service.config import load_config
from lgcn_runtime.service.runtime import opened
from lgcn_runtime.storage.store import Store
from tests.runtime.field.rig import asynchronous

SAMPLES = Path(__file__).parents[2] / "samples"
RICH = SAMPLES / "state-1-rich"
THEN = json.loads((RICH / "expected.json").read_text())


def copy(folder, database=RICH / "state.db"):
    shutil.copytree(RICH, folder, dirs_exist_ok=True)
    shutil.copy(database, folder / "state.db")
    return load_config(folder / "config.toml")


def format_of(folder):
    with closing(sqlite3.connect(folder / "state.db")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def holdings(folder):
    with closing(Store(folder, read_only=True)) as store:
        stored = store.load("Mill1")
        labs = sorted((r.result.target, r.result.time, r.result.value) for r in stored.memory.labs)
        scans = sum(len(rows) for _, rows in stored.memory.scans)
        events = [
            each for each in store.events("Mill1", 500) if each.time <= THEN["last_scan"]["time"]
        ]
        return stored.state.live, store.versions("Mill1"), labs, scans, events


@pytest.mark.parametrize("database", [RICH / "state.db", SAMPLES / "state-2.db"], ids=["1", "2"])
@asynchronous
async def test_the_sensor_publishes_what_it_did_before(tmp_path, database):
    config = copy(tmp_path, database)
    before = holdings(tmp_path)
    assert before[2] == sorted((r["target"], r["time"], r["value"]) for r in THEN["results"])
    async with opened(config):
        pass
    assert (format_of(tmp_path), holdings(tmp_path)) == (2, before)
    async with opened(config) as device:
        for scan in THEN["scans_after_restart"]:
            device.runners["Mill1"].scan(scan["time"], [Reading(x) for x in scan["inputs"]])
            status = device.status("")
            assert (status.estimate.quality, status.problems) == (Quality.GOOD, ())
            for low, value, high in zip(
                scan["lows"], status.estimate.values, scan["highs"], strict=True
            ):
                assert low <= value <= high


@asynchronous
async def test_a_migration_that_is_cut_at_any_statement_loses_nothing(tmp_path):
    config, images = copy(tmp_path / "state"), []
    before = holdings(tmp_path / "state")

    def keep_image(statement):
        if "INTO labs" not in statement or len(images) % 40 == 0:
            shutil.copytree(tmp_path / "state", tmp_path / str(len(images)))
        images.append(tmp_path / str(len(images)))

    async with opened(config) as device:
        connection = device._store.database.connection
        connection.set_trace_callback(keep_image)
        await device.save()
        connection.set_trace_callback(None)
    cut = [image for image in images if image.exists()]
    assert any((image / "state.db-journal").stat().st_size for image in cut[8:])
    assert all(holdings(image) == before for image in cut)


@asynchronous
async def test_a_look_leaves_format_1_as_it_is(tmp_path):
    config = copy(tmp_path)
    async with opened(config, read_only=True) as device:
        await device.history("")
    assert (tmp_path / "state.db").read_bytes() == (RICH / "state.db").read_bytes()


@pytest.mark.parametrize("when", ["before the upgrade", "with the upgrade"])
@asynchronous
async def test_a_changed_tag_stays_in_question_through_the_migration(tmp_path, when):
    copy(tmp_path)
    path, last = tmp_path / "config.toml", THEN["last_scan"]
    if when == "with the upgrade":
        path.write_text(path.read_text().replace('"hr:0"', '"hr:20"'))
    else:
        with closing(sqlite3.connect(tmp_path / "state.db")) as db, db:
            db.execute("UPDATE wiring SET changed_at = ?", (last["time"] + 1,))
    for start in (1, 11):
        async with opened(load_config(path)) as device:
            for n in range(start, start + 10):
                readings = [Reading(x + n / 9) for x in last["inputs"]]
                device.runners["Mill1"].scan(last["time"] + 60 * n, readings)
            assert "was changed" in device.status("").estimate.reason


def test_results_from_before_a_clock_was_set_back_are_not_the_newest(tmp_path):
    copy(tmp_path)
    with closing(sqlite3.connect(tmp_path / "state.db")) as db, db:
        db.execute("UPDATE labs SET time = time + 28801 WHERE rowid < 100")
    with closing(Store(tmp_path, read_only=True)) as store:
        labs = [record for record in store.load("Mill1").memory.labs if record.matched]
    newest = max(labs, key=lambda record: record.at)
    assert newest.at == newest.result.time <= THEN["last_scan"]["time"]
