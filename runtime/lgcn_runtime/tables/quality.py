"""The words and codes with which historians and laboratories mark a value as good or not."""

import re
from collections.abc import Collection

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.names import LOST, QUALITY_WORDS, folded, is_called, mentions, words

# A LIMS keeps the sign of <0.5 in a column of its own.
LIMIT_SIGNS = frozenset({"<", ">", "<=", ">=", "≤", "≥"})
_GOOD = frozenset(
    {"good", "ok", "valid", "normal", "approved", "authorised", "authorized", "released", "final"}
    | {"complete", "completed", "gut", "bueno", "buena", "bon", "bonne", "bom", "boa", "buono"}
)
_BAD = frozenset(
    {"bad", "uncertain", "questionable", "invalid", "error", "err", "fail", "failed", "failure"}
    | {"fault", "timeout", "shutdown", "offline", "stale", "missing", "null", "none", "nan", "na"}
    | {
        "inf",
        "infinity",
        "unavailable",
        "not",
        "no",
        "rejected",
        "cancelled",
        "canceled",
        "void",
        "schlecht",
    }
    | {"malo", "mala", "mauvais", "ruim", "suspect", "doubtful", "ungultig", "abgelehnt"}
    | {"storniert", "verworfen", "rechazado", "rechazada", "anulado", "anulada", "cancelado"}
    | {"invalido", "invalide", "rejete", "annule", "rejeitado", "annullato", "afgekeurd"}
)
_ALL_CLEAR = frozenset({"error", "errors", "fault", "faults", "alarm", "alarms"})  # after "no"
_TRUE_IS_GOOD = frozenset({"good", "isgood", "valid", "isvalid", "validity"})
_TRUE_IS_BAD = frozenset({"questionable", "isquestionable", "invalid", "rejected", "cancelled"})
_CODED = frozenset({"dataintegrity", "confidence"})  # Ignition's and PHD's names for a quality
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "1", "wahr", "ja", "vrai", "oui", "verdadero"), True),
    **dict.fromkeys(("false", "no", "n", "0", "falsch", "nein", "faux", "non", "falso"), False),
}
_NO_NUMBER = re.compile(r"#DIV/0!|#-\d+|-?1[.,]#[A-Z]+\d*")  # the last is how Windows prints NaN
_LEGIBLE = range(5, 14)  # letters, of a word that has lost one
_OPC_DA_GOOD = range(192, 256)
_WINCC_GOOD = range(128, 256)
_FULL_CONFIDENCE = 100
_OPC_UA_NOT_GOOD = 2**30  # status codes from here on are Uncertain or Bad


def is_status(cell: str) -> bool:
    """Whether a cell says that there is no value, as `Bad Input`, `#N/A` and `?` do."""
    if _NO_NUMBER.fullmatch(cell.strip()):
        return True
    parts = words(cell)
    if not parts or cell.strip().startswith("#") or parts == ["n", "a"]:
        return not re.search(r"\d", cell)
    return is_refusal(cell) and parts != ["no"] and not re.search(r"\d", cell)


def is_verdict(cell: str) -> bool:
    return not (_GOOD | _BAD).isdisjoint(words(cell))


def is_refusal(cell: str) -> bool:
    if LOST in cell:
        damaged = (re.escape(word).replace(LOST, ".?") for word in cell.casefold().split())
        if any(
            re.fullmatch(word, bad) for word in damaged if len(word) in _LEGIBLE for bad in _BAD
        ):
            return True
    parts = words(cell)
    return not _BAD.isdisjoint(parts) and not (parts[0] == "no" and _ALL_CLEAR & set(parts))


def is_quality_name(name: str) -> bool:
    return mentions(name, QUALITY_WORDS) or is_called(name, _TRUE_IS_GOOD | _TRUE_IS_BAD | _CODED)


def refusals(name: str, marks: Collection[str]) -> set[str]:
    """Those of a lab sheet's distinct `marks` that withdraw a result.

    A laboratory has many words for a result that stands, so one that is unknown does no harm.
    """
    good = _good_flags(name, marks)
    if good is None and str(_OPC_DA_GOOD.start) in marks:
        good = good_marks(name, marks, ())
    if good is not None:
        return set(marks) - good - {""}
    # Beside A for authorised, a LIMS writes R for rejected and X for cancelled.
    return {mark for mark in marks if is_refusal(mark) or (mark in ("R", "X") and "A" in marks)}


def good_marks(name: str, marks: Collection[str], given: Collection[str]) -> set[str]:
    """Those of a quality column's distinct `marks` that mean good; `given` settles it."""
    if (flags := _good_flags(name, marks)) is not None:
        return flags
    if given:
        wanted = {folded(mark).strip() for mark in given}
        return {mark for mark in marks if folded(mark).strip() in wanted}
    codes = {mark: code for mark in marks if (code := _code(mark)) is not None}
    spoken = [mark for mark in marks if mark and mark not in codes and not is_refusal(mark)]
    good = {mark for mark in spoken if not _GOOD.isdisjoint(words(mark))}
    values = set(codes.values())
    good_codes = _good_codes(name, values)
    good |= {mark for mark, code in codes.items() if code in good_codes}
    undecided = [*spoken, *codes]
    if good or not undecided or ("" in marks and not codes):  # or else only faults are marked
        return good
    if len({folded(mark) for mark in spoken}) + len(values) == 1:
        return set(undecided)  # the only mark that does not say bad
    shown = ", ".join(sorted(undecided)[:6])
    raise InputError(f"column {name!r} holds {shown}; name the ones that mean good with --good")


def _good_flags(name: str, marks: Collection[str]) -> set[str] | None:
    """The good marks of a yes-or-no column such as Good or Questionable; None for any other."""
    truths = {mark: _TRUTHS.get(folded(mark).removesuffix(".0")) for mark in marks if mark}
    if None in truths.values() or not is_called(name, _TRUE_IS_GOOD | _TRUE_IS_BAD):
        return None
    return {mark for mark, truth in truths.items() if truth == is_called(name, _TRUE_IS_GOOD)}


def _good_codes(name: str, codes: set[int]) -> Collection[int]:
    """The codes that mean good in the scheme that `codes` seem to be from."""
    if _WINCC_GOOD.start in codes and "status" not in words(name):  # there 128 may be one bit
        return _WINCC_GOOD
    if any(code in _OPC_DA_GOOD for code in codes):
        return _OPC_DA_GOOD
    if folded(name).startswith("valid"):
        return (1,)
    if folded(name) == "confidence":
        return range(1, _FULL_CONFIDENCE + 1)
    return (0,) if all(code == 0 or abs(code) >= _OPC_UA_NOT_GOOD for code in codes) else ()


def _code(mark: str) -> int | None:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", mark):
        return int(mark, 16)
    whole = re.fullmatch(r"(-?[0-9]{1,10})(?:[.,]0*)?", mark)
    return int(whole[1]) if whole else None
