"""The quality table: from one target's evidence to its quality, code and sentence.

The first row whose evidence is present decides. Codes are public: never change or reuse one. A test
holds the table in docs/quality.md to this one.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from operator import attrgetter
from typing import NamedTuple

from lgcn_runtime.base.records import Estimate, Quality, Reason


class Code(IntEnum):
    """0 is Good, 100 to 199 are Uncertain, and 200 and above are Bad."""

    GOOD = 0
    ALL_FROZEN = 100
    INPUT_FROZEN = 101
    INPUT_SEEMS_FROZEN = 102
    INPUT_UNCERTAIN = 103
    INPUT_OUTSIDE = 104
    OFF_PATTERN = 105
    INPUT_REBUILT = 106
    INPUT_RECOVERING = 107
    LEARNING_LOST = 110
    SETUP_CHANGED = 111
    INPUT_RECOVERED = 112
    LAB_DISAGREES = 120
    DRIFTING = 121
    LAB_REPEATS = 122
    LAB_SILENT = 123
    IMPLAUSIBLE = 130
    HISTORY_FILLING = 140
    NEW_MODEL = 141
    NOT_SCANNING = 200
    NO_MODEL = 201
    STOPPED = 202
    INPUT_BAD = 203
    RUNNING_BAD = 204
    NO_NUMBER = 205

    @property
    def quality(self) -> Quality:
        return Quality(self // 100)


@dataclass(slots=True)
class Evidence:
    """What speaks against one target's estimate at one scan. Text goes into the row's sentence."""

    not_scanning: str = ""
    no_model: bool = False
    stopped: bool = False
    input_bad: str = ""
    running_bad: str = ""
    no_number: bool = False
    learning_lost: bool = False
    input_rebuilt: str = ""
    all_frozen: bool = False
    input_frozen: str = ""
    input_seems_frozen: str = ""
    input_uncertain: str = ""
    input_outside: str = ""
    setup_changed: bool = False
    input_recovered: bool = False
    lab_repeats: bool = False
    lab_disagrees: bool = False
    lab_silent: bool = False
    drifting: bool = False
    implausible: str = ""
    off_pattern: str = ""
    input_recovering: str = ""
    # These two end with time alone, and come last. They hold the seconds until then.
    history_filling: float = 0.0
    new_model: float = 0.0


class Row(NamedTuple):
    code: Code  # its name, in lower case, is the field of the evidence
    sentence: str
    remedy: str


TABLE = (
    Row(Code.NOT_SCANNING, "{}", "The service is starting, stopped or stalled. See its log."),
    Row(Code.NO_MODEL, "no model", "Push a model, or name one in the config."),
    Row(Code.STOPPED, "plant stopped", "It ends when the `running` condition holds again."),
    Row(
        Code.INPUT_BAD,
        "{}",
        "Too few inputs are left. Repair them or their connection; `check` names the cause.",
    ),
    Row(Code.RUNNING_BAD, "the running signal is Bad: {}", "Repair the `running` tag."),
    Row(Code.NO_NUMBER, "the model gives no number", "Roll back, or push another model."),
    Row(
        Code.LEARNING_LOST,
        "what was learned is lost, and no lab results have confirmed the estimate since",
        "`status` says what happened. Restore it, wait for three lab results that agree, or "
        "accept a fresh start with `forget`.",
    ),
    Row(
        Code.INPUT_REBUILT,
        "{}; it is rebuilt from the other inputs",
        "Repair that input, its scale or its connection; `check` names the cause.",
    ),
    Row(Code.ALL_FROZEN, "every input is frozen", "See whether the PLC or its gateway has halted."),
    Row(Code.INPUT_FROZEN, "{} is frozen", "Check that transmitter, or raise its `frozen_after`."),
    Row(
        Code.INPUT_SEEMS_FROZEN,
        "{} seems frozen",
        'Check that transmitter. If the tag may rest so long, give it `frozen_after = "off"`.',
    ),
    Row(Code.INPUT_UNCERTAIN, "{}", "It ends when the source gives that input as Good again."),
    Row(
        Code.INPUT_OUTSIDE,
        "{} is outside its training range",
        "Check that transmitter. If the plant really runs there, a lab result from there ends it.",
    ),
    Row(
        Code.SETUP_CHANGED,
        "the model or an input's tag was changed, and no lab results have confirmed the estimate "
        "since",
        "Undo the change, wait for three lab results that agree, or accept it with `forget`.",
    ),
    Row(
        Code.INPUT_RECOVERED,
        "an input was stuck or far off, and the lab has not confirmed the estimate since",
        "It ends with the next lab result that agrees.",
    ),
    Row(
        Code.LAB_REPEATS,
        "the lab results repeat one value while the inputs move",
        "Check the analyser or the lab tag. It ends with a new value from that source.",
    ),
    Row(
        Code.LAB_DISAGREES,
        "the last lab results are far from the estimate",
        "Correct them if they are mistyped, and check `range`. A real change is learned.",
    ),
    Row(
        Code.LAB_SILENT,
        "no lab result for too long, at the rate at which this plant drifts",
        "Take a sample, and check that results reach the device.",
    ),
    Row(Code.DRIFTING, "drift not yet corrected", "It ends with the next lab result that agrees."),
    Row(
        Code.IMPLAUSIBLE,
        "{}",
        "Check the inputs. If the plant really runs there, widen the lab's `range`.",
    ),
    Row(
        Code.OFF_PATTERN,
        "the inputs have left their training pattern: {} does not fit the others",
        "Check that transmitter. If the plant really runs there, a lab result from there ends it.",
    ),
    Row(
        Code.INPUT_RECOVERING,
        "{} has only just recovered",
        "It ends by itself. If it keeps coming back, check that input's connection.",
    ),
    Row(Code.HISTORY_FILLING, "history still filling", "Wait for the time that it gives."),
    Row(Code.NEW_MODEL, "moving to a new model", "Wait for the time that it gives."),
)
GOOD_ROW = Row(Code.GOOD, "all inputs fresh and in range", "")
ROWS = {int(row.code): row for row in (GOOD_ROW, *TABLE)}

_GOOD = Reason(Quality.GOOD, Code.GOOD.value, GOOD_ROW.sentence)
_fields = attrgetter(*(row.code.name.lower() for row in TABLE))


def judge(evidence: Evidence) -> Reason:
    found = _fields(evidence)
    if not any(found):
        return _GOOD
    row, fact = next(pair for pair in zip(TABLE, found, strict=True) if pair[1])
    timed = row.code in (Code.HISTORY_FILLING, Code.NEW_MODEL)
    wait = _roughly(max(evidence.history_filling, evidence.new_model)) if timed else ""
    return Reason(row.code.quality, row.code.value, row.sentence.format(fact), wait)


def not_scanning(time: float, targets: int, cause: str) -> Estimate:
    """What the edges publish while the core is not being asked."""
    nothing, reason = (math.nan,) * targets, judge(Evidence(not_scanning=cause))
    return Estimate(time, nothing, nothing, nothing, reason.quality, reason.text, reason.code)


def _roughly(seconds: float) -> str:
    """Coarse, so that the sentence changes seldom."""
    if seconds <= 50:
        return f"{10 * math.ceil(seconds / 10)} seconds"
    count, unit = (math.ceil(seconds / 60), "minute")
    if count > 90:
        count, unit = round(seconds / 3600), "hour"
    return f"{count} {unit}" + "s" * (count != 1)
