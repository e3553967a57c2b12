"""A workbook's sheets as text, read in a process of its own.

The workbook library and all that it unpacks go with that process, so the service does not grow,
and a workbook that takes too long can be stopped. Run as a module, this is that process: it takes
the file on stdin, and prints JSON.
"""

import asyncio
import contextlib
import io
import json
import sys
from datetime import date, datetime, time, timedelta
from typing import IO, Any

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.extras import require_extra

MAX_WORKBOOK_BYTES = 8 * 2**20  # with room for a logo
MAX_UNPACKED_BYTES = 16 * 2**20
MAX_CELLS = 200_000  # rows times columns, of all visible sheets
MAX_TEXT = 2 * 2**20  # characters; one long text may stand in any number of cells
_PATIENCE = 120.0  # seconds
_TOO_LARGE = "keep only recent results in it"

Sheets = list[tuple[str, list[list[str]]]]


async def read_workbook(data: bytes) -> Sheets:
    """Each visible sheet's name and rows."""
    try:
        require_extra("xlsx", "reading a workbook")
    except OperationError as error:
        raise InputError(f"{error}, or save the sheet as CSV") from None
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe
    )
    try:
        output, _ = await asyncio.wait_for(child.communicate(data), _PATIENCE)
    except TimeoutError:
        raise InputError(f"was not read within {_PATIENCE:g} s; {_TOO_LARGE}") from None
    finally:
        if child.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.wait()
    if child.returncode:
        raise OperationError(f"the workbook reader ended with status {child.returncode}")
    answer = json.loads(output)
    if isinstance(answer, str):
        raise InputError(answer)
    return [(name, rows) for name, rows in answer]


def _sheets(data: bytes) -> Sheets:
    import openpyxl

    _check_parts(data)
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    sheets: Sheets = []
    cells = letters = 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # some programs state them wrongly
        rows: list[list[str]] = []
        width = 1
        for number, line in enumerate(sheet.iter_rows()):
            values = [_value(cell) for cell in line]
            if values.count(None) == len(values):
                continue
            row = [_text(value) for value in values]
            while row and not row[-1]:
                row.pop()
            width, letters = max(width, len(row)), letters + sum(map(len, row))
            if cells + (number + 1) * width > MAX_CELLS or letters > MAX_TEXT:
                raise InputError(
                    f"is past the limit of {MAX_CELLS:,} cells or {MAX_TEXT // 2**20} MiB of text; "
                    + _TOO_LARGE
                )
            rows += [[]] * (number - len(rows)) + [row]
        cells += len(rows) * width
        sheets.append((sheet.title, [row + [""] * (width - len(row)) for row in rows]))
    return sheets


def _check_parts(data: bytes) -> None:
    import zipfile

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile gives no more of a part than its stated size.
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES // 2**20
            raise InputError(f"unpacks to more than the limit of {limit} MiB; {_TOO_LARGE}")
        for part in archive.infolist():
            with archive.open(part) as file:
                _refuse_entities(file)


def _refuse_entities(file: IO[bytes]) -> None:
    """XML may define words that expand far past its size. No spreadsheet writes such."""
    from xml.parsers import expat

    def refuse(*_: Any) -> None:
        raise InputError("holds XML with a DOCTYPE; save it again as .xlsx")

    begun: list[str] = []
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda name, _: begun.append(name)
    with contextlib.suppress(expat.ExpatError):  # pictures are parts too
        while not begun and (chunk := file.read(4096)):
            parser.Parse(chunk)


def _value(cell: Any) -> object:
    """Only its format tells a date with no time of day from midnight."""
    if isinstance(cell.value, datetime) and cell.value.time() == time() and cell.value.year > 1904:
        from openpyxl.styles.numbers import is_datetime

        if is_datetime(cell.number_format.lower()) == "date":
            return cell.value.date()
    return cell.value


def _text(value: object) -> str:
    """A cell as text that leaves no doubt."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.234 might be 1234
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime) and value.date() in (date(1900, 1, 1), date(1904, 1, 2)):
        return "24:00:00" if value.time() == time() else ""  # a time of day that reached a day
    return "" if value is None else str(value)


def _main() -> None:
    sys.modules["numpy"] = None  # type: ignore[assignment]  # openpyxl would load it for nothing
    answer: Sheets | str
    try:
        answer = _sheets(sys.stdin.buffer.read())
    except InputError as error:
        answer = str(error)
    except (ImportError, MemoryError):
        raise  # no fault of the file's
    except Exception:  # the library has no error of its own for a damaged file
        answer = (
            "is not a workbook that can be read; remove its password, or save it again as .xlsx"
        )
    json.dump(answer, sys.stdout)


if __name__ == "__main__":
    _main()
