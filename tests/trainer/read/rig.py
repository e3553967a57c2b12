"""The parts of test files, and what was read in a form that is easy to compare."""

import io
import math
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl

from lgcn_runtime.tables.labsheet import LabStyle, read_lab_text, read_lab_workbook
from lgcn_trainer.read.workbook import sheets, text_rows

START = datetime(2025, 8, 13, 22)


def stamp(minutes, form="%Y-%m-%d %H:%M:%S"):
    return (START + timedelta(minutes=minutes)).strftime(form)


def listed(values):
    return [None if math.isnan(value) else value for value in values]


def contents(table):
    return {column.name: listed(column.values) for column in table.columns}


def times(table):
    return [table.time_text(time) for time in table.times]


def moments(count, start=START, **step):
    return [start + timedelta(**step or {"hours": 4}) * row for row in range(count)]


def seconds(times):
    return [time.replace(tzinfo=UTC).timestamp() for time in times]


def noise(count, mean=58.0, seed=0):
    return np.random.default_rng(seed).normal(mean, mean / 30, count).round(2).tolist()


def text(*rows, separator=";"):
    return "\n".join(separator.join(map(str, row)) for row in rows)


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def lab(data, target="PS", day_first=None):
    style = LabStyle(day_first, UTC)
    if isinstance(data, str):
        return read_lab_text(data.encode(), [target], style)
    return read_lab_workbook(((n, list(text_rows(f))) for n, f in sheets(data)), [target], style)
