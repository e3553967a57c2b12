"""Finds out whether a state database is whole, and copies what can be read from one that is not."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from lgcn_runtime.storage import contents, format1
from lgcn_runtime.storage.database import Damaged

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"LGCN")
_GARBLED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, Damaged)


def format_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def create(db: sqlite3.Connection, version: int = FORMAT_VERSION) -> None:
    for table, columns in _tables(version).items():
        db.execute(f"CREATE TABLE {table} ({columns})")
    for table, columns in contents.INDEXES.items():
        db.execute(f"CREATE INDEX {table}_by_sensor ON {table} ({columns})")
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {version}")


def bring_up_to_date(db: sqlite3.Connection) -> None:
    version = format_of(db)
    if version < 1:
        raise Damaged("it is empty")
    if version == 1:
        format1.migrate(db)
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def examine(db: sqlite3.Connection) -> None:
    """Raises `Damaged` or SQLite's own error, unless it is whole or of a newer format."""
    version = format_of(db)
    if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        raise Damaged("it is empty")
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID or version < 1:
        raise Damaged("it is not a lightgcnet database")
    if version > FORMAT_VERSION:
        return
    if (check := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise Damaged(" ".join(str(check).split()))
    for table in _tables(version):
        if not all(whole for whole, _ in _rows(db, table, version)):
            raise Damaged(f"a row of {table} is garbled")


def salvage(old: sqlite3.Connection | None, new: sqlite3.Connection) -> int:
    """Fill the empty `new` with the rows that make sense. Gives their number."""
    version, rescued = FORMAT_VERSION, 0
    with suppress(sqlite3.Error):
        version = 1 if old and format_of(old) == 1 else version
    create(new, version)
    for table in _tables(version):
        with suppress(sqlite3.Error, UnicodeError):
            for whole, row in _rows(old, table, version) if old else ():
                if whole:
                    marks = ", ".join("?" * len(row))
                    new.execute(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", row)
                    rescued += 1
    bring_up_to_date(new)
    return rescued


def _tables(version: int) -> dict[str, str]:
    return format1.TABLES if version == 1 else contents.TABLES


def _rows(db: sqlite3.Connection, table: str, version: int) -> Iterator[tuple[bool, Any]]:
    check = (_CHECKS | (format1.CHECKS if version == 1 else {}))[table]
    db.text_factory = lambda data: data.decode(errors="replace")
    for row in db.execute(f"SELECT * FROM {table}"):
        try:
            check(*row)
        except _GARBLED:
            yield False, row
        else:
            yield True, row


def _require(condition: bool) -> None:
    if not condition:
        raise Damaged


def _check_version(sensor: str, number: int, data: bytes, time: float, *rest: object) -> None:
    _require(hashlib.sha256(data[:-32]).digest() == data[-32:] and abs(time) < 1e11)


_CHECKS: dict[str, Callable[..., Any]] = {
    "versions": _check_version,
    "events": lambda _, sensor, time, *texts: _require(abs(time) < 1e11 and bool("".join(texts))),
    "samples": lambda _, sensor, names, data: contents.scan_block(names, data),
    "labs": lambda *row: _require(contents.is_whole(row[-1])),
    "parts": lambda *row: _require(contents.is_whole(row[-1])),
}
