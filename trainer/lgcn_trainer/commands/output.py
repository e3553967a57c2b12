"""What the subcommands print: results on stdout, progress and remarks on stderr."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import polars as pl

from lgcn_runtime.base.text import as_cell, one_line
from lgcn_runtime.network.history import Floats
from lgcn_trainer.read.files import Table


def say(text: str) -> None:
    print(one_line(text))


def remark(text: str) -> None:
    print(one_line(text), file=sys.stderr)


def print_notes(notes: Iterable[str]) -> None:
    """Warnings go to stderr, where they are seen whatever becomes of the result."""
    for note in notes:
        if not note.startswith("Warning"):
            say(f"- {note}")


def print_warnings(notes: Iterable[str]) -> None:
    for note in notes:
        if note.startswith("Warning"):
            remark(note)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """The first column to the left, the others to the right."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        numbers = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *numbers]).rstrip())


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(_with_nulls(result), indent=2))


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def progress(task: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a single line in a log."""
    from tqdm import tqdm

    if not sys.stderr.isatty():
        remark(f"{task} ...")
    shape = "{desc} {percentage:3.0f}% {bar} {elapsed}"
    with tqdm(desc=task, total=1.0, bar_format=shape, disable=None, leave=False) as bar:
        yield lambda done, total: bar.update(min(1.0, done / max(total, 1)) - bar.n)


def as_csv(table: Table, times: Floats | None, columns: Sequence[tuple[str, Any]]) -> bytes:
    """Numbers in full, and an empty cell for none. Dated rows begin with their time."""
    named = [(name, pl.Series(values, nan_to_null=True)) for name, values in columns]
    if times is not None and table.dated:
        named.insert(0, ("time", _time_cells(table, times)))
    frame = pl.DataFrame({str(i): cells for i, (_, cells) in enumerate(named)})
    header = pl.DataFrame([[as_cell(name) for name, _ in named]], orient="row")
    # Readers skip an empty line, so a row's only cell is written as empty quotes.
    rows = frame.write_csv(include_header=False, null_value='""' if len(named) == 1 else "")
    return (header.write_csv(include_header=False) + rows).encode()


def _time_cells(table: Table, times: Floats) -> pl.Series:
    stamps = pl.Series(times * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms"))
    fraction = "%.3f" if (times % 1).any() else ""
    return stamps.dt.to_string(f"%Y-%m-%dT%H:%M:%S{fraction}{'Z' if table.zone else ''}")
