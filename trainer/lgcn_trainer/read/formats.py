"""Tells a file's format from its content, since exports often have the wrong extension."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.arff import as_arff
from lgcn_runtime.tables.delimited import SEPARATOR_NAMES, delimit
from lgcn_runtime.tables.encoding import to_utf8
from lgcn_runtime.tables.layout import MAX_COLUMNS, SAMPLE_ROWS, Layout, find_layout, first_rows
from lgcn_runtime.tables.names import split_unit, tidy
from lgcn_trainer.read.grid import LINE, Grid
from lgcn_trainer.read.table import ReadOptions, check_size
from lgcn_trainer.read.textfile import quick_columns, text_grid
from lgcn_trainer.read.workbook import choose_sheet, is_workbook

MAX_FILE_BYTES = 2 * 2**30
_PACKED = (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ")


def read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("is a folder; name the files in it")
    limit = f"is past the limit of {MAX_FILE_BYTES // 2**30} GiB a file; export it in parts"
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(limit)
    with path.open("rb") as file:
        data = file.read() if path.is_file() else file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(limit)
    if data.startswith(_PACKED):
        raise InputError("is compressed; unpack it first")
    return data


def load_grid(path: Path, options: ReadOptions) -> Grid:
    data = read_bytes(path)
    if is_parquet(data):
        return parquet_grid(data)
    if is_workbook(data):
        name, frame, layout = choose_sheet(data, options.sheet)
        return Grid(frame.with_row_index(LINE, 1)[layout.line - 1 :], layout, f"sheet {name!r}")
    data, encoding = to_utf8(data, options.encoding)
    if arff := as_arff(data):
        return text_grid(arff.text, _named(arff.names), arff.line, "ARFF", {})
    text = delimit(data)
    sample = first_rows(text.rows())
    layout = find_layout(sample, spaced=text.spaced)
    separators = SEPARATOR_NAMES[" " if text.spaced else text.separator]
    body = [cells for line, cells in sample if line >= layout.line]
    quick = quick_columns(text, layout, body, options.decimal) if len(sample) >= SAMPLE_ROWS else {}
    form = f"text with {separators}, {encoding}"
    grid = text_grid(text, layout, layout.line, form, quick)
    if not options.encoding and not encoding.startswith("utf"):
        grid.notes.append(f"Read as code page {encoding}; if names look wrong, give --encoding.")
    return grid


def _named(names: Sequence[str]) -> Layout:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} columns")
    titles = tuple(tidy(name) or f"c{i + 1}" for i, name in enumerate(names))
    return Layout(1, titles, tuple(split_unit(title)[1] for title in titles), titles)


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:4096])


def parquet_grid(data: bytes) -> Grid:
    try:
        scan = pl.scan_parquet(data)
        schema = scan.collect_schema()
        layout = _named(schema.names())
        check_size(scan.select(pl.len()).collect().item(), len(schema))
        cells = (_as_cells(pl.nth(i), kind).alias(str(i)) for i, kind in enumerate(schema.dtypes()))
        frame = scan.select(cells).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError("is a damaged Parquet file; export it again") from None
    return Grid(frame.with_row_index(LINE, 1), layout, "Parquet")


def _as_cells(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if kind.is_numeric() or kind == pl.Boolean:
        return column.cast(pl.Float64).fill_nan(None)
    if isinstance(kind, pl.Datetime):
        return column.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + ("%:z" if kind.time_zone else ""))
    if isinstance(kind, pl.Duration):
        return column.dt.total_microseconds() / 1e6
    if kind.is_nested() or kind == pl.Binary:
        return pl.when(column.is_not_null()).then(pl.lit("(not a plain value)"))
    return column.cast(pl.String)
