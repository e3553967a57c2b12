"""Reads a state database of format 1, and turns it into format 2.

Reading needs no write, so a full disk or a command that only looks can use the old file as it is.
Format 1 has the tables `versions`, `events` and `samples` as format 2 has them.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

import msgpack
import numpy as np

from lgcn_runtime.base.records import LabResult
from lgcn_runtime.core.intake import CLOCK_SLACK
from lgcn_runtime.core.scan_log import TIME, Block
from lgcn_runtime.learning.continuity import Standing, Witness
from lgcn_runtime.learning.results import Aside, LabRecord
from lgcn_runtime.learning.versions import LearningState
from lgcn_runtime.storage import contents
from lgcn_runtime.storage.contents import Channel, Contents, Wiring

TABLES = {
    **{name: contents.TABLES[name] for name in ("versions", "events", "samples")},
    "learning": "sensor TEXT PRIMARY KEY, state BLOB NOT NULL",
    "wiring": "sensor TEXT PRIMARY KEY, tags TEXT NOT NULL, changed_at REAL NOT NULL",
    "labs": """sensor TEXT NOT NULL, target TEXT NOT NULL, time REAL NOT NULL, value REAL,
        reason TEXT NOT NULL, used INTEGER NOT NULL, inputs BLOB NOT NULL,
        PRIMARY KEY (sensor, target, time)""",
}
_REASONS = {
    "": Aside.NO,
    "not a number": Aside.NOT_A_NUMBER,
    "outside the configured range": Aside.OUT_OF_RANGE,
    "its sample time is in the future": Aside.FROM_THE_FUTURE,
    "no inputs are on record for its sample time": Aside.NO_INPUTS,
    "an input was Bad at its sample time": Aside.INPUT_BAD,
    "the plant was stopped at its sample time": Aside.STOPPED,
    "an input was frozen at its sample time": Aside.INPUT_FROZEN,
    "far from the estimate": Aside.WILD,
    "its decimal point looks misplaced": Aside.SLIP,
}
_SOURCE = "an earlier release"
_FORMER = "\0former"  # ends the channel of an input as it was read before the wiring last changed
# It vouches for nothing, so results that can no longer be used leave the estimate in question.
_NO_WITNESS = Witness([], np.empty((1, 0)), np.array([math.inf]), -math.inf, -math.inf)


def sensors(db: sqlite3.Connection) -> list[str]:
    query = " UNION ".join(f"SELECT sensor FROM {table}" for table in TABLES if table != "events")
    return [name for (name,) in db.execute(query)]


def read(db: sqlite3.Connection, sensor: str) -> Contents:
    found, changed_at = Contents(), -math.inf
    for (packed,) in db.execute("SELECT state FROM learning WHERE sensor = ?", (sensor,)):
        found.state = _state(packed)
    for row in db.execute("SELECT tags, changed_at FROM wiring WHERE sensor = ?", (sensor,)):
        found.wiring, changed_at = _wiring(*row)
    query = "SELECT target, time, value, reason, inputs FROM labs WHERE sensor = ? ORDER BY rowid"
    labs = [_lab(*row) for row in db.execute(query, (sensor,))]
    for number, record in enumerate(labs, 1):
        record.number = number
        if record.at < changed_at:
            record.channels = tuple(name + _FORMER for name in record.channels)
    query = "SELECT columns, rows FROM samples WHERE sensor = ? ORDER BY id DESC LIMIT 1"
    for block in db.execute(query, (sensor,)).fetchall():
        _put_in_order(labs, contents.scan_block(*block)[1][:, TIME].max(initial=-math.inf))
    found.memory.labs, found.results = labs, len(labs)
    targets = (each.result.target for each in labs)
    found.memory.standings = dict.fromkeys(targets, Standing(_NO_WITNESS))
    found.memory.scans = _scans(db, sensor, changed_at)
    return found


def migrate(db: sqlite3.Connection) -> None:
    """Within the caller's transaction."""
    db.execute(f"CREATE TABLE parts ({contents.TABLES['parts']})")
    stored = {}
    for sensor in sensors(db):
        stored[sensor] = found = read(db, sensor)
        for name, part in contents.parts_of(found).items():
            row = sensor, name, contents.encode_part(part)
            db.execute("INSERT INTO parts VALUES (?,?,?)", row)
        if db.execute(
            "SELECT 1 FROM wiring WHERE sensor = ? AND changed_at > 0", (sensor,)
        ).fetchall():
            scans = list(found.memory.scans)
            db.execute("DELETE FROM samples WHERE sensor = ?", (sensor,))
            contents.write_scans(db, sensor, scans)
    for table in ("labs", "learning", "wiring"):
        db.execute(f"DROP TABLE {table}")
    db.execute(f"CREATE TABLE labs ({contents.TABLES['labs']})")
    for sensor, found in stored.items():
        contents.write_labs(db, sensor, {record.number: record for record in found.memory.labs})


def _state(packed: bytes) -> LearningState:
    state = contents.learning_state(*msgpack.unpackb(packed))
    for version in (state.live, state.trial and state.trial.rival):
        _ = version and version.model  # verifies it
    return state


def _wiring(tags: str, changed_at: float) -> tuple[Wiring, float]:
    channels = (Channel(name, tag, "", "") for name, tag in json.loads(tags).items())
    return Wiring(tuple(channels)), float(changed_at)


def _lab(target: str, time: float, value: float | None, reason: str, packed: bytes) -> LabRecord:
    inputs, features, arrived, corrected = msgpack.unpackb(packed)
    result = LabResult(target, float(time), math.nan if value is None else float(value))
    record = LabRecord(0, result, _SOURCE, _REASONS[reason], float(arrived), tuple(corrected))
    known = {name: float(number) for name, number in inputs.items() if math.isfinite(number)}
    if known and record.aside not in (Aside.NOT_A_NUMBER, Aside.NO_INPUTS):
        record.at, record.channels = result.time, tuple(known)
        record.inputs = np.array(list(known.values()))
        record.features = {frame: np.frombuffer(row, "<f8") for frame, row in features.items()}
    return record


def _put_in_order(labs: list[LabRecord], last_scan: float) -> None:
    """Results that lie ahead of the last scan were taken before the clock was set back. They, and
    all before them, move to before those that were saved later."""
    matched = [record for record in labs if record.matched]
    ahead = [place for place, record in enumerate(matched) if record.at > last_scan + CLOCK_SLACK]
    if ahead:
        earlier, later = matched[: ahead[-1] + 1], matched[ahead[-1] + 1 :]
        shift = max(r.at for r in earlier) - min([last_scan, *(r.at for r in later)]) + 1
        for record in earlier:
            record.at, record.arrived = record.at - shift, record.arrived - shift


def _scans(db: sqlite3.Connection, sensor: str, changed_at: float) -> Iterator[Block]:
    for columns, rows in contents.read_scans(db, sensor):
        former = rows[:, TIME] < changed_at
        if former.any():
            yield [name + _FORMER * name.startswith("input:") for name in columns], rows[former]
        yield columns, rows[~former]


# For each table, a function that raises on a row that makes no sense.
CHECKS: dict[str, Callable[..., Any]] = {
    "learning": lambda sensor, packed: _state(packed),
    "wiring": lambda sensor, *row: _wiring(*row),
    "labs": lambda sensor, target, time, value, reason, used, packed: _lab(
        target, time, value, reason, packed
    ),
}
