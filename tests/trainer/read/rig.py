"""Times for test files, and what was read in a form that is easy to compare."""

import math
from datetime import datetime, timedelta

START = datetime(2025, 8, 13, 22)


def stamp(minutes, form="%Y-%m-%d %H:%M:%S"):
    return (START + timedelta(minutes=minutes)).strftime(form)


def listed(values):
    return [None if math.isnan(value) else value for value in values]


def contents(table):
    return {column.name: listed(column.values) for column in table.columns}


def times(table):
    return [table.time_text(time) for time in table.times]
