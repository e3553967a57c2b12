"""What a file of any shape becomes: columns that share their times."""

from dataclasses import dataclass, field

from lgcn_runtime.tables.cells import Times
from lgcn_runtime.tables.numbers import spelling
from lgcn_runtime.tables.quality import is_status
from lgcn_trainer.read.grid import Grid
from lgcn_trainer.read.table import Column


@dataclass(eq=False)
class Series:
    """Columns that share their rows, in the file's order."""

    times: Times | None
    columns: list[Column]


@dataclass(eq=False)
class Shaped:
    form: str
    series: list[Series]
    text_columns: list[str] = field(default_factory=list)


def is_numeric(grid: Grid, index: int) -> bool:
    sample = grid.sample(index)
    words = [cell for cell in sample if not spelling(cell)]
    numbers = len(sample) - len(words)
    return numbers > 0 and 2 * numbers >= sum(not is_status(cell) for cell in words)
