"""Spreadsheet workbooks: each sheet as text cells, and which sheet holds the table."""

import io
import re
import zipfile
from collections.abc import Iterator

import polars as pl

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.tables.layout import MAX_COLUMNS, Layout, find_layout, first_rows
from lgcn_runtime.tables.names import matches

MAX_UNPACKED_BYTES = 2**30
MAX_SHEET_CELLS = 50_000_000  # the workbook reader keeps every cell of a sheet's rectangle
_MINOR_SHEET = 0.1  # a sheet with a smaller share of the largest one's cells is notes or a summary
_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets(data: bytes, wanted: str | None = None) -> Iterator[tuple[str, pl.DataFrame]]:
    """The visible sheets, or the wanted one. Their columns are named "0", "1", ..."""
    import fastexcel

    try:
        _check_size(data)
        book = fastexcel.read_excel(data)
        names = book.sheet_names
        if wanted and not (names := [names[i] for i in matches(wanted, names)]):
            raise InputError(f"has no sheet {wanted!r}; {suggestion(wanted, book.sheet_names)}")
        for name in names:
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            if sheet.width > MAX_COLUMNS:
                raise InputError(f"has more than the limit of {MAX_COLUMNS} columns")
            if sheet.width and (wanted or sheet.visible == "visible"):
                numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float")
                pairs = zip(sheet.to_polars(), numbers.to_polars(), strict=True)
                yield name, pl.DataFrame({str(i): _cells(*pair) for i, pair in enumerate(pairs)})
    except (fastexcel.FastExcelError, zipfile.BadZipFile):
        raise InputError(
            "is not a workbook that can be read; unpack it, or remove its password, "
            "or save it again as .xlsx"
        ) from None


def _check_size(data: bytes) -> None:
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError("unpacks to more than the limit of 1 GiB; export it as CSV")
        for part in archive.infolist():
            if part.filename.startswith("xl/worksheets/") and not part.flag_bits & 1:
                with archive.open(part) as file:
                    extent = _EXTENT.search(file.read(4096))
                letters = reversed(extent[1]) if extent else ()
                width = sum((letter - 64) * 26**place for place, letter in enumerate(letters))
                if extent and width * int(extent[2]) > MAX_SHEET_CELLS:
                    raise InputError(
                        f"has a sheet past the limit of {MAX_SHEET_CELLS:,} cells; export it as CSV"
                    )


def _cells(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """One column as text that leaves no doubt."""
    cell, number = pl.col("text"), pl.col("number")
    # The reader's own text rounds to nine decimals; and 1.234 would leave its decimal mark open.
    exact = number.cast(pl.String).str.replace(r"\.0$", "").str.replace(r"(\.\d{3})$", "${1}0")
    # A time of day comes with the first date of the workbook's calendar.
    clock = cell.str.replace(r"^(?:1899-12-3[01]|1904-01-01) ", "")
    clock = clock.str.replace(r"^(?:1900-01-01|1904-01-02) 00:00:00$", "24:00:00")
    is_number = cell.cast(pl.Float64, strict=False).is_not_null() & number.is_not_null()
    frame = pl.DataFrame({"text": text, "number": numbers})
    return frame.select(pl.when(is_number).then(exact).otherwise(clock)).to_series()


def text_rows(frame: pl.DataFrame) -> Iterator[list[str]]:
    return map(list, frame.cast(pl.String).fill_null("").iter_rows())


def choose_sheet(data: bytes, wanted: str | None) -> tuple[str, pl.DataFrame, Layout]:
    """The sheet with the table. Where several have one, the user must choose."""
    tables, problem = [], InputError("has no rows of numbers")
    for name, frame in sheets(data, wanted):
        try:
            layout = find_layout(first_rows(enumerate(text_rows(frame), 1)))
        except InputError as error:
            problem = error
        else:
            tables.append((name, frame, layout))
    if not tables:
        raise problem
    sizes = [sum(frame[layout.line - 1 :].count().row(0)) for _, frame, layout in tables]
    tables = [t for t, size in zip(tables, sizes, strict=True) if size >= _MINOR_SHEET * max(sizes)]
    if len(tables) > 1:
        shown = ", ".join(repr(name) for name, _, _ in tables[:8])
        raise InputError(f"has tables on the sheets {shown}; choose one with --sheet")
    return tables[0]
