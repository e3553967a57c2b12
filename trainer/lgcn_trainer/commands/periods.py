"""`--running`, `--exclude` and `--train-until`: from the user's words to rows of the data set."""

import argparse
import math
import re
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta

import numpy as np

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.running import RunningCondition
from lgcn_trainer.base.dataset import Dataset, Mask
from lgcn_trainer.read.align import aligned
from lgcn_trainer.read.selection import Selection
from lgcn_trainer.read.table import Table

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_CONDITION = re.compile(
    rf"(?:(?P<low>{_NUMBER})\s*(?P<from><=?))?(?P<name>.*?[^<>=!])(?P<sign>[<>]=?|==?)\s*"
    rf"(?P<limit>{_NUMBER})"
)


def with_periods(selection: Selection, args: argparse.Namespace) -> Selection:
    """With the stops and the excluded rows marked, where the user has stated them."""
    table, data = selection.table, selection.dataset
    if args.exclude:
        periods = [_period(text, table, data.times, len(data.inputs)) for text in args.exclude]
        data = replace(data, excluded=np.logical_or.reduce(periods))
    if args.running is not None and args.running.strip().lower() == "always":
        data = replace(data, stopped=np.zeros(len(data.inputs), bool))
    elif args.running is not None:
        stated = parse_running(args.running)
        try:
            column = table.column(stated.name)
        except InputError as error:
            raise InputError(f"--running: {error}") from None
        if column.name in data.target_names:
            raise InputError(f"--running needs a tag that the device reads, not {column.name!r}")
        running = replace(stated, name=column.name)
        signal = aligned(table, [column], args.max_gap, [])[:, 0]
        if table.times is not None and data.times is not None and len(signal) > len(data.times):
            signal = signal[table.times.searchsorted(data.times, "right") - 1]
        data = replace(data, running=running, signal=signal, stopped=~running.holds(signal))
    return replace(selection, dataset=data)


def training_rows(table: Table, args: argparse.Namespace) -> Mask:
    """The rows of the table that have a say in which columns are candidates."""
    rows = np.ones(len(table), bool)
    for text in args.exclude:
        rows &= ~_period(text, table, table.times, len(table))
    # Without a lab sheet a backtest counts complete rows, so every input must last to the end.
    if args.lab and getattr(args, "train_rows", None):
        rows[args.train_rows :] = False
    elif args.lab and getattr(args, "train_until", None) and table.dated:
        assert table.times is not None
        rows &= table.times < _moment(args.train_until, table, "--train-until")
    return rows


def parse_running(text: str) -> RunningCondition:
    """`feed > 20`, `20 < feed <= 90`, or `state = 1` for a whole number."""
    found = _CONDITION.fullmatch(text.strip()) if len(text) < 1000 else None
    if found and (found["sign"][0] == "<" or not found["low"]):
        name, sign = found["name"].strip(), found["sign"]
        limit = float(found["limit"].replace(",", "."))
        above, below = -math.inf, math.inf
        if found["low"]:
            above = _strict(float(found["low"].replace(",", ".")), found["from"], -1)
        if sign[0] == ">":
            above = _strict(limit, sign, -1)
        elif sign[0] == "<":
            below = _strict(limit, sign, 1)
        elif limit.is_integer():
            above, below = limit - 0.5, limit + 0.5
        if above < below and (math.isfinite(above) or math.isfinite(below)):
            return RunningCondition(name, above, below)
    raise InputError(
        f"--running {text!r} is not a condition that can hold; write it in quotes, like "
        '"feed > 20", "20 < feed < 90" or "state = 1", or give always'
    )


def _strict(limit: float, sign: str, outwards: int) -> float:
    """A device's limits are strict, so one that includes its number moves just past it."""
    return float(f"{limit + outwards * 1e-6 * (abs(limit) or 1):.9g}") if "=" in sign else limit


def rows_until(text: str, table: Table, data: Dataset) -> int:
    """The number of rows before the time of `--train-until`."""
    if not table.dated or data.times is None:
        raise InputError("--train-until needs data with dates; give --train-rows")
    rows = int(data.times.searchsorted(_moment(text, table, "--train-until")))
    if not 0 < rows < len(data.times):
        raise InputError(f"--train-until {text} must leave rows on both sides; {_span(table)}")
    return rows


def _period(text: str, table: Table, times: Floats | None, count: int) -> Mask:
    """FROM..TO, both included, as times or for data with no dates as row numbers."""
    start, dots, end = (part.strip() for part in text.partition(".."))
    if not dots or not (start or end):
        raise InputError(f"--exclude {text!r} is not a period; write FROM..TO, FROM.. or ..TO")
    if table.dated and times is not None:
        places, span = times, _span(table)
        first = _moment(start, table, "--exclude") if start else -math.inf
        last = _moment(end, table, "--exclude", day_end=True) if end else math.inf
    elif all(re.fullmatch(r"\d{0,12}", part) for part in (start, end)):
        places, span = np.arange(1.0, count + 1), f"there are {count:,} rows"
        first, last = float(start or "-inf"), float(end or "inf")
    else:
        raise InputError(f"--exclude {text}: the data have no dates; give rows, as in 100..250")
    if first > last:
        raise InputError(f"--exclude {text} ends before it begins")
    if last < places[0] or first > places[-1]:
        raise InputError(f"--exclude {text} lies outside the data; {span}")
    return (places >= first) & (places <= last)


def _moment(text: str, table: Table, option: str, *, day_end: bool = False) -> float:
    """A time with no zone is on the data's clock. A date alone is its first moment, or its last."""
    try:
        moment = datetime.fromisoformat(text.strip())
        if day_end and len(text) <= len(date.min.isoformat()) and moment.time() == time.min:
            moment += timedelta(days=1, microseconds=-1000)
    except (ValueError, OverflowError):
        raise InputError(
            f"{option}: {text!r} is not a time; write it like 2026-01-31 or 2026-01-31T14:00"
        ) from None
    if moment.tzinfo and not table.zone:
        raise InputError(f"{option}: {text} has a zone and the data have none; give --timezone")
    return moment.replace(tzinfo=moment.tzinfo or table.zone or UTC).timestamp()


def _span(table: Table) -> str:
    assert table.times is not None
    return "the data run from " + " to ".join(map(table.time_text, table.times[[0, -1]]))
