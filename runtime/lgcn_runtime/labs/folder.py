"""Takes lab sheets from a folder. A file is moved to `done` only once its results are saved."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Mapping
from itertools import count
from pathlib import Path

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.records import Event, LabResult
from lgcn_runtime.base.text import one_line, storable
from lgcn_runtime.device.device import Device
from lgcn_runtime.labs import access
from lgcn_runtime.labs.access import Stamp, folder_problem
from lgcn_runtime.labs.config import LabFolder
from lgcn_runtime.labs.workbook import MAX_WORKBOOK_BYTES, read_workbook
from lgcn_runtime.tables.labsheet import (
    LabSheet,
    LabStyle,
    check_for_device,
    read_lab_text,
    read_lab_workbook,
)

__all__ = ["FolderWatch", "folder_problem"]

_log = logging.getLogger(__name__)

MAX_BYTES = 2**20  # some 20000 results
_POLL_SECONDS = 1.0
_RETRY_POLLS = 60  # a workbook whose reader has failed waits so long, as each try is a process
_PROBLEMS_SHOWN = 5
_NEWER_SHEETS = 100  # so many of those that follow a late sheet are searched for its corrections
_REMEMBERED_RESULTS = 50_000
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class FolderWatch:
    def __init__(self, config: LabFolder, sensor: str, device: Device) -> None:
        self._config, self._sensor, self._device = config, sensor, device
        self._seen: dict[Path, Stamp] = {}
        self._dealt_with: dict[tuple[Path, Stamp], str] = {}  # where each is still to be moved
        self._waiting: dict[tuple[Path, Stamp], tuple[int, str]] = {}  # until which poll, and why
        self._newer: dict[Path, dict[tuple[str, float], float]] = {}  # as read in this poll
        self._polls = 0
        self._has_existed = False
        self._problem = ""

    async def run(self) -> None:
        while True:
            await self.poll()
            await asyncio.sleep(_POLL_SECONDS)

    async def poll(self) -> None:
        """Take the files that are the same as at the last poll, and so are fully copied."""
        self._polls += 1
        try:
            listed, problem = await asyncio.to_thread(self._list)
        except OSError as error:
            self._report(access.unlisted(self._config.path, error))
            return
        before, self._seen = self._seen, listed
        present = listed.items()
        self._dealt_with = {file: to for file, to in self._dealt_with.items() if file in present}
        self._waiting = {file: why for file, why in self._waiting.items() if file in present}
        problems = [await self._take(*file) for file in present if file in before.items()]
        self._newer.clear()
        self._report(_summary(problem, [text for text in problems if text]))

    def _list(self) -> tuple[dict[Path, Stamp], str]:
        # A folder that goes away is not made again: it may be a share that is no longer mounted.
        if not self._has_existed:
            with contextlib.suppress(OSError):  # listing it says what is wrong
                self._config.path.mkdir(parents=True)
                _log.info(one_line(f"made the lab folder {self._config.path}"))
        sheets = access.list_sheets(self._config.path)
        self._has_existed = True
        return sheets, access.unemptied(self._config.path)

    async def _take(self, path: Path, stamp: Stamp) -> str:
        """Learn from a sheet once, and move it away. Gives what keeps it in the folder."""
        until, problem = self._waiting.get((path, stamp), (0, ""))
        if self._polls < until:
            return problem
        if (path, stamp) not in self._dealt_with:
            units = {t.name: t.unit for t in self._device.status(self._sensor).targets}
            if not units:
                return ""  # the file waits for the first model
            try:
                data = await asyncio.to_thread(_contents, path)
            except FileNotFoundError:
                return ""
            except OSError as error:
                return access.unread(path, error)
            try:
                self._dealt_with[path, stamp] = await self._learn(path, stamp, data, units)
            except (OSError, OperationError) as error:
                problem = f"the lab sheet {path} waits: {error}"
                if data.startswith(_ZIP):
                    self._waiting[path, stamp] = self._polls + _RETRY_POLLS, problem
                return problem
        try:
            await asyncio.to_thread(_move, path, stamp, self._dealt_with[path, stamp])
        except OSError as error:
            return access.unmoved(path, error)
        del self._dealt_with[path, stamp]
        return ""

    async def _learn(self, path: Path, stamp: Stamp, data: bytes, units: Mapping[str, str]) -> str:
        """Gives the folder in which the sheet belongs afterwards."""
        name = path.name
        try:
            sheet = await self._read(data, units)
        except InputError as error:
            self._record(f"lab sheet {name}: refused: {error}")
            return "refused"
        outdated = await self._outdated(path, stamp, sheet.results, units)
        current = [result for result in sheet.results if _sample(result) not in outdated]
        outcomes = await self._device.labs(self._sensor, current, who="lab folder", resent=True)
        words = [outcome for outcome, _ in outcomes]
        counts = [f"{words.count(word)} {word}" for word in dict.fromkeys(words)]
        counts += [f"{n} outdated by {newer}" for newer, n in Counter(outdated.values()).items()]
        if problems := sheet.problems:
            counts.append(f"{len(problems)} not read ({'; '.join(problems[:_PROBLEMS_SHOWN])})")
        said = [", ".join(counts) or "no results", *sheet.notes[:_PROBLEMS_SHOWN]]
        self._record(f"lab sheet {name}: " + ". ".join(part.removesuffix(".") for part in said))
        return "done" if sheet.results else "refused"

    async def _outdated(
        self, path: Path, stamp: Stamp, results: list[LabResult], units: Mapping[str, str]
    ) -> dict[tuple[str, float], str]:
        """The known samples that a sheet saved later has corrected, with its name.

        A sheet that had to wait, for its rights or for a correction, must not undo a newer one.
        """
        values = {_sample(result): result.value for result in results}
        known = {s: value for s, value in values.items() if self._device.has_lab(self._sensor, *s)}
        later = await asyncio.to_thread(access.saved_after, path.parent, stamp[1]) if known else []
        outdated = {}
        for other in later[:_NEWER_SHEETS]:
            if known and other != path:
                newer = await self._values_in(other, units)
                for sample in known.keys() & newer.keys():
                    if known.pop(sample) != newer[sample]:
                        outdated[sample] = other.name
        return outdated

    async def _values_in(
        self, path: Path, units: Mapping[str, str]
    ) -> dict[tuple[str, float], float]:
        if path not in self._newer:
            if sum(map(len, self._newer.values())) > _REMEMBERED_RESULTS:
                self._newer.clear()
            self._newer[path] = {}
            with contextlib.suppress(OSError, InputError, OperationError):  # it corrects nothing
                sheet = await self._read(await asyncio.to_thread(_contents, path), units)
                self._newer[path] = {_sample(result): result.value for result in sheet.results}
        return self._newer[path]

    async def _read(self, data: bytes, units: Mapping[str, str]) -> LabSheet:
        targets, style = list(units), LabStyle(self._config.day_first, self._config.timezone)
        if data.startswith(_OLD_WORKBOOK):
            raise InputError("is an old .xls workbook, or has a password; save it as .xlsx or CSV")
        limit = MAX_WORKBOOK_BYTES if data.startswith(_ZIP) else MAX_BYTES
        if len(data) > limit:
            raise InputError(f"is larger than the limit of {limit // 2**20} MiB")
        if data.startswith(_ZIP):
            sheets = await read_workbook(data)
            sheet = await asyncio.to_thread(read_lab_workbook, sheets, targets, style)
        else:
            sheet = await asyncio.to_thread(read_lab_text, data, targets, style)
        check_for_device(sheet, units)
        return sheet

    def _record(self, text: str) -> None:
        self._device.record(Event(time.time(), "lab", text, "lab folder"), self._sensor)

    def _report(self, problem: str) -> None:
        problem = one_line(storable(problem))
        if problem != self._problem:
            self._problem = problem
            self._device.set_problem(self._sensor, "lab folder", problem)
            if problem:
                _log.warning(problem)


def _sample(result: LabResult) -> tuple[str, float]:
    return result.target, result.time


def _summary(of_folder: str, of_sheets: list[str]) -> str:
    if len(of_sheets) > _PROBLEMS_SHOWN:
        of_sheets[_PROBLEMS_SHOWN:] = [
            f"so it is with {len(of_sheets) - _PROBLEMS_SHOWN} more sheets"
        ]
    return "; ".join(filter(None, [of_folder, *of_sheets]))


def _contents(path: Path) -> bytes:
    """The file, or just enough of it to show that it is too large."""
    with path.open("rb") as file:
        start = file.read(len(_ZIP))
        return start + file.read(MAX_WORKBOOK_BYTES if start == _ZIP else MAX_BYTES)


def _move(path: Path, stamp: Stamp, folder: str) -> None:
    """Never over another file, and not if it has been written to or removed since it was read."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return
    if (status.st_size, status.st_mtime_ns) == stamp:
        place = path.parent / folder
        if not place.is_dir():
            place.mkdir()
            # As open as the lab folder, whatever the umask. A service may not set the setgid bit.
            with contextlib.suppress(OSError):  # a share may have no modes
                place.chmod(path.parent.stat().st_mode & 0o777)
        names = (path.name if n == 1 else f"{path.stem}-{n}{path.suffix}" for n in count(1))
        path.rename(next(place / name for name in names if not (place / name).exists()))
