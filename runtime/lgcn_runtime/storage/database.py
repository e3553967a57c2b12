"""The state folder's SQLite file: one user at a time, its format version, and damage."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.text import one_line

_log = logging.getLogger(__name__)

FILE_NAME = "state.db"
FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"LGCN")
_CACHE_KIB = 256  # SQLite's default of 2 MB would fill with samples that are never read again
_TABLES = {
    "versions": """sensor TEXT NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL,
        time REAL NOT NULL, origin TEXT NOT NULL, who TEXT NOT NULL, note TEXT NOT NULL,
        parent INTEGER NOT NULL, PRIMARY KEY (sensor, number)""",
    "learning": "sensor TEXT PRIMARY KEY, state BLOB NOT NULL",
    "wiring": "sensor TEXT PRIMARY KEY, tags TEXT NOT NULL, changed_at REAL NOT NULL",
    "labs": """sensor TEXT NOT NULL, target TEXT NOT NULL, time REAL NOT NULL, value REAL,
        reason TEXT NOT NULL, used INTEGER NOT NULL, inputs BLOB NOT NULL,
        PRIMARY KEY (sensor, target, time)""",
    "events": """id INTEGER PRIMARY KEY, sensor TEXT NOT NULL, time REAL NOT NULL,
        kind TEXT NOT NULL, text TEXT NOT NULL, who TEXT NOT NULL""",
    "samples": "id INTEGER PRIMARY KEY, sensor TEXT NOT NULL, columns TEXT NOT NULL, rows BLOB",
}
_INDEXES = {"events": "sensor, kind", "samples": "sensor"}


class StateInUse(OperationError):
    """Another process holds the state folder."""


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Database:
    """For one thread at a time.

    It uses a rollback journal, not WAL: at a write a minute that costs nothing, the state is one
    file, and it can still be read when the disk is full.
    """

    def __init__(self, folder: Path, patience: float) -> None:
        self.path = folder / FILE_NAME
        self.notices: list[str] = []  # of damage, for the owner to record and clear
        self._lock = _lock(folder, patience)
        try:
            self.connection = _connect(self.path)
            if damage := self._examine():
                self.set_aside(damage, salvage=True)
        except sqlite3.Error as error:
            self._lock.close()
            raise OperationError(f"{self.path}: {error}; check its owner and the disk") from None
        except BaseException:
            self._lock.close()
            raise

    @property
    def is_empty(self) -> bool:
        return not self.connection.execute("PRAGMA user_version").fetchone()[0]

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and on the disk when the block ends."""
        db = self.connection
        db.execute("PRAGMA journal_mode = TRUNCATE")
        db.execute("PRAGMA synchronous = FULL")
        db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        db.execute("BEGIN IMMEDIATE")
        try:
            if self.is_empty:
                for table, columns in _TABLES.items():
                    db.execute(f"CREATE TABLE {table} ({columns})")
                for table, columns in _INDEXES.items():
                    db.execute(f"CREATE INDEX {table}_by_sensor ON {table} ({columns})")
                db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            yield db
            db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")

    def set_aside(self, damage: str, *, salvage: bool) -> None:
        """Rename the file, and start a new one, with `salvage` from the rows that can be read."""
        self.connection.close()
        aside = self.path.with_name(f"{FILE_NAME}.damaged-{time.time_ns() // 1000}")
        self.path.rename(aside)
        with suppress(FileNotFoundError):
            Path(f"{self.path}-journal").rename(f"{aside}-journal")
        self.connection = _connect(self.path)
        rescued = 0
        if salvage:
            with (
                suppress(sqlite3.Error),
                closing(sqlite3.connect(f"{aside.absolute().as_uri()}?mode=ro", uri=True)) as old,
                self.transaction() as new,
            ):
                for table in _TABLES:
                    with suppress(sqlite3.Error, UnicodeError):
                        for row in old.execute(f"SELECT * FROM {table}"):
                            new.execute(f"INSERT INTO {table} VALUES ({_marks(row)})", row)
                            rescued += 1
        notice = f"the state database was damaged ({damage}); it is kept as {aside.name}"
        self.notices.append(f"{notice}, and {rescued} rows were rescued from it")
        _log.error(one_line(self.notices[-1]))

    def close(self) -> None:
        self.connection.close()
        self._lock.close()

    def _examine(self) -> str:
        """What is wrong with the file, or ""."""
        try:
            owner, version, objects, check = (
                self.connection.execute(query).fetchone()[0]
                for query in (
                    "PRAGMA application_id",
                    "PRAGMA user_version",
                    "SELECT count(*) FROM sqlite_master",
                    "PRAGMA integrity_check(1)",
                )
            )
        except UnicodeError:
            return "its schema is garbled"
        except sqlite3.Error as error:
            if is_damage(error) or error.sqlite_errorcode == sqlite3.SQLITE_ERROR:
                return str(error)
            raise
        if objects and (owner != _APPLICATION_ID or version < 1):
            return "it is not a lightgcnet database"
        if version > FORMAT_VERSION:
            self.connection.close()
            raise OperationError(
                f"{self.path} has format version {version} and this release reads up to "
                f"{FORMAT_VERSION}; upgrade lightgcnet"
            )
        return "" if check == "ok" else " ".join(str(check).split())


def _marks(row: tuple[object, ...]) -> str:
    return ", ".join("?" * len(row))


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(path, isolation_level=None, check_same_thread=False)


def _lock(folder: Path, patience: float) -> sqlite3.Connection:
    """SQLite's lock on an empty file: it works on every system, and ends with the process."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = sqlite3.connect(folder / "lock", patience, check_same_thread=False)
    except sqlite3.Error as error:
        raise OperationError(f"cannot use {folder}: {error}; check its owner") from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise StateInUse(
                f"{folder} is in use by another lgcn-runtime; stop it, or change state_dir"
            ) from None
        raise OperationError(f"cannot use {folder}: {error}; check its owner") from None
    return lock
