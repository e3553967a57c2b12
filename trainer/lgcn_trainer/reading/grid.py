"""A file of any format as a grid of cells under column names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from lgcn_runtime.errors import InputError
from lgcn_runtime.sheets.delimited import SEPARATOR_NAMES, Delimited, delimit
from lgcn_runtime.sheets.encoding import to_utf8
from lgcn_runtime.sheets.layout import MAX_COLUMNS, SAMPLE_ROWS, Layout, find_layout
from lgcn_runtime.sheets.names import split_unit, tidy
from lgcn_trainer.reading.table import ReadOptions, check_size, counted
from lgcn_trainer.reading.workbook import choose_sheet, is_workbook

MAX_FILE_BYTES = 2 * 2**30
LINE = "line"  # the frame's column of line numbers; the others are "0", "1", ...
_SPARE_CELLS = 2  # read past the last column, to see rows that are too long
_RARE = 0.02  # a smaller share of short rows is damage; a greater one is the exporter's habit
_ARFF = re.compile(rb"(?:\s*%[^\n]*\n)*+\s*@relation\b", re.IGNORECASE)
_ATTRIBUTE = re.compile(r"""\s*@attribute\s+(?:'([^']*)'|"([^"]*)"|([^\s{]+))""", re.IGNORECASE)
_PACKED = (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ")


@dataclass(eq=False)
class Grid:
    """Cells are text, except where the format itself says that they are numbers."""

    frame: pl.DataFrame
    layout: Layout
    form: str  # for people: "text with commas, utf-8"
    separator: str = ","
    notes: list[str] = field(default_factory=list)

    def cells(self, column: int) -> pl.Series:
        return self.frame[str(column)]

    def leave_out(self, rows: pl.Series, why: str = "") -> None:
        """Drop the marked rows; with a reason, say so."""
        if rows.any():
            if why:
                line = self.frame[LINE].filter(rows)[0]
                self.notes.append(
                    f"Left out {counted(int(rows.sum()), 'row')} {why} (line {line})."
                )
            self.frame = self.frame.filter(~rows)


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
    """The format is told from the content, since exports often have the wrong extension."""
    data = read_bytes(path)
    if is_parquet(data):
        return parquet_grid(data)
    if is_workbook(data):
        name, frame, layout = choose_sheet(data, options.sheet)
        return Grid(frame.with_row_index(LINE, 1)[layout.start :], layout, f"sheet {name!r}")
    data, encoding = to_utf8(data, options.encoding)
    if _ARFF.match(data):
        return _arff_grid(data)
    text = delimit(data)
    sample = list(text.rows(SAMPLE_ROWS))
    layout = find_layout([cells for _, cells in sample], spaced=text.spaced)
    separators = SEPARATOR_NAMES[" " if text.spaced else text.separator]
    grid = _text_grid(text, layout, sample[layout.start][0], f"text with {separators}, {encoding}")
    guessed = not options.encoding and not encoding.startswith("utf")
    if guessed and not all(name.isascii() for name in (*layout.names, *layout.units)):
        grid.notes.append(f"Read as code page {encoding}; if names look wrong, give --encoding.")
    return grid


def _text_grid(text: Delimited, layout: Layout, first_line: int, form: str) -> Grid:
    width = len(layout.names)
    if len(text.data) > 2**24:  # a smaller file cannot come near the limit
        check_size(_estimated_lines(text.data), width)
    data = text.data
    if f'{text.separator} "'.encode() in data[: 2**16]:  # polars wants a quote to open its cell
        data = re.sub(
            re.escape(text.separator).encode() + rb' +"', f'{text.separator}"'.encode(), data
        )
    try:
        frame = _split(data, text.separator, width + _SPARE_CELLS, first_line, '"')
    except pl.exceptions.PolarsError:
        # A stray quote, as in 5" pipe. Cells then end at every separator, and long rows are seen.
        frame = _split(data, text.separator, width + _SPARE_CELLS, first_line, None)
        frame = frame.with_columns(pl.exclude(LINE).str.strip_chars('"'))
    check_size(frame.height, width)
    grid = Grid(frame, layout, form, text.separator)
    _refuse_swallowed_rows(grid, data)
    _check_row_lengths(grid, text)
    return grid


def _estimated_lines(data: bytes) -> int:
    step = len(data) // 16
    lines = sum(data.count(b"\n", start, start + 2**16) for start in range(0, 16 * step, step))
    return int(0.9 * lines * len(data) / 2**20)


def _split(data: bytes, separator: str, width: int, first: int, quote: str | None) -> pl.DataFrame:
    return pl.read_csv(
        data,
        has_header=False,
        separator=separator,
        quote_char=quote,
        skip_lines=first - 1,
        schema={str(i): pl.String for i in range(width)},
        missing_columns="insert",
        extra_columns="ignore",
        truncate_ragged_lines=True,
    ).with_row_index(LINE, first)


def _refuse_swallowed_rows(grid: Grid, data: bytes) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    if b'"' in data and grid.frame[LINE][-1] < data.count(b"\n"):
        row = r"\n" + f"[^\n{grid.separator}]*[{grid.separator}]" * (len(grid.layout.names) - 1)
        lines = grid.frame.filter(
            pl.any_horizontal(pl.exclude(LINE).str.contains(row + r"|\n\d+[-/.]\d+[-/.]\d"))
        )
        if lines.height:
            raise InputError(f"line {lines[LINE][0]}: a quote opens and takes in the next rows")


def _check_row_lengths(grid: Grid, text: Delimited) -> None:
    """In a row with too many or too few cells, values may stand under the wrong names."""
    frame, width = grid.frame, len(grid.layout.names)
    spare = [str(width + i) for i in range(_SPARE_CELLS)]
    long = frame.select(pl.any_horizontal(pl.col(spare).str.contains(r"\S").fill_null(False)))
    short = pl.zeros(frame.height, pl.Boolean, eager=True)
    open_ended = frame[str(width - 1)].is_null() & frame["0"].is_not_null()
    if width > 1 and open_ended.any():
        lines = pl.read_csv(
            text.data, has_header=False, separator="\0", quote_char=None, schema={"text": pl.String}
        )["text"]
        if len(lines) == frame[LINE][-1]:  # otherwise cells hold line breaks
            counts = lines[frame[LINE][0] - 1 :].str.count_matches(text.separator, literal=True)
            short = open_ended & counts.is_between(1, width - 2)
    grid.frame = frame.drop(spare).with_columns(short=short)
    if long.to_series().sum() > max(1, _RARE * frame.height):
        raise InputError(
            f"line {frame[LINE].filter(long.to_series())[0]} and others have more than {width} "
            "cells; if decimal commas or a stray separator cause it, export with semicolons or tabs"
        )
    grid.leave_out(long.to_series(), "with more cells than there are columns")
    if text.spaced or short.sum() <= max(1, _RARE * frame.height):
        grid.leave_out(grid.frame["short"], "with fewer cells than there are columns")
    else:
        grid.notes.append(f"{short.sum():,} rows end early; their last cells are taken as empty.")
    grid.frame = grid.frame.drop("short")


def _arff_grid(data: bytes) -> Grid:
    """Weka's ARFF, and KEEL, which adds a few header lines to it."""
    start = re.search(rb"(?im)^[ \t]*@data[ \t]*\n", data)
    if not start:
        raise InputError("has an ARFF header but no @data line")
    header = data[: start.end()].decode().split("\n")
    names = [m[1] or m[2] or m[3] for line in header if (m := _ATTRIBUTE.match(line))]
    body = re.sub(rb"(?m)^[ \t]*%.*$", b"", data[start.end() :]).replace(b"'", b'"')
    if body.lstrip().startswith(b"{"):
        raise InputError("is sparse ARFF; save it in the plain form")
    if not names or not body.strip():
        raise InputError("has no rows of numbers")
    text = Delimited(body, ",") if b"," in body[:4096] else delimit(body)
    text = Delimited(b"\n" * (len(header) - 1) + text.data, text.separator, spaced=True)
    return _text_grid(text, _named(names), len(header), "ARFF")


def _named(names: Sequence[str]) -> Layout:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} columns")
    titles = tuple(tidy(name) or f"c{i + 1}" for i, name in enumerate(names))
    return Layout(0, titles, tuple(split_unit(title)[1] for title in titles), titles)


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
