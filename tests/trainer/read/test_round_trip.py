"""A known table, however it is written, comes back whole or is refused with the cause."""

import re
from dataclasses import replace

import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.read.files import ReadOptions, read_table
from lgcn_trainer.read.lab import read_lab
from tests.trainer.read.rig import contents
from tests.trainer.read.writer import written

SEEDS = range(200)
# The doubts that these files may leave. The option that the message names must then settle it.
OPEN_ORDER = r"may be \d+ \w+ or \d+ \w+; give --day-first or --month-first"
OPEN_PAGE = "may be Chinese or Korean"


def settled(read, file):
    options = ReadOptions(timezone=file.zone)
    while True:
        try:
            return read(options)
        except InputError as error:
            if re.search(OPEN_ORDER, str(error)) and options.day_first is None:
                options = replace(options, day_first=file.day_first)
            elif OPEN_PAGE in str(error) and not options.encoding:
                options = replace(options, encoding=file.encoding)
            else:
                raise


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_comes_back_as_history_and_as_a_lab_sheet(seed, tmp_path):
    file, path = written(seed), tmp_path / "export"
    path.write_bytes(file.data)
    print(*file.choices)
    table = settled(lambda options: read_table(path, options), file)
    assert table.times.tolist() == file.times
    if not file.headed:
        assert list(contents(table).values()) == list(file.columns.values())
        return
    assert contents(table) == file.columns
    targets = list(file.columns)[1:]
    sheet = settled(lambda options: read_lab(path, targets, table, options, []), file)
    found = {(result.target, result.time): result.value for result in sheet.results}
    truth = {
        (target, time): value
        for target in targets
        for time, value in zip(file.times, file.columns[target], strict=True)
        if value is not None
    }
    assert found.items() <= truth.items()
    # Only a time in the repeated hour may be left out, and its line is then named.
    lost = truth.keys() - found.keys()
    assert {time for _, time in lost} <= file.twice
    assert sum("came twice" in problem for problem in sheet.problems) >= len(lost)
