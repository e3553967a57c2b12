"""Finding a text table's separator, and splitting its first rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.layout import MAX_COLUMNS, SAMPLE_ROWS, Kind, Row, kind_of

SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_LINE_BYTES = 2**21
_SEARCHED_BYTES = 2**26  # for the first lines that are not empty
_VOTING_LINES, _VOTING_BYTES = 40, 2**18
_DECLARED = re.compile(rb'"?sep=([\t;|,])"?[\t;,]*\n', re.IGNORECASE)
_FORCED_TEXT = re.compile(rb'(?<![^\n\t;,])=(?="[^"\n]*"(?![^\n\t;,]))')  # ="007", for Excel
_FILLED_LINE = re.compile(rb'(?m)^(?:[ \t;,|]|"")*+[^\n]{1,%d}' % _VOTING_BYTES)
_WIDE_GAP = re.compile(r"(?<=[^ ,]) {2,}(?=[^ ,])")
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_CELL = re.compile(r'(?<![^\n\t;|, ])"(?:[^"]|""){0,1000}"')


@dataclass(frozen=True)
class Delimited:
    """UTF-8 text in which one character separates the cells. Lines keep their numbers."""

    data: bytes
    separator: str
    spaced: bool = False  # runs of spaces were turned into the separator

    def rows(self) -> Iterator[Row]:
        """The rows, split only as they are asked for."""
        reader = csv.reader(self._lines(), delimiter=self.separator, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if len(cells) > MAX_COLUMNS:
                    raise InputError(f"has more than the limit of {MAX_COLUMNS} columns")
                yield line, cells
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(f"line {line}: a cell is too long, or a quote never closes") from None

    def _lines(self) -> Iterator[str]:
        file = io.BytesIO(self.data)
        while line := file.readline(_LINE_BYTES + 1):
            if len(line) > _LINE_BYTES:
                raise InputError(f"has a line longer than the limit of {_LINE_BYTES // 2**20} MiB")
            yield line.decode()


def _first_lines(data: bytes) -> list[str]:
    """The first lines that hold more than separators, each with all its quoted line breaks."""
    lines: list[bytes] = []
    size = 0
    for found in _FILLED_LINE.finditer(data, 0, _SEARCHED_BYTES):
        size += len(found[0])
        if (lines and size > _VOTING_BYTES) or len(lines) == 2 * SAMPLE_ROWS:
            break
        lines.append(found[0])
    text = b"\n".join(lines).decode(errors="ignore")
    return _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), text).split("\n")[:SAMPLE_ROWS]


def delimit(data: bytes) -> Delimited:
    """Find the separator of UTF-8 text: the one that leaves the most as numbers and dates."""
    if b'="' in data[:_VOTING_BYTES]:
        data = _FORCED_TEXT.sub(b"", data)
    if declared := _DECLARED.match(data):
        return Delimited(data[declared.end() - 1 :], declared[1].decode())
    head = _first_lines(data)
    lines = [line for line in head if line.strip()]
    if not lines:
        raise InputError("is empty")
    if re.match(r"\s*(?:<(?:\?xml|!doctype|html|table)|[\[{]\s*[\[{\"])", lines[0], re.IGNORECASE):
        raise InputError("is XML, HTML or JSON, not a table; export it as CSV")
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    lines = ([line for line in lines if not line.startswith("#")] or lines)[-_VOTING_LINES:]
    lines = [line[:2000] for line in lines]
    bare = [_QUOTED.sub("q", line).strip(" ") for line in lines]
    found = [s for s in SEPARATOR_NAMES if 3 * sum(s in line for line in bare) > len(bare)]
    # Beside tabs or semicolons, or under names with commas between them, a space is part of a cell.
    listed = any(
        re.search(r"[^\W\d],", line) and line.count(",") == bare[-1].count(",") for line in head
    )
    if len(found) > 1 and (found[0] != "," or listed):
        found = [separator for separator in found if separator != " "]
    if " " in found and all(len(_WIDE_GAP.findall(line)) > 1 for line in bare):
        found.sort(key=lambda separator: separator != " ")  # columns in print win a tie
    separator = max(found, key=lambda s: _value_letters(lines, s), default=",")
    return _spaced(data, head) if separator == " " else Delimited(data, separator)


def _value_letters(lines: list[str], separator: str) -> int:
    rows = (next(csv.reader([line], delimiter=separator)) for line in lines)
    cells = (cell for row in rows for cell in row)
    values = (cell for cell in cells if kind_of(cell) not in (Kind.TEXT, Kind.EMPTY))
    return sum(sum(map(str.isdigit, cell)) for cell in values)


def _spaced(data: bytes, head: list[str]) -> Delimited:
    """Columns in print: wide gaps alone divide them if single spaces are in names and dates."""
    lines = [line.strip() for line in head if line.strip()]
    wide = [re.split(r"\s{2,}|\t", line) for line in lines]
    width, count = Counter(map(len, wide)).most_common(1)[0]
    glued = any(kind_of(cell) is Kind.TEXT and re.search(r"\d [-\d]", cell) for cell in wide[-1])
    gap = rb"[ \t]{2,}|\t" if width > 1 and count > 0.8 * len(lines) and not glued else rb"[ \t]+"
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data)
    if b'"' not in data:
        return Delimited(re.sub(gap, b"\t", data), "\t", spaced=True)
    tabbed = re.sub(rb'("[^"\n]*")|' + gap, lambda match: match[1] or b"\t", data)
    return Delimited(tabbed, "\t", spaced=True)
