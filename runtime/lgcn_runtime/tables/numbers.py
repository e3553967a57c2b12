"""Numbers as people write them: either decimal mark, grouped thousands, a unit beside them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.names import is_unit

_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)"
    r"(?P<power>[eEdD][-+]?[0-9]{1,4})?(?P<minus>-?) {0,3}(?P<unit>[^-+0-9.,:/ ].{0,15})?"
)
_MONEY = re.compile(r"([-+]?)([$€£¥]) ?(.+)")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])(?:[0-9]{2,3}\1)*[0-9]{3}")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_LONGEST = 64  # characters; no longer cell is a number


class Spelling(NamedTuple):
    """A cell that holds a number. The two values differ only for the likes of `1,234`."""

    with_point: float  # if the file's decimal mark is a point
    with_comma: float
    mark: str  # the decimal mark that the cell proves, or ""
    unit: str

    def value(self, mark: str) -> float:
        return self.with_comma if mark == "," else self.with_point


@lru_cache(maxsize=4096)
def spelling(cell: str) -> Spelling | None:
    """None unless the cell is a finite number, alone or with a known unit."""
    if len(cell) > _LONGEST and len(cell := cell.strip()) > _LONGEST:
        return None
    text = cell if cell.isascii() else _plain(cell)
    text = text.strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if money := _MONEY.fullmatch(text):
        text = money[1] + money[3] + money[2]
    match = _NUMBER.fullmatch(text)
    if not match or (match["sign"] and match["minus"]):
        return None
    unit, digits = match["unit"] or "", match["digits"]
    if unit and not is_unit(unit):
        return None
    sign = match["sign"] or match["minus"]
    power = "e" + match["power"][1:] if match["power"] else ""
    point, comma = _digits(digits, "."), _digits(digits, ",")
    if point and comma and not power and _EITHER.fullmatch(digits):
        return Spelling(float(sign + point), float(sign + comma), "", unit)
    if point and comma:  # no mark, or one before an exponent
        mark = "," if "," in digits else "." if "." in digits else ""
    else:
        mark = "." if point else ","
    plain = comma if mark == "," else point
    if plain is None or not math.isfinite(value := float(sign + plain + power)):
        return None
    return Spelling(value, value, mark, unit)


def _plain(cell: str) -> str:
    """Full-width digits and no-break spaces as ASCII. A raised digit stays one: 10³ is not 103."""
    parts = (
        c if c in "²³¹µ" or "⁰" <= c <= "₟" else unicodedata.normalize("NFKC", c) for c in cell
    )
    return "".join(parts).translate(_SIGNS)


def _digits(digits: str, mark: str) -> str | None:
    """`digits` as Python writes them, if they are well formed with this decimal mark."""
    whole, _, fraction = digits.partition(mark)
    if fraction and not fraction.isdigit():
        return None
    if whole and not whole.isdigit():
        if not _GROUPED.fullmatch(whole):
            return None
        whole = re.sub(r"\D", "", whole)
    return f"{whole}.{fraction}"


def decimal_marks(
    columns: Sequence[Iterable[str]], separator: str, remedy: str, given: str | None = None
) -> list[str]:
    """Each column's decimal mark: what its own cells prove, or else what the other columns do."""
    if given:
        return [given] * len(columns)
    spelled = [{cell: s for cell in column if (s := spelling(cell))} for column in columns]
    proofs = [Counter(s.mark for s in column.values() if s.mark) for column in spelled]
    proven = {proof.most_common(1)[0][0] for proof in proofs if proof}
    marks = []
    for column, proof in zip(spelled, proofs, strict=True):
        doubtful = [cell for cell, s in column.items() if s.with_point != s.with_comma]
        if proof:
            marks.append(proof.most_common(1)[0][0])
        elif not doubtful:
            marks.append("," if proven == {","} else ".")
        elif mark := _usual_mark(doubtful, len(column), proven, separator):
            marks.append(mark)
        else:
            either = column[doubtful[0]]
            low, high = sorted((either.with_point, either.with_comma), key=abs)
            raise InputError(f"{doubtful[0].strip()!r} may be {low:g} or {high:g}; {remedy}")
    return marks


def _usual_mark(doubtful: list[str], numbers: int, proven: set[str], separator: str) -> str:
    """The mark of a column whose only marked cells are the likes of `1,234`, or ""."""
    written = "," if "," in doubtful[0] else "."
    if len(proven) == 1:
        return next(iter(proven))
    if written == ",":
        return "," if separator == ";" and not proven else ""
    # Where commas may be decimal marks, 987 beside 1.012 is what grouped thousands look like.
    grouped = len(doubtful) < numbers and (separator == ";" or bool(proven))
    return "" if grouped else "."
