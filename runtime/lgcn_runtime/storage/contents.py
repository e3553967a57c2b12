"""One sensor's part of the state database, and its rows in format 2.

SQLite has no checksums, so each row that the learning rests on carries its own.
"""

import json
import math
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lgcn_runtime.base.packing import pack, unpack
from lgcn_runtime.base.records import Event, LabResult
from lgcn_runtime.core.memory import Memory
from lgcn_runtime.core.scan_log import Block
from lgcn_runtime.learning.checkpoint import Checkpoint
from lgcn_runtime.learning.continuity import Loss, Standing, Witness
from lgcn_runtime.learning.results import Aside, Footing, LabRecord
from lgcn_runtime.learning.silence import Silence
from lgcn_runtime.learning.versions import LearningState, Trial, Version

VERSION_COLUMNS = "number, data, time, origin, who, note, parent"
TABLES = {
    "versions": """sensor TEXT NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL,
        time REAL NOT NULL, origin TEXT NOT NULL, who TEXT NOT NULL, note TEXT NOT NULL,
        parent INTEGER NOT NULL, PRIMARY KEY (sensor, number)""",
    "events": """id INTEGER PRIMARY KEY, sensor TEXT NOT NULL, time REAL NOT NULL,
        kind TEXT NOT NULL, text TEXT NOT NULL, who TEXT NOT NULL""",
    "samples": "id INTEGER PRIMARY KEY, sensor TEXT NOT NULL, columns TEXT NOT NULL, rows BLOB",
    # The columns before `record` repeat some of it, for queries.
    "labs": """sensor TEXT NOT NULL, number INTEGER NOT NULL, target TEXT NOT NULL,
        time REAL NOT NULL, value REAL, used INTEGER NOT NULL, record BLOB NOT NULL,
        PRIMARY KEY (sensor, number)""",
    "parts": """sensor TEXT NOT NULL, part TEXT NOT NULL, data BLOB NOT NULL,
        PRIMARY KEY (sensor, part)""",
}
INDEXES = {"events": "sensor, kind", "samples": "sensor"}
_BLOCK_ROWS = 1024  # scans in one row of the table, since writing it copies it several times
_CHECKPOINT = "checkpoint of "


class Channel(NamedTuple):
    """One way in which an input has been wired. An empty field is one that nobody has stated."""

    input: str
    tag: str  # address, type, order and scaling
    source: str  # its address and unit id
    unit: str


@dataclass(frozen=True)
class Wiring:
    """Every channel that a sensor has had, oldest first, and its targets' units."""

    channels: tuple[Channel, ...] = ()
    target_units: tuple[tuple[str, str], ...] = ()


@dataclass
class Contents:
    state: LearningState = field(default_factory=LearningState)
    memory: Memory = field(default_factory=Memory)
    wiring: Wiring = field(default_factory=Wiring)
    milestone: int = 0  # see `milestones.py`
    results: int = 0  # how many lab results were saved


@dataclass
class Changes:
    """What to write for one sensor. Of `parts`, the store skips those that it already holds."""

    parts: dict[str, Any] = field(default_factory=dict)
    versions: Sequence[Version] = ()
    labs: dict[int, LabRecord | None] = field(default_factory=dict)  # None deletes one
    events: Sequence[Event] = ()
    scans: Iterable[Block] = ()
    replace_scans: bool = False


def parts_of(contents: Contents) -> dict[str, Any]:
    """Split by how often each changes. The live model is there once more, so that its part is
    enough to go on with."""
    memory = contents.memory
    return {
        "models": contents.state,
        "wiring": contents.wiring,
        "evidence": [memory.standings, memory.loss],
        "progress": [contents.milestone, contents.results],
        "inputs": [memory.epochs, memory.watch],
        **{_CHECKPOINT + target: each for target, each in memory.checkpoints.items()},
    }


def encode_part(part: object) -> bytes:
    return sealed(astuple(part) if isinstance(part, LearningState | Wiring) else part)


def from_parts(parts: dict[str, Any]) -> Contents:
    contents = Contents()
    memory = contents.memory
    if "models" in parts:
        contents.state = learning_state(*parts["models"])
    if "wiring" in parts:
        channels, units = parts["wiring"]
        contents.wiring = Wiring(tuple(Channel(*c) for c in channels), tuple(map(tuple, units)))
    standings, loss = parts.get("evidence", ({}, None))
    contents.milestone, contents.results = parts.get("progress", (0, 0))
    memory.standings = {
        target: Standing(witness and Witness(*witness), Silence(*silence), doubted_until)
        for target, (witness, silence, doubted_until) in standings.items()
    }
    memory.loss = loss and Loss(*loss)
    memory.epochs, memory.watch = parts.get("inputs", ((), {}))
    memory.checkpoints = {
        name.removeprefix(_CHECKPOINT): Checkpoint(each[0], tuple(each[1]), each[2])
        for name, each in parts.items()
        if name.startswith(_CHECKPOINT)
    }
    return contents


def learning_state(
    live: Any, last_number: int, trial: Any, attempts: int, attempted_at: float, *more: Any
) -> LearningState:
    displaced, standing_in = more or (None, False)
    trial = trial and Trial(Version(*trial[0]), *trial[1:])
    live, displaced = (each and Version(*each) for each in (live, displaced))
    return LearningState(live, last_number, trial, attempts, attempted_at, displaced, standing_in)


def sealed(value: object) -> bytes:
    packed = pack(value)
    return packed + zlib.crc32(packed).to_bytes(4)


def is_whole(data: bytes) -> bool:
    return len(data) > 4 and zlib.crc32(memoryview(data)[:-4]).to_bytes(4) == data[-4:]


def unsealed(data: bytes) -> Any:
    return unpack(data[:-4])


def write_labs(db: sqlite3.Connection, sensor: str, labs: dict[int, LabRecord | None]) -> None:
    gone = ((sensor, number) for number, record in labs.items() if not record)
    db.executemany("DELETE FROM labs WHERE sensor = ? AND number = ?", gone)
    rows = ((sensor, *_lab_row(record)) for record in labs.values() if record)
    db.executemany("INSERT OR REPLACE INTO labs VALUES (?,?,?,?,?,?,?)", rows)


def write_scans(db: sqlite3.Connection, sensor: str, blocks: Iterable[Block]) -> None:
    for columns, table in blocks:
        for row in range(0, len(table), _BLOCK_ROWS):
            data = table[row : row + _BLOCK_ROWS].astype("<f8").tobytes()
            values = (sensor, json.dumps(list(columns)), data)
            db.execute("INSERT INTO samples (sensor, columns, rows) VALUES (?,?,?)", values)


def read_scans(db: sqlite3.Connection, sensor: str) -> Iterator[Block]:
    query = "SELECT columns, rows FROM samples WHERE sensor = ? ORDER BY id"
    for names, data in db.execute(query, (sensor,)):
        yield scan_block(names, data)


def scan_block(names: str, data: bytes) -> Block:
    columns = json.loads(names)
    rows = np.frombuffer(data, "<f8").reshape(-1, len(columns))
    known = np.isin(rows[:, 1], list(Footing)) & np.isin(rows[:, 2], (0, 1, 2))
    if not (known.all() and (abs(rows[:, 0]) < 1e12).all() and (np.diff(rows[:, 0]) >= 0).all()):
        raise ValueError("a block of scans makes no sense")
    return columns, rows


def lab_record(data: bytes) -> LabRecord:
    number, result, source, aside, arrived, corrected, *scan = unsealed(data)
    target, source = _shared(result[0]), _shared(source)
    record = LabRecord(number, LabResult(target, *result[1:]), source, Aside(aside), arrived)
    record.corrected = tuple(corrected)
    if scan:
        record.at, footing, channels, record.inputs, record.features, record.unsettled = scan
        record.footing, record.channels = Footing(footing), _shared(tuple(channels))
        if record.features:
            record.features = {_shared(frame): each for frame, each in record.features.items()}
    return record


@lru_cache(maxsize=256)
def _shared(value: Any) -> Any:
    """Thousands of records hold the same names."""
    return value


def _lab_row(record: LabRecord) -> tuple[object, ...]:
    result = record.result.target, record.result.time, record.result.value
    fields = [record.number, result, record.source, record.aside, record.arrived, record.corrected]
    if record.matched:
        fields += [record.at, record.footing, record.channels, record.inputs]
        fields += [record.features, record.unsettled]
    value = result[2] if math.isfinite(result[2]) else None
    return record.number, *result[:2], value, not record.aside, sealed(fields)
