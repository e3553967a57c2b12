"""The numbers by which an exported sensor explains itself. Reasons are the device's own codes."""

from collections.abc import Mapping

from lgcn_runtime.core.quality import ROWS, TABLE, Code
from lgcn_trainer.export.program import Expression, Number

# In place of the sentences that need a name, or that speak of what only the device has.
_NOTES = {
    Code.NOT_SCANNING: "no step yet, a self-test, or no valid elapsed time",
    Code.INPUT_BAD: "an input is not valid",
    Code.RUNNING_BAD: "the running signal is not valid",
    Code.INPUT_SEEMS_FROZEN: "an input seems frozen",
    Code.INPUT_OUTSIDE: "an input is outside its training range",
    Code.OFF_PATTERN: "an input does not fit the others",
    Code.LEARNING_LOST: "what was retained is damaged",
    Code.SETUP_CHANGED: "what was retained is another model's",
    Code.INPUT_RECOVERED: "the bias was learned while an input was off",
    Code.LAB_SILENT: "no lab result for too long",
    Code.IMPLAUSIBLE: "the estimate is implausible",
}


def reason(code: Code) -> Number:
    note = _NOTES.get(code) or ROWS[code].sentence
    return Number(int(code), f"REASON_{code.name}", f"{code.quality.word}: {note}")


def in_order(evidence: Mapping[Code, Expression]) -> list[tuple[Code, Expression]]:
    """As in the device's table, where the first that applies decides."""
    return [(row.code, evidence[row.code]) for row in TABLE if row.code in evidence]


GOOD = reason(Code.GOOD)

# What became of a lab result.
USED = Number(1, "LAB_USED", "it has corrected the bias")
SET_ASIDE = Number(2, "LAB_SET_ASIDE", "far from the estimate; the next result decides")
MISTYPED = Number(3, "LAB_MISTYPED", "no number, a blank, or a misplaced decimal point")
NO_ESTIMATE = Number(4, "LAB_NO_ESTIMATE", "no estimate is kept for its sample time")
OUT_OF_ORDER = Number(5, "LAB_OUT_OF_ORDER", "a later sample has been entered already")
REPEATED = Number(6, "LAB_REPEATED", "the same value again, though the inputs have moved")
