"""Takes lab sheets from a folder. A file is moved to `done` only once its results are saved."""

import asyncio
import logging
import time
from collections.abc import Mapping
from itertools import count
from pathlib import Path

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.files import read_limited
from lgcn_runtime.base.records import Event, LabResult
from lgcn_runtime.base.text import one_line
from lgcn_runtime.device.device import Device
from lgcn_runtime.labs.config import LabFolder
from lgcn_runtime.tables.labsheet import parse_lab_sheet

_log = logging.getLogger(__name__)

MAX_BYTES = 2**20  # some 20000 results
_POLL_SECONDS = 1.0
_SUFFIXES = (".csv", ".tsv", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")  # refused aloud; any other file is left alone
_PROBLEMS_SHOWN = 5

_Stamp = tuple[int, int]  # a file's size and time of change


class FolderWatch:
    def __init__(self, config: LabFolder, sensor: str, device: Device) -> None:
        self._config, self._sensor, self._device = config, sensor, device
        self._seen: dict[Path, _Stamp] = {}
        self._stuck: dict[Path, _Stamp] = {}  # dealt with, but they could not be moved
        self._problem = ""

    async def run(self) -> None:
        while True:
            await self.poll()
            await asyncio.sleep(_POLL_SECONDS)

    async def poll(self) -> None:
        """Take the files that are the same as at the last poll, and so are fully copied."""
        problem = ""
        try:
            before, self._seen = self._seen, await asyncio.to_thread(self._list)
            self._stuck = {path: at for path, at in self._stuck.items() if path in self._seen}
            for path, stamp in self._seen.items():
                if stamp == before.get(path) and stamp != self._stuck.get(path):
                    await self._take(path, stamp)
        except (OSError, OperationError) as error:
            problem = f"lab folder {self._config.path}: {error}"
        if problem and problem != self._problem:
            _log.warning(one_line(problem))
        self._problem = problem

    def _list(self) -> dict[Path, _Stamp]:
        """Oldest first, so that a correction comes after what it corrects."""
        self._config.path.mkdir(parents=True, exist_ok=True)
        found = [
            (path.stat(), path)
            for path in self._config.path.iterdir()
            if path.suffix.lower() in _SUFFIXES + _WORKBOOKS
            and path.name[0] not in ".~"
            and path.is_file()
        ]
        found.sort(key=lambda pair: (pair[0].st_mtime_ns, pair[1]))
        return {path: (stat.st_size, stat.st_mtime_ns) for stat, path in found if stat.st_size}

    async def _take(self, path: Path, stamp: _Stamp) -> None:
        units = {target.name: target.unit for target in self._device.status(self._sensor).targets}
        if not units:
            return  # the file waits for the first model
        try:
            results, problems = await asyncio.to_thread(self._read, path, units)
        except InputError as error:
            folder, text = "refused", f"refused: {error}"
        else:
            outcomes = await self._device.labs(self._sensor, results, who="lab folder", resent=True)
            words = [outcome for outcome, _ in outcomes]
            counts = [f"{words.count(word)} {word}" for word in dict.fromkeys(words)]
            if problems:
                counts.append(f"{len(problems)} not read ({'; '.join(problems[:_PROBLEMS_SHOWN])})")
            folder, text = "done" if results else "refused", ", ".join(counts) or "no results"
        event = Event(time.time(), "lab", f"lab sheet {path.name}: {text}", "lab folder")
        self._device.record(event, self._sensor)
        self._stuck[path] = stamp
        if await asyncio.to_thread(_move, path, stamp, folder):
            del self._stuck[path]

    def _read(self, path: Path, units: Mapping[str, str]) -> tuple[list[LabResult], list[str]]:
        if path.suffix.lower() in _WORKBOOKS:
            raise InputError("the device cannot read workbooks; save it as CSV")
        data, config = read_limited(path, MAX_BYTES), self._config
        return parse_lab_sheet(data, units, day_first=config.day_first, timezone=config.timezone)


def _move(path: Path, stamp: _Stamp, folder: str) -> bool:
    """Never over another file, and not if it has been written to since it was read."""
    stat = path.stat()
    if (stat.st_size, stat.st_mtime_ns) != stamp:
        return False
    place = path.parent / folder
    place.mkdir(exist_ok=True)
    names = (path.name if n == 1 else f"{path.stem}-{n}{path.suffix}" for n in count(1))
    path.rename(next(place / name for name in names if not (place / name).exists()))
    return True
