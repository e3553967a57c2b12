"""The state folder's SQLite file: one user at a time, transactions, and replacing it whole."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from lgcn_runtime.base.errors import OperationError

FILE_NAME = "state.db"
# An empty file, by which a database that has vanished is told from a first start.
_WITNESS_NAME = "has-state"
_CACHE_KIB = 256  # SQLite's default of 2 MB would fill with scans that are never read again


class StateInUse(OperationError):
    """Another process holds the state folder."""


class Damaged(Exception):
    """The file cannot be relied on; the message says why."""


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0)
    garbled = code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    undecodable = str(error).startswith("Could not decode")  # Python's own, which has no code
    return garbled or undecodable or isinstance(error, Damaged | UnicodeError)


def connect(path: Path | str = ":memory:") -> sqlite3.Connection:
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    db.execute("PRAGMA temp_store = MEMORY")  # or a query could fail on a full disk
    return db


class Database:
    """For one thread at a time.

    It uses a rollback journal, not WAL: at a write a minute that costs nothing, the state is one
    file, and it can still be read when the disk is full. A new or rescued database stays in memory
    until it can be written, so that neither a look at it nor a full disk changes anything.
    """

    def __init__(self, folder: Path, patience: float, *, read_only: bool) -> None:
        self.path, self.read_only = folder / FILE_NAME, read_only
        self._lock = _lock(folder, patience, read_only)
        self.on_disk = self.path.exists()
        self.expected = self.on_disk or (folder / _WITNESS_NAME).exists()
        try:
            self.connection = connect(self.path) if self.on_disk else connect()
            self._file = self._file_at_path()
        except sqlite3.Error as error:
            self._unlock()
            raise OperationError(f"{self.path}: {error}; check its owner and the disk") from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and on the disk when the block ends."""
        if self.read_only:
            raise OperationError(f"{self.path} was opened to be looked at only")
        self.write_out()
        if self._file_at_path() != self._file:  # SQLite would go on writing to the one it opened
            raise Damaged("it was deleted or replaced while in use")
        db = self.connection
        db.execute("PRAGMA journal_mode = TRUNCATE")
        db.execute("PRAGMA synchronous = FULL")
        db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        db.execute("BEGIN IMMEDIATE")
        try:
            yield db
            db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")
        if not (witness := self.path.with_name(_WITNESS_NAME)).exists():
            with suppress(OSError):
                witness.touch()

    def start_over(self) -> sqlite3.Connection | None:
        """Go on in memory. Gives a connection to the damaged file, for the caller to close."""
        self.connection.close()
        self.connection, self.on_disk = connect(), False
        try:
            old = sqlite3.connect(f"{self.path.absolute().as_uri()}?mode=ro", uri=True)
            old.execute("PRAGMA writable_schema = ON")  # it then reads a file that was cut short
        except sqlite3.Error:
            return None
        return old

    def close(self) -> None:
        self.connection.close()
        self._unlock()

    def write_out(self) -> None:
        """The new file appears whole or not at all, and the damaged one is kept."""
        if self.on_disk or self.read_only:
            return
        draft, journal = self.path.with_suffix(".new"), Path(f"{self.path}-journal")
        aside = f"{self.path}.damaged-{time.time_ns() // 1000}"
        try:
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as file:
                file.execute("PRAGMA journal_mode = OFF")
                self.connection.backup(file)
            with open(draft, "rb+") as written:
                os.fsync(written.fileno())
            if self.path.exists():
                self.path.with_name(_WITNESS_NAME).touch()
                self.path.rename(aside)
            with suppress(FileNotFoundError):  # it would be rolled back into the new file
                journal.rename(f"{aside}-journal")
            draft.rename(self.path)
        except (OSError, sqlite3.Error) as error:
            with suppress(OSError):
                draft.unlink()
            cause = error.strerror if isinstance(error, OSError) else error
            raise OperationError(f"cannot save to {self.path.name}: {cause}") from None
        self.connection.close()
        self.connection, self.on_disk = connect(self.path), True
        self._file = self._file_at_path()

    def _file_at_path(self) -> int | None:
        try:
            return self.path.stat().st_ino
        except FileNotFoundError:
            return None

    def _unlock(self) -> None:
        if self._lock:
            self._lock.close()


def _lock(folder: Path, patience: float, read_only: bool) -> sqlite3.Connection | None:
    """SQLite's lock on an empty file: it works on every system, and ends with the process."""
    if read_only and not (folder / "lock").exists():
        return None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", patience, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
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
