"""A known table, however it is written, comes back whole or is refused with the cause."""

import re
from datetime import UTC

import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.read.files import ReadOptions, read_table
from lgcn_trainer.read.lab import read_lab
from tests.trainer.read.rig import contents
from tests.trainer.read.writer import written

SEEDS = [*range(150), 2052]  # the last is UTF-16 with no mark and few Latin letters
# The one doubt that these files may leave. The option must then settle it.
OPEN_ORDER = r"may be \d+ \w+ or \d+ \w+; give --day-first or --month-first"


def settled(read, file):
    try:
        return read(ReadOptions(timezone=UTC))
    except InputError as error:
        if not re.search(OPEN_ORDER, str(error)):
            raise
    return read(ReadOptions(timezone=UTC, day_first=file.day_first))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_comes_back_as_history_and_as_a_lab_sheet(seed, tmp_path):
    file, path = written(seed), tmp_path / "export"
    path.write_bytes(file.data)
    print(*file.choices)
    table = settled(lambda options: read_table(path, options), file)
    assert table.times.tolist() == file.times
    if not file.headed:
        assert contents(table) == dict(zip(("c2", "c3", "c4"), file.columns.values(), strict=True))
        return
    assert contents(table) == file.columns
    targets = list(file.columns)[1:]
    sheet = settled(lambda options: read_lab(path, targets, table, options, []), file)
    assert {(result.target, result.time): result.value for result in sheet.results} == {
        (target, time): value
        for target in targets
        for time, value in zip(file.times, file.columns[target], strict=True)
        if value is not None
    }
