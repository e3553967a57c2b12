"""Splits the body of a text table with polars, and checks that every row fits the columns."""

import csv
import io
import re
from collections.abc import Collection, Sequence

import polars as pl

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.delimited import Delimited
from lgcn_runtime.tables.layout import Layout
from lgcn_runtime.tables.names import TIME_WORDS, mentions
from lgcn_runtime.tables.numbers import spelling
from lgcn_trainer.read.grid import LINE, Grid
from lgcn_trainer.read.table import MAX_CELLS, check_size

_SPARE_CELLS = 2  # read past the last column, to see rows that are too long
_RARE = 0.02  # a smaller share of odd rows is damage; a greater one is the exporter's habit
_PLAIN_SHARE = 0.9  # with fewer plain numbers, too many rows would have to be split again
_PLAIN = re.compile(r"-?\d+(?:([.,])\d+)?(?:[eE][-+]?\d+)?")
_PROOF_CELLS = 20  # of each column


def quick_columns(
    text: Delimited, layout: Layout, rows: Sequence[Sequence[str]], given: str | None
) -> dict[int, str]:
    """The columns that can be read straight into numbers, with their one decimal mark.

    That takes half the time of reading text first. The first column stays text, for its labels.
    """
    columns, proven = {}, set()
    for index, name in enumerate(layout.names):
        cells = [row[index] for row in rows if index < len(row)]
        marks = [match[1] for cell in cells if (match := _PLAIN.fullmatch(cell))]
        proven |= {n.mark for cell in cells[:_PROOF_CELLS] if (n := spelling(cell)) and n.mark}
        if index and len(marks) > _PLAIN_SHARE * len(rows) and not mentions(name, TIME_WORDS):
            columns[index] = set(marks) - {None}
    mark = given or ("," if proven == {","} else ".")
    if not given and proven != {mark} and (proven or text.separator != ","):
        return {}
    # Beside decimal commas, polars would take the likes of 1.234 for a little over one.
    if mark == "," and (text.separator == "," or re.search(rb"\.\d\d\d(?!\d)", text.data)):
        return {}
    return {index: mark for index, marks in columns.items() if marks == {mark}}


def text_grid(
    text: Delimited, layout: Layout, first: int, form: str, quick: dict[int, str]
) -> Grid:
    """The rows from line `first` on."""
    width, separator = len(layout.names), text.separator
    if len(text.data) > MAX_CELLS or width > 100:  # where counting lines is worth its time
        check_size(text.data.count(b"\n") - first, width)
    if f'{separator} "'.encode() in text.data[: 2**16]:  # polars wants a quote to open its cell
        opened = re.sub(
            re.escape(separator).encode() + rb' +"', f'{separator}"'.encode(), text.data
        )
        text = Delimited(opened, separator, text.spaced)
    grid = Grid(pl.DataFrame(), layout, form, separator, mark=next(iter(quick.values()), "."))
    if not quick or not _split_quickly(grid, text, first, quick):
        try:
            grid.frame = _split(text.data, grid, first)
        except pl.exceptions.PolarsError:
            grid.frame = _split(_requoted(text), grid, first)
        _refuse_swallowed_rows(grid, text.data)
    check_size(grid.frame.height, width)
    _check_row_lengths(grid, text)
    return grid


def _split(data: bytes, grid: Grid, first: int, numbers: Collection[int] = ()) -> pl.DataFrame:
    width = len(grid.layout.names) + _SPARE_CELLS
    return pl.read_csv(
        data,
        has_header=False,
        separator=grid.separator,
        skip_lines=first - 1,
        schema={str(i): pl.Float64 if i in numbers else pl.String for i in range(width)},
        decimal_comma=bool(numbers) and grid.mark == ",",
        ignore_errors=bool(numbers),
        missing_columns="insert",
        extra_columns="ignore",
        truncate_ragged_lines=True,
    ).with_row_index(LINE, first)


def _requoted(text: Delimited) -> bytes:
    """With a stray quote, as in 5" pipe, polars loses its place. Python's reader does not."""
    mended = io.StringIO()
    writer = csv.writer(mended, delimiter=text.separator, lineterminator="\n")
    writer.writerows(cells for _, cells in text.rows())
    return mended.getvalue().encode()


def _lines(data: bytes) -> pl.Series:
    schema = {"text": pl.String}
    return pl.read_csv(data, has_header=False, separator="\0", quote_char=None, schema=schema)[
        "text"
    ]


def _split_quickly(grid: Grid, text: Delimited, first: int, quick: Collection[int]) -> bool:
    """Read numbers as such, and only the rows where that fails once more as text."""
    lines = _lines(text.data) if b'"' in text.data else None
    if lines is not None and (lines[first - 1 :].str.count_matches('"', literal=True) % 2).sum():
        return False  # a cell runs over several lines, or a quote is astray
    names = [str(index) for index in quick]
    try:
        frame = _split(text.data, grid, first, quick)
        failed = frame.select(pl.any_horizontal(pl.col(names).is_null())).to_series().arg_true()
        if len(failed):
            lines = _lines(text.data) if lines is None else lines
            again = lines.gather(failed + (first - 1)).fill_null("").str.join("\n").item() + "\n"
            cells = _split(again.encode(), grid, 1).select(names)
            grid.originals = cells.with_columns(frame[LINE].gather(failed))
            frame = frame.with_columns(
                frame[name].scatter(
                    failed.filter(cells[name].is_not_null() & frame[name].gather(failed).is_null()),
                    float("nan"),
                )
                for name in names
            )
    except pl.exceptions.PolarsError:
        grid.originals = None
        return False
    grid.frame = frame
    return True


def _refuse_swallowed_rows(grid: Grid, data: bytes) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    if b'"' in data and grid.frame.height and grid.frame[LINE][-1] < data.count(b"\n"):
        cell = f"[^\n{grid.separator}]*[{grid.separator}]"
        row = rf"\n(?:(?:{cell}){{{max(2, len(grid.layout.names) - 1)}}}|\d+[-/.]\d+[-/.]\d)"
        lines = grid.frame.filter(pl.any_horizontal(pl.exclude(LINE).str.contains(row)))[LINE]
        if len(lines):
            raise InputError(f"line {lines[0]}: a quote opens and takes in the next rows")


def _check_row_lengths(grid: Grid, text: Delimited) -> None:
    """In a row with too many or too few cells, values may stand under the wrong names."""
    frame, width = grid.frame, len(grid.layout.names)
    spare = [str(width + i) for i in range(_SPARE_CELLS)]
    long = short = pl.zeros(frame.height, pl.Boolean, eager=True)
    for name in spare:
        if frame[name].null_count() < frame.height:
            long = long | frame[name].str.contains(r"\S").fill_null(False)
    open_ended = frame[str(width - 1)].is_null() & frame["0"].is_not_null()
    if width > 1 and open_ended.any():
        lines = _lines(text.data)
        if len(lines) == frame[LINE][-1]:  # otherwise cells hold line breaks
            counts = lines[frame[LINE][0] - 1 :].str.count_matches(text.separator, literal=True)
            short = open_ended & counts.is_between(1, width - 2)
    rare = max(1, _RARE * frame.height)
    if long.sum() > rare or (long.any() and long.all()):
        raise InputError(
            f"line {frame[LINE].filter(long)[0]} and others have more than {width} cells; if "
            "decimal commas or a stray separator cause it, export with semicolons or tabs; if the "
            "header leaves out the first column, as R's does, add a name for it"
        )
    grid.frame = frame.drop(spare)
    grid.leave_out(long, "with more cells than there are columns")
    if text.spaced or short.sum() <= rare:
        grid.leave_out(short.filter(~long), "with fewer cells than there are columns")
    else:
        grid.notes.append(f"{short.sum():,} rows end early; their last cells are taken as empty.")
