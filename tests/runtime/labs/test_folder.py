import contextlib
import io
import os
import shutil
import sys
import tempfile
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pytest

from lgcn_runtime.base.records import LabResult
from lgcn_runtime.device.export import iso_time
from lgcn_runtime.labs.folder import FolderWatch, folder_problem
from lgcn_runtime.service.runtime import opened
from tests.runtime.field.rig import asynchronous
from tests.runtime.rig import START, configured, fill, results_for

FOLDER = '[sensors.Mill1.lab_folder]\npath = "lab"\ntimezone = "UTC"'


def sheet(results):
    lines = [f"{iso_time(r.time)[:-1]};{r.value:.2f}".replace(".", ",") for r in results]
    return "\r\n".join(["Sample time;ps", *lines]).encode("utf-16")


async def texts(device):
    return [event["text"] for event in (await device.history(""))["events"]]


@asynchronous
async def test_a_sheet_is_learned_once_and_every_file_is_kept(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        results = results_for(fill(device, 5))
        await watch.poll()
        for count in (3, 5):
            (tmp_path / "lab/today.csv").write_bytes(sheet(results[:count]))
            await watch.poll()
            assert (tmp_path / "lab/today.csv").exists(), "it might still be growing"
            await watch.poll()
        (tmp_path / "lab/notes.txt").write_text("time,PS\n03/04/2025 08:00,57\n")
        await watch.poll()
        await watch.poll()
        first, second, third = (await texts(device))[-3:]
    assert first == "lab sheet today.csv: 3 used"
    assert second == "lab sheet today.csv: 3 repeated, 2 used"
    assert "refused" in third
    assert "day_first" in third
    files = {str(path.relative_to(tmp_path / "lab")) for path in tmp_path.glob("lab/**/*.*")}
    assert files == {"done/today.csv", "done/today-2.csv", "refused/notes.txt"}


@asynchronous
async def test_a_broken_workbook_is_refused_aloud_and_an_old_sheet_floods_nothing(
    tmp_path,
):
    config = configured(tmp_path, rest=FOLDER)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/book.xlsx").write_bytes(b"PK\x03\x04")
    old = [LabResult("PS", START + 3600 * hour, 50.0) for hour in range(100)]
    (tmp_path / "lab/old.csv").write_bytes(sheet(old))
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        await watch.poll()
        await watch.poll()
        said = await texts(device)
    assert "lab sheet old.csv: 100 set aside" in said
    assert any(text.startswith("lab sheet book.xlsx: refused") for text in said)
    assert len(said) < 15


@asynchronous
async def test_neither_a_latin_1_name_nor_an_endless_line_ends_the_watch(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/long.csv").write_bytes(b"a,b" + b"c" * 200_000)
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        (tmp_path / "lab/Pr\udcfcfung.csv").write_bytes(sheet(results_for(fill(device, 2))))
        await watch.poll()
        await watch.poll()
        assert "lab sheet Pr\\udcfcfung.csv: 2 used" in await texts(device)
    assert (tmp_path / "lab/refused/long.csv").exists()


@asynchronous
async def test_a_sheet_stays_until_its_results_are_on_the_disk(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    path = tmp_path / "lab/today.csv"
    path.parent.mkdir()
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        path.write_bytes(sheet(results_for(fill(device, 5))))
        for read_only in (True, False):
            device._store.database.connection.execute(f"PRAGMA query_only = {read_only}")
            await watch.poll()
            await watch.poll()
            assert path.exists() == read_only


@asynchronous
async def test_a_workbook_is_learned_whatever_its_name_says(tmp_path):
    config = configured(tmp_path, rest=FOLDER)
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        await watch.poll()
        book, results = openpyxl.Workbook(), results_for(fill(device, 5))
        book.active.append(["Sample time", "PS"])
        for result in results[:3]:
            sampled = datetime.fromtimestamp(result.time, UTC).replace(tzinfo=None)
            book.active.append([sampled, result.value])
        book.save(file := io.BytesIO())
        (tmp_path / "lab/book.xlsx").write_bytes(file.getvalue())
        (tmp_path / "lab/text.xls").write_bytes(sheet(results[3:]))
        await watch.poll()
        await watch.poll()
        said = await texts(device)
    assert {"lab sheet book.xlsx: 3 used", "lab sheet text.xls: 2 used"} <= set(said)
    assert len(list(tmp_path.glob("lab/done/*"))) == 2


NOBODY = 65534
posix = pytest.mark.skipif(sys.platform == "win32", reason="the rights are POSIX's")


@pytest.fixture
def lab():
    """A lab folder that any account can reach, which pytest's own folders are not."""
    folder = Path(tempfile.mkdtemp())
    folder.chmod(0o777)
    yield folder
    folder.chmod(0o777)
    shutil.rmtree(folder)


class Service:
    """Polls as an ordinary account would; the store stays with the account of the tests."""

    def __init__(self, config, device, monkeypatch):
        self.device = device
        self.watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        self.folder = config.sensors["Mill1"].lab_folder.path
        labs = device.labs

        async def labs_as_the_owner(*args, **options):
            with account(0):
                return await labs(*args, **options)

        monkeypatch.setattr(device, "labs", labs_as_the_owner)
        monkeypatch.setattr(self.watch, "_record", lambda text: self.said.append(text))
        self.said = []

    async def problems(self):
        """What `check` and `status` say after a few polls."""
        with account(NOBODY):
            checked = folder_problem(self.folder)
            for _ in range(3):
                await self.watch.poll()
        return checked, " ".join(self.device.status("Mill1").problems)


@contextlib.contextmanager
def account(uid):
    before = os.geteuid()
    if os.getuid() == 0:
        os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(before)


def watched(tmp_path, folder):
    return configured(tmp_path, rest=FOLDER.replace('"lab"', f'"{folder}"'))


@posix
@pytest.mark.parametrize(
    ("part", "mode", "cause"),
    [
        ("", 0o333, "lab folder {} cannot be read"),
        ("", 0o555, "cannot be emptied"),
        ("a.csv", 0o000, "lab sheet {}/a.csv cannot be read"),
        ("", 0o1777, "chmod -t {}"),
    ],
)
@asynchronous
async def test_missing_rights_are_named_and_the_sheet_is_learned_once(
    tmp_path, lab, monkeypatch, part, mode, cause
):
    if mode == 0o1777 and os.getuid():
        pytest.skip("only root can act as two accounts")
    config = watched(tmp_path, lab)
    async with opened(config) as device:
        service = Service(config, device, monkeypatch)
        (lab / "a.csv").write_bytes(data := sheet(results_for(fill(device, 3))))
        (lab / "a.csv").chmod(0o644)
        (lab / part).chmod(mode)
        assert all(cause.format(lab) in said for said in await service.problems())
        (lab / part).chmod(0o777)
        assert await service.problems() == ("", "")
    assert service.said == ["lab sheet a.csv: 3 used"]
    assert [path.read_bytes() for path in lab.rglob("*.csv")] == [data]
    assert (lab / "done/a.csv").exists()


@posix
@asynchronous
async def test_a_sheet_that_stays_neither_blocks_others_nor_counts_again_after_a_restart(
    tmp_path, lab, monkeypatch
):
    config, said = watched(tmp_path, lab), []
    lab.chmod(0o755)
    for start in range(2):
        async with opened(config) as device:
            service = Service(config, device, monkeypatch)
            if not start:
                results = results_for(fill(device, 4))
                for name, part in (("a.csv", results[:3]), ("b.csv", results[3:])):
                    (lab / name).write_bytes(sheet(part))
                    (lab / name).chmod(0o644)
                lab.chmod(0o555)
            _, status = await service.problems()
            assert "a.csv cannot be moved" in status
            assert "b.csv cannot be moved" in status
            said += [text.split(": ")[1] for text in service.said]
    assert said == ["3 used", "1 used", "3 repeated", "1 repeated"]


@posix
@asynchronous
async def test_a_folder_is_made_at_the_start_and_missed_later(tmp_path, lab, monkeypatch):
    folder = lab / "share/results"
    config = watched(tmp_path, folder)
    async with opened(config) as device:
        service = Service(config, device, monkeypatch)
        lab.chmod(0o555)
        assert all("is missing" in said for said in await service.problems())
        lab.chmod(0o777)
        assert (folder_problem(folder), folder.exists()) == ("", False)
        assert await service.problems() == ("", "")
        folder.rmdir()
        assert "is missing" in (await service.problems())[1]
        folder.touch()
        assert all("is not a folder" in said for said in await service.problems())


@posix
@pytest.mark.parametrize("restart", [False, True])
@asynchronous
async def test_a_sheet_that_had_to_wait_does_not_undo_a_newer_one(
    tmp_path, lab, monkeypatch, restart
):
    config = watched(tmp_path, lab)

    def save(name, results, age, mode=0o644):
        (lab / name).write_bytes(sheet(results))
        (lab / name).chmod(mode)
        os.utime(lab / name, (START - age, START - age))

    async with contextlib.AsyncExitStack() as running:
        device = await running.enter_async_context(opened(config))
        service = Service(config, device, monkeypatch)
        first, second, third = results_for(fill(device, 3))
        save("first.csv", [replace(second, value=second.value + 0.2)], 300)
        save("late.csv", [replace(first, value=first.value + 0.5), second, third], 200, 0o000)
        save("newer.csv", [first], 100)
        await service.problems()
        if restart:
            await running.aclose()
            device = await running.enter_async_context(opened(config))
            service = Service(config, device, monkeypatch)
        (lab / "late.csv").chmod(0o644)
        await service.problems()
        assert service.said[-1].endswith("late.csv: 1 corrected, 1 used, 1 outdated by newer.csv")
        save("again.csv", [first, second, third], 0)
        await service.problems()
        assert service.said[-1] == "lab sheet again.csv: 3 repeated"
        save("correction.csv", [replace(first, value=first.value + 0.3)], -100)
        await service.problems()
        assert service.said[-1] == "lab sheet correction.csv: 1 corrected"


@posix
@asynchronous
async def test_done_is_as_open_as_the_folder_whatever_the_umask(tmp_path, lab):
    config, before = watched(tmp_path, lab), os.umask(0o077)
    lab.chmod(0o2770)
    try:
        async with opened(config) as device:
            watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
            (lab / "a.csv").write_bytes(sheet(results_for(fill(device, 2))))
            await watch.poll()
            await watch.poll()
    finally:
        os.umask(before)
    assert (lab / "done").stat().st_mode & 0o777 == 0o770


@pytest.mark.parametrize(("kind", "said"), [(datetime.date, "no times of day"), (None, "1 set")])
@asynchronous
async def test_a_workbooks_bare_date_is_not_midnight(tmp_path, kind, said):
    config, midnight = configured(tmp_path, rest=FOLDER), datetime(2020, 3, 13)
    async with opened(config) as device:
        watch = FolderWatch(config.sensors["Mill1"].lab_folder, "Mill1", device)
        await watch.poll()
        book = openpyxl.Workbook()
        book.active.append(["Sampled", "PS"])
        book.active.append([kind(midnight) if kind else midnight, 58.2])
        book.save(tmp_path / "lab/today.xlsx")
        await watch.poll()
        await watch.poll()
        assert said in (await texts(device))[-1]
