import numpy as np
import pytest

from lgcn_trainer.read.files import ReadOptions, read_table
from tests.trainer.read.rig import lab, seconds


@pytest.fixture
def read(tmp_path):
    """Reads texts as the files of one command."""

    def read(*texts, **options):
        paths = [tmp_path / f"file{index}.csv" for index in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_table(paths, ReadOptions(**options))

    return read


@pytest.fixture
def both(read):
    """Checks that PS has these times and values, as history and as a lab sheet."""

    def both(data, times, values, name="PS"):
        table, sheet = read(data), lab(data, "PS" if name.startswith("c") else name)
        column = table.column(name).values
        known = ~np.isnan(column)
        assert (table.times[known].tolist(), column[known].tolist()) == (seconds(times), values)
        results = sorted((result.time, result.value) for result in sheet.results)
        assert results == list(zip(seconds(times), values, strict=True))
        return table, sheet

    return both
