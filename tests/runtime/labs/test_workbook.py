import io
import subprocess
import sys
import zipfile
from datetime import UTC, date, datetime, time, timedelta

import openpyxl
import pytest

from lgcn_runtime.base import extras
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.labs import workbook
from lgcn_runtime.labs.workbook import read_workbook
from lgcn_runtime.tables.labsheet import LabStyle, read_lab_workbook
from lgcn_trainer.read.workbook import sheets, text_rows
from tests.runtime.field.rig import asynchronous

SAMPLED = datetime(2025, 8, 13, 22, 30)


def saved(*rows, far=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Filled in by the night shift"])
    for name, state in (("Results", "visible"), ("Old", "hidden")):
        sheet = book.create_sheet(name)
        sheet.sheet_state = state
        for row in rows:
            sheet.append(row)
        if far:
            sheet[far] = 1
    book.save(file)
    return file.getvalue()


def with_part(text):
    with zipfile.ZipFile(file := io.BytesIO(saved()), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", text)
    return file.getvalue()


@asynchronous
async def test_the_device_reads_what_the_trainer_reads():
    data = saved(
        [],
        [None, "Date", "Time", "Sizing", None, "Valid"],
        [None, None, None, "PS", "P80", None],
        [None, date(2025, 8, 13), time(22, 30), 58.125, 75, True],
        [None, None, timedelta(hours=23, minutes=30), "57,5", 74, True],
        [None, None, timedelta(hours=24), 1.5e-12, 74, True],
        [None, 45883, 0.0625, 59, 76, True],
        [None, "14.08.2025", "02:30", 12, 76, False],
    )
    trainers = [(name, list(text_rows(frame))) for name, frame in sheets(data)]
    for found in (await read_workbook(data), trainers):
        sheet = read_lab_workbook(found, ["PS"], LabStyle(None, UTC))
        first = SAMPLED.replace(tzinfo=UTC).timestamp()
        results = [((result.time - first) / 3600, result.value) for result in sheet.results]
        assert results == [(0, 58.125), (1, 57.5), (1.5, 1.5e-12), (3, 59)]
        assert sheet.problems == ["line 8: the result is marked 'false'"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: saved()[:900], "not a workbook that can be read"),
        (lambda: with_part(" " * 2**24), "unpacks to more than the limit of 16 MiB"),
        (lambda: with_part('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'), "DOCTYPE"),
        (lambda: saved(["time", "PS"], far="ZZ9000"), "limit of 200,000 cells"),
    ],
)
@asynchronous
async def test_a_damaged_or_oversized_workbook_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        await read_workbook(make())


@asynchronous
async def test_a_reader_that_takes_too_long_is_stopped(monkeypatch):
    monkeypatch.setattr(workbook, "_PATIENCE", 0)
    with pytest.raises(InputError, match="was not read within"):
        await read_workbook(saved())


@asynchronous
async def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None)
    with pytest.raises(InputError, match=r"lightgcnet\[xlsx\].*as CSV"):
        await read_workbook(saved())


def test_the_service_never_loads_the_workbook_library():
    program = (
        "import asyncio, sys; from lgcn_runtime.labs.folder import read_workbook;"
        "print(len(asyncio.run(read_workbook(sys.stdin.buffer.read()))), 'openpyxl' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", program], input=saved(["time", "PS"]))
    assert output.split() == [b"2", b"False"]
