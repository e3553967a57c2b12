"""The words and codes with which historians and laboratories mark a value as good or not."""

import re
from collections.abc import Collection

from lgcn_runtime.errors import InputError
from lgcn_runtime.sheets.names import folded, words

_GOOD = frozenset(
    {"good", "ok", "valid", "normal", "approved", "authorised", "authorized", "released", "final"}
    | {"complete", "completed", "gut", "bueno", "buena", "bon", "bonne", "bom", "boa", "buono"}
)
_BAD = frozenset(
    {"bad", "uncertain", "questionable", "invalid", "error", "err", "fail", "failed", "failure"}
    | {"fault", "timeout", "shutdown", "offline", "stale", "missing", "null", "none", "nan", "na"}
    | {"inf", "infinity", "not", "no", "rejected", "cancelled", "canceled", "void", "schlecht"}
    | {"malo", "mala", "mauvais", "ruim", "suspect", "doubtful"}
)
_ALL_CLEAR = frozenset({"error", "errors", "fault", "faults", "alarm", "alarms"})  # after "no"
_OPC_DA_GOOD = range(192, 256)
_OPC_UA_NOT_GOOD = 2**30  # status codes from here on are Uncertain or Bad


def is_status(cell: str) -> bool:
    """Whether a cell says that there is no value, as `Bad Input`, `#N/A` and `?` do."""
    parts = words(cell)
    if not parts or cell.strip().startswith("#") or parts == ["n", "a"]:
        return not re.search(r"\d", cell) or cell.strip() == "#DIV/0!"
    return is_refusal(cell) and parts != ["no"] and not re.search(r"\d", cell)


def is_verdict(cell: str) -> bool:
    return not (_GOOD | _BAD).isdisjoint(words(cell))


def is_refusal(cell: str) -> bool:
    parts = words(cell)
    return not _BAD.isdisjoint(parts) and not (parts[0] == "no" and _ALL_CLEAR & set(parts))


def good_marks(name: str, marks: Collection[str], given: Collection[str]) -> set[str]:
    """Those of a quality column's distinct `marks` that mean good; `given` settles it."""
    if given:
        wanted = {folded(mark).strip() for mark in given}
        return {mark for mark in marks if folded(mark).strip() in wanted}
    codes = {mark: code for mark in marks if (code := _code(mark)) is not None}
    spoken = [mark for mark in marks if mark and mark not in codes and not is_refusal(mark)]
    good = {mark for mark in spoken if not _GOOD.isdisjoint(words(mark))}
    values = set(codes.values())
    if any(code in _OPC_DA_GOOD for code in values):
        good |= {mark for mark, code in codes.items() if code in _OPC_DA_GOOD}
    elif folded(name).startswith("valid"):
        good |= {mark for mark, code in codes.items() if code == 1}
        good |= {mark for mark in spoken if folded(mark) in ("true", "yes")}
    elif values and all(code == 0 or abs(code) >= _OPC_UA_NOT_GOOD for code in values):
        good |= {mark for mark, code in codes.items() if code == 0}
    undecided = [*spoken, *codes]
    if good or not undecided or ("" in marks and not codes):  # or else only faults are marked
        return good
    if (
        len({folded(mark) for mark in spoken}) + len(values) == 1
    ):  # the only mark that does not say bad
        return set(undecided)
    shown = ", ".join(sorted(undecided)[:6])
    raise InputError(f"column {name!r} holds {shown}; name the ones that mean good with --good")


def _code(mark: str) -> int | None:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", mark):
        return int(mark, 16)
    whole = re.fullmatch(r"(-?[0-9]{1,10})(?:[.,]0*)?", mark)
    return int(whole[1]) if whole else None
