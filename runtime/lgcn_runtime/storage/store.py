"""What a device keeps: model versions, what was learned, lab results, scans and events."""

import hashlib
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import Event
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.storage import contents, format1, rescue
from lgcn_runtime.storage.contents import VERSION_COLUMNS, Changes, Contents
from lgcn_runtime.storage.database import Damaged, Database, StateInUse, is_damage
from lgcn_runtime.storage.milestones import Milestones

__all__ = ["Rebuilt", "StateInUse", "Store"]

# For each sensor, the newest so many are kept. The core bounds the lab results and the scans.
KEPT_VERSIONS = 20  # of each origin, and always the live one and the one before it
KEPT_EVENTS = 500  # of each kind, so that a flickering quality cannot push out who changed what
DEVICE = ""  # the sensor name of what concerns them all
DAMAGE = "damage"  # a part of the device: what happened to the last file, until the sensors know


class Rebuilt(OperationError):
    """The file was found damaged, and has been begun again from what could be read."""


class Store:
    def __init__(self, folder: Path, patience: float = 0.0, *, read_only: bool = False) -> None:
        """Waits `patience` seconds for another process to let go, then raises `StateInUse`."""
        self.database = Database(folder, patience, read_only=read_only)
        self.milestones = Milestones(folder)
        self._saved: dict[tuple[str, str], tuple[object, bytes]] = {}  # parts, and their digests
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def load(self, sensor: str) -> Contents:
        """Its scans are read as they are asked for."""
        db = self.database.connection
        if rescue.format_of(db) == 1:
            found = format1.read(db, sensor)
        else:
            found = contents.from_parts(self.parts(sensor))
            rows = db.execute("SELECT record FROM labs WHERE sensor = ? ORDER BY number", (sensor,))
            found.memory.labs = [contents.lab_record(data) for (data,) in rows]
            found.memory.scans = contents.read_scans(db, sensor)
        if not found.state.live and (versions := self.versions(sensor)):  # its row was garbled
            found.state = LearningState(versions[-1], versions[-1].number, standing_in=True)
        return found

    def parts(self, sensor: str) -> dict[str, Any]:
        if rescue.format_of(self.database.connection) == 1:
            return {}
        rows = self._rows("SELECT part, data FROM parts WHERE sensor = ?", sensor)
        self._saved |= {(sensor, name): (None, _digest(data)) for name, data in rows}
        return {name: contents.unsealed(data) for name, data in rows}

    def sensors(self) -> list[str]:
        return [name for (name,) in self._rows("SELECT DISTINCT sensor FROM versions")]

    def save(self, changes: Mapping[str, Changes]) -> None:
        """In one transaction. Raises `OperationError`, having saved nothing, if it cannot."""
        written: dict[tuple[str, str], tuple[object, bytes]] = {}
        try:
            with self.database.transaction() as db:
                rescue.bring_up_to_date(db)
                for sensor, new in changes.items():
                    written |= self._write_parts(db, sensor, new.parts)
                    _write(db, sensor, new)
        except (sqlite3.Error, Damaged) as error:
            if is_damage(error):
                raise Rebuilt(self._rescue(error)) from None
            raise OperationError(f"cannot save to {self.database.path.name}: {error}") from None
        self._saved |= written

    def versions(self, sensor: str) -> list[Version]:
        query = f"SELECT {VERSION_COLUMNS} FROM versions WHERE sensor = ? ORDER BY number"
        return [Version(*row) for row in self._rows(query, sensor)]

    def events(self, sensor: str, limit: int) -> list[Event]:
        """The newest `limit` of each kind, oldest first, with those of the whole device."""
        query = """SELECT time, kind, text, who FROM (
            SELECT *, row_number() OVER (PARTITION BY kind ORDER BY id DESC) AS age
            FROM events WHERE sensor IN (?, ?)) WHERE age <= ? ORDER BY time, id"""
        return [Event(*row) for row in self._rows(query, sensor, DEVICE, limit)]

    def close(self) -> None:
        self.database.close()

    def _rows(self, query: str, *values: object) -> list[Any]:
        return self.database.connection.execute(query, values).fetchall()

    def _open(self) -> None:
        database = self.database
        try:
            if database.on_disk:
                rescue.examine(database.connection)
            elif database.expected:
                raise Damaged
            else:
                rescue.create(database.connection)
        except (sqlite3.Error, Damaged, UnicodeError) as error:
            if not is_damage(error):
                cause = f"{database.path}: {error}; check its owner and the disk"
                raise OperationError(cause) from None
            self._rescue(error)
        if (version := rescue.format_of(database.connection)) > rescue.FORMAT_VERSION:
            raise OperationError(
                f"{database.path} has format version {version} and this release reads up to "
                f"{rescue.FORMAT_VERSION}; upgrade lightgcnet"
            )
        with suppress(OperationError):  # the first save will say so
            database.write_out()

    def _rescue(self, cause: Exception) -> str:
        database = self.database
        old = database.start_over()
        rescued = rescue.salvage(old, database.connection)
        if old:
            old.close()
        text = f"the state database was damaged ({cause}); {rescued} rows were rescued"
        text += f", and the file is kept as {database.path.name}.damaged-*"
        if not database.path.exists():
            text = f"the state database {database.path.name} is gone"
        row = DEVICE, DAMAGE, contents.sealed(text)
        database.connection.execute("INSERT OR REPLACE INTO parts VALUES (?,?,?)", row)
        self._saved.clear()
        return text

    def _write_parts(
        self, db: sqlite3.Connection, sensor: str, parts: Mapping[str, object]
    ) -> dict[tuple[str, str], tuple[object, bytes]]:
        written = {}
        for name, part in parts.items():
            last, digest = self._saved.get((sensor, name), (None, b""))
            if part is not last:
                data = contents.encode_part(part)
                written[sensor, name] = part, _digest(data)
                if _digest(data) != digest:
                    db.execute("INSERT OR REPLACE INTO parts VALUES (?,?,?)", (sensor, name, data))
        return written


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _write(db: sqlite3.Connection, sensor: str, new: Changes) -> None:
    for version in new.versions:
        query = f"INSERT OR REPLACE INTO versions (sensor, {VERSION_COLUMNS})"
        db.execute(f"{query} VALUES (?,?,?,?,?,?,?,?)", (sensor, *astuple(version)))
    for origin in {version.origin for version in new.versions}:
        live = new.parts["models"].live
        spared = f"AND number NOT IN ({live.number:d}, {live.parent:d})"
        _trim(db, "versions", "origin", (sensor, origin), "number", KEPT_VERSIONS, spared)

    contents.write_labs(db, sensor, new.labs)

    query = "INSERT INTO events (sensor, time, kind, text, who) VALUES (?,?,?,?,?)"
    db.executemany(query, [(sensor, *astuple(event)) for event in new.events])
    for kind in {event.kind for event in new.events}:
        _trim(db, "events", "kind", (sensor, kind), "id", KEPT_EVENTS)

    if new.replace_scans:
        db.execute("DELETE FROM samples WHERE sensor = ?", (sensor,))
    contents.write_scans(db, sensor, new.scans)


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
