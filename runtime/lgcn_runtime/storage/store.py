"""What a device keeps: model versions, learning state, lab results, samples and events."""

import json
import math
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import Event, LabResult
from lgcn_runtime.learning import lab_history
from lgcn_runtime.learning.lab_history import LabRecord
from lgcn_runtime.learning.versions import LearningState, Trial, Version
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.modelfile import decode_model
from lgcn_runtime.storage.database import Database, StateInUse, is_damage

__all__ = ["Contents", "StateInUse", "Store", "Wiring"]

# For each sensor, the newest so many are kept. Samples are bounded by the sample log.
KEPT_VERSIONS = 20  # of each origin, and always the live one and the one before it
KEPT_LABS = 2000  # used, and as many set aside
KEPT_EVENTS = 500  # of each kind, so that a flickering quality cannot push out who changed what
DEVICE = ""  # the sensor name of events that concern them all

_BLOCK_ROWS = 1024  # samples in one row of the table, since writing it copies it several times
_VERSION = "number, data, time, origin, who, note, parent"


@dataclass(frozen=True)
class Wiring:
    """Where each input is read and how it is scaled. What was learned holds only for that."""

    tags: dict[str, str]
    changed_at: float = -math.inf


@dataclass
class Contents:
    """One sensor's part of the store, or what is new in it."""

    state: LearningState | None = None
    versions: list[Version] = field(default_factory=list)
    labs: list[LabRecord] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    samples: list[tuple[Sequence[str], Floats]] = field(default_factory=list)  # columns and rows
    replace_samples: bool = False
    wiring: Wiring | None = None

    def __bool__(self) -> bool:
        return bool(
            self.state or self.versions or self.labs or self.events or self.samples or self.wiring
        )


class Store:
    def __init__(self, folder: Path, patience: float = 0.0) -> None:
        """Waits `patience` seconds for another process to let go, then raises `StateInUse`."""
        self.database = Database(folder, patience)

    def load(self, sensors: Sequence[str]) -> dict[str, Contents]:
        """The state, lab results and samples of each sensor."""
        for salvage in (True, False):
            try:
                return {sensor: self._load(sensor) for sensor in sensors}
            except (*_GARBLED, sqlite3.Error) as error:
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in _NOT_THE_FILES_FAULT:
                    raise OperationError(f"{self.database.path}: {error}") from None
                self.database.set_aside(str(error) or type(error).__name__, salvage=salvage)
                with suppress(sqlite3.Error), self.database.transaction() as db:
                    _drop_garbled(db)
        return {sensor: Contents() for sensor in sensors}

    def save(self, changes: Mapping[str, Contents]) -> None:
        """In one transaction. Raises `OperationError`, having saved nothing, if it cannot."""
        if not any(changes.values()):
            return
        try:
            with self.database.transaction() as db:
                for sensor, new in changes.items():
                    _save(db, sensor, new)
        except sqlite3.Error as error:
            if is_damage(error):
                self.database.set_aside(str(error), salvage=True)
            raise OperationError(f"cannot save to {self.database.path.name}: {error}") from None

    def versions(self, sensor: str) -> list[Version]:
        query = f"SELECT {_VERSION} FROM versions WHERE sensor = ? ORDER BY number"
        return [Version(*row) for row in self._rows(query, sensor)]

    def events(self, sensor: str, limit: int) -> list[Event]:
        """The newest `limit` of each kind, oldest first, with those of the whole device."""
        query = """SELECT time, kind, text, who FROM (
            SELECT *, row_number() OVER (PARTITION BY kind ORDER BY id DESC) AS age
            FROM events WHERE sensor IN (?, ?)) WHERE age <= ? ORDER BY time, id"""
        return [Event(*row) for row in self._rows(query, sensor, DEVICE, limit)]

    def labs(self, sensor: str, limit: int = KEPT_LABS) -> list[LabRecord]:
        """The newest `limit` for each target, used and set aside, by sample time."""
        query = """SELECT target, time, value, reason, inputs FROM (
            SELECT *, row_number() OVER (PARTITION BY target, used ORDER BY time DESC) AS age
            FROM labs WHERE sensor = ?) WHERE age <= ? ORDER BY time"""
        return [_lab_record(*row) for row in self._rows(query, sensor, limit)]

    def close(self) -> None:
        self.database.close()

    def _rows(self, query: str, *values: object) -> list[Any]:
        if self.database.is_empty:
            return []
        return self.database.connection.execute(query, values).fetchall()

    def _load(self, sensor: str) -> Contents:
        contents = Contents(labs=self.labs(sensor, lab_history.CAPACITY))
        contents.state = next(iter(self._decoded("learning", sensor)), None)
        if not contents.state and (versions := self.versions(sensor)):  # its row was garbled
            contents.state = LearningState(versions[-1], versions[-1].number)
        contents.wiring = next(iter(self._decoded("wiring", sensor)), None)
        contents.samples = self._decoded("samples", sensor)
        return contents

    def _decoded(self, table: str, sensor: str) -> list[Any]:
        columns, decode = _DECODERS[table]
        query = f"SELECT {columns} FROM {table} WHERE sensor = ? ORDER BY rowid"
        return [decode(*row) for row in self._rows(query, sensor)]


_NOT_THE_FILES_FAULT = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL)
_GARBLED = (ValueError, TypeError, LookupError, AttributeError)


def _drop_garbled(db: sqlite3.Connection) -> None:
    """SQLite has no checksums, so a row may be whole to it and make no sense to us."""
    for table, (columns, decode) in _DECODERS.items():
        for rowid, *row in db.execute(f"SELECT rowid, {columns} FROM {table}").fetchall():
            try:
                decode(*row)
            except _GARBLED:
                db.execute(f"DELETE FROM {table} WHERE rowid = ?", (rowid,))


def _save(db: sqlite3.Connection, sensor: str, new: Contents) -> None:
    for version in new.versions:
        query = f"INSERT OR REPLACE INTO versions (sensor, {_VERSION}) VALUES (?,?,?,?,?,?,?,?)"
        db.execute(query, (sensor, *astuple(version)))
    if new.state and new.state.live:
        db.execute("INSERT OR REPLACE INTO learning VALUES (?,?)", (sensor, _pack_state(new.state)))
        for origin in {version.origin for version in new.versions}:
            spared = f"AND number NOT IN ({new.state.live.number:d}, {new.state.live.parent:d})"
            _trim(db, "versions", "origin", (sensor, origin), "number", KEPT_VERSIONS, spared)

    if new.wiring:
        wiring = sensor, json.dumps(new.wiring.tags), new.wiring.changed_at
        db.execute("INSERT OR REPLACE INTO wiring VALUES (?,?,?)", wiring)

    rows = [_lab_row(record) for record in new.labs]
    query = "INSERT OR REPLACE INTO labs VALUES (?,?,?,?,?,?,?)"
    db.executemany(query, [(sensor, *row) for row in rows])
    for used in {not record.reason for record in new.labs}:
        _trim(db, "labs", "used", (sensor, used), "time", KEPT_LABS)

    query = "INSERT INTO events (sensor, time, kind, text, who) VALUES (?,?,?,?,?)"
    db.executemany(query, [(sensor, *astuple(event)) for event in new.events])
    for kind in {event.kind for event in new.events}:
        _trim(db, "events", "kind", (sensor, kind), "id", KEPT_EVENTS)

    if new.replace_samples:
        db.execute("DELETE FROM samples WHERE sensor = ?", (sensor,))
    for columns, table in new.samples:
        for row in range(0, len(table), _BLOCK_ROWS):
            data = table[row : row + _BLOCK_ROWS].astype("<f8").tobytes()
            values = (sensor, json.dumps(list(columns)), data)
            db.execute("INSERT INTO samples (sensor, columns, rows) VALUES (?,?,?)", values)


def _trim(
    db: sqlite3.Connection,
    table: str,
    group: str,
    values: tuple[str, object],
    order: str,
    kept: int,
    spared: str = "",
) -> None:
    """Delete all but the last `kept` rows of one sensor and group. Only `values` is users' text."""
    db.execute(
        f"""DELETE FROM {table} WHERE rowid IN (
            SELECT rowid FROM {table} WHERE sensor = ? AND {group} = ?
            ORDER BY {order} DESC LIMIT -1 OFFSET {kept}) {spared}""",
        values,
    )


def _pack_state(state: LearningState) -> bytes:
    """With its own copy of the live model, so that this one row is enough to go on with."""
    packed: bytes = msgpack.packb(astuple(state))
    return packed


def _unpack_state(packed: bytes) -> LearningState:
    live, last_number, trial, attempts, attempted_at = msgpack.unpackb(packed)
    live, trial = Version(*live), trial and Trial(Version(*trial[0]), *trial[1:])
    for version in (live, trial.rival) if trial else (live,):
        _ = version.model  # verifies it, while a fault can still be put down to damage
    return LearningState(live, int(last_number), trial, int(attempts), float(attempted_at))


def _lab_row(record: LabRecord) -> tuple[object, ...]:
    features = {frame: row.astype("<f8").tobytes() for frame, row in record.features.items()}
    inputs = msgpack.packb([record.inputs, features, record.arrived, record.corrected])
    return (*astuple(record.result), record.reason, not record.reason, inputs)


def _lab_record(
    target: str, time: float, value: float | None, reason: str, packed: bytes
) -> LabRecord:
    inputs, features, arrived, corrected = msgpack.unpackb(packed)
    return LabRecord(
        LabResult(target, float(time), math.nan if value is None else float(value)),
        reason,
        {name: float(number) for name, number in inputs.items()},
        {frame: np.frombuffer(row, "<f8") for frame, row in features.items()},
        float(arrived),
        tuple(map(float, corrected)),
    )


def _sample_block(names: str, data: bytes) -> tuple[list[str], Floats]:
    columns = json.loads(names)
    return columns, np.frombuffer(data, "<f8").reshape(-1, len(columns))


_DECODERS: dict[str, tuple[str, Callable[..., Any]]] = {
    "versions": ("data", decode_model),
    "learning": ("state", _unpack_state),
    "wiring": ("tags, changed_at", lambda tags, time: Wiring(dict(json.loads(tags)), float(time))),
    "labs": ("target, time, value, reason, inputs", _lab_record),
    "samples": ("columns, rows", _sample_block),
}
