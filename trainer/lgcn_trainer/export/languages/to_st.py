"""The sensor as one IEC 61131-3 function block.

It keeps to what controllers share: BOOL, DINT and REAL, arrays of one dimension from 0, IF and FOR,
and the functions ABS, SQRT, EXP, TRUNC and DINT_TO_REAL. No NaN is made, and an input is not read
while its flag says that it is not valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Variable
from lgcn_trainer.export.languages.names import Names, is_reserved
from lgcn_trainer.export.languages.printer import (
    COLUMN,
    INDENT,
    ROW,
    Printer,
    indented,
    named_numbers,
    real_text,
)
from lgcn_trainer.export.program import (
    Assign,
    Kind,
    Loop,
    Number,
    Place,
    Program,
    Remark,
    Statement,
    Symbol,
)
from lgcn_trainer.export.sensor.assembly import Calculation, describe_variable
from lgcn_trainer.export.sensor.formula import NO_VALUE

_TYPES = {Kind.REAL: "REAL", Kind.WHOLE: "DINT", Kind.FLAG: "BOOL"}
_REAL, _WHOLE, _FLAG = Kind.REAL, Kind.WHOLE, Kind.FLAG
_NUMBERS_IN_A_LINE = 3
# For each target: the ending of a pin's name, and the array behind it.
_SHOWN = {
    "": "estimate", "_Margin": "margin", "_Quality": "quality", "_Reason": "reason",
    "_LabStatus": "lab_status",
}  # fmt: skip
_LAB = ("_Lab", "_LabAge", "_LabNew")
_GUIDE = (
    "To find your way, search for ====. The calculation is under 'The model'; the rest sets its "
    "numbers, starts it, judges the quality and takes lab results."
)


@dataclass(frozen=True)
class Declaration:
    name: str
    type: str
    size: int  # 0 for a single value
    note: str
    initial: str = ""


@dataclass(frozen=True)
class Block:
    name: str
    heading: str
    sections: dict[str, list[Declaration]]  # by the keywords that open them
    body: str


class _StructuredText(Printer):
    words: ClassVar = {
        "assign": "{} := {};", "if": "IF {} THEN", "elif": "ELSIF {} THEN", "else": "ELSE",
        "end if": "END_IF;", "for": "FOR {0} := 0 TO {2} DO", "end for": "END_FOR;",
        "comment": "(* {} *)", "and": "AND", "or": "OR", "not": "NOT ", "==": "=", "!=": "<>",
        "abs": "ABS({})", "exp": "EXP({})", "sqrt": "SQRT({})",
        "floor": "DINT_TO_REAL(TRUNC({}))",
    }  # fmt: skip

    def number(self, number: Number) -> str:
        value = number.value
        return number.name or (real_text(value) if isinstance(value, float) else str(value).upper())

    def tables(self, symbols: Sequence[Symbol]) -> list[str]:
        """As assignments: some tools take no initial values for arrays, and some take minutes."""
        lines = []
        for symbol in symbols:
            assert symbol.values is not None
            values = symbol.values.astype(float if symbol.kind is _REAL else int).tolist()
            parts = [
                f"{symbol.name}[{i}] := {self.number(Number(v))};" for i, v in enumerate(values)
            ]
            lines += self.comment(symbol.note, 1)
            for start in range(0, len(parts), _NUMBERS_IN_A_LINE):
                lines.append(INDENT + " ".join(parts[start : start + _NUMBERS_IN_A_LINE]))
        return lines


def structured_text(block: Block) -> str:
    st = _StructuredText()
    lines = [*st.comment(block.heading), f"FUNCTION_BLOCK {block.name}"]
    for section, declarations in block.sections.items():
        lines.append(section)
        for each in declarations:
            kind = f"ARRAY[0..{each.size - 1}] OF {each.type}" if each.size else each.type
            initial = f" := {each.initial}" if each.initial else ""
            lines += indented([st.noted(f"{each.name} : {kind}{initial};", each.note)])
        lines.append("END_VAR")
    return "\n".join([*lines, "", block.body, "END_FUNCTION_BLOCK", ""])


def function_block(sensor: Calculation, name: str) -> Block:
    pins = Pins(sensor, name)
    st, own = _StructuredText(), sensor.program
    loading = [
        *st.lines([Remark("The model's numbers, set once", is_heading=True)]),
        "IF started_as <> MODEL_ID THEN",
        *st.tables(own.placed(Place.TABLE)),
        "END_IF;",
        "",
    ]
    body = "\n".join([*loading, *st.lines(pins.body())])
    constants = [
        Declaration(number.name, "DINT", 0, number.note, str(number.value))
        for number in named_numbers(sensor.statements)
    ]
    places = (Place.TABLE, Place.SHOWN, Place.STATE, Place.GIVEN, Place.WORK)
    inner = [symbol for place in places for symbol in own.placed(place)]
    sections = {
        "VAR_INPUT": [_declared(s, pins.initial.get(s.name, "")) for s in pins.placed(Place.GIVEN)],
        "VAR_OUTPUT": [_declared(s) for s in pins.placed(Place.SHOWN)],
        "VAR CONSTANT": constants,
        "VAR RETAIN": [_declared(s) for s in own.placed(Place.RETAINED)],
        "VAR": [_declared(s) for s in (*inner, *pins.placed(Place.STATE, Place.WORK), ROW, COLUMN)],
    }
    return Block(name, f"{sensor.heading}\n{_GUIDE}", sections, body)


def _declared(symbol: Symbol, initial: str = "") -> Declaration:
    return Declaration(symbol.name, _TYPES[symbol.kind], symbol.size, symbol.note, initial)


class Pins(Program):
    """The block's inputs and outputs, and the statements that join them to the calculation."""

    def __init__(self, sensor: Calculation, name: str) -> None:
        super().__init__()
        self._sensor, self._own = sensor, sensor.program.symbols
        # Left unwired, these give Bad or a refused result, and never a wrong value.
        self.initial = {"Elapsed": "-1.0", "TimeOff": "-1.0"}
        count = len(sensor.model.targets)
        for pin, kind, note in (
            ("Elapsed", _REAL, "seconds since the call before: the task's cycle time"),
            ("Restart", _FLAG, "TRUE in the first cycle after the controller starts"),
            ("TimeOff", _REAL, "read at a restart: seconds that it was off, or -1 if not known"),
            ("Forget", _FLAG, "a rising edge drops what the lab's results have taught"),
            ("SelfTest", _FLAG, "a rising edge runs the self-test; Bad for a few cycles"),
        ):
            self.declare(pin, Place.GIVEN, note, kind=kind)
        self.declare("FaultyInput", Place.SHOWN, self._own["faulty_input"].note, kind=_WHOLE)
        self.declare("SelfTestPassed", Place.SHOWN, self._own["test_passed"].note, kind=_FLAG)
        for memory, size in (("was_forget", 0), ("was_self_test", 0), ("was_lab_new", count)):
            self.declare(memory, Place.STATE, "the input in the cycle before", size, _FLAG)
        for array, kind in zip(
            ("lab_value", "lab_age", "lab_new"), (_REAL, _REAL, _FLAG), strict=True
        ):
            self.work(array, "the input of each target", count, kind)

        taken = [*self._own, *self.symbols, ROW.name, COLUMN.name]
        taken += [number.name for number in named_numbers(sensor.statements)]
        if is_reserved(name) or name.upper() in map(str.upper, taken):
            raise InputError(f"--name {name!r} is taken in Structured Text; try {name}_Sensor")
        self._names = Names([*taken, name])
        self._wiring: list[Statement] = []
        self._results: list[Statement] = []
        model = sensor.model
        for index in sensor.needed:
            variable = model.inputs[index]
            note = f"input {index + 1}: {describe_variable(variable)}"
            self._input(variable.name, f"input{index + 1}", note, self._own["inputs"], index)
        if sensor.running_tag:
            note = f"the plant runs while {model.running}"
            self._input(sensor.running_tag, "running", note, self._own["running_tag"], None)
        for index, variable in enumerate(model.targets):
            self._target(index, variable)

    def _input(self, tag: str, fallback: str, note: str, to: Symbol, index: int | None) -> None:
        name = self._names.take(tag, fallback, ["_Valid"])
        value = self.declare(name, Place.GIVEN, note)
        valid = self.declare(f"{name}_Valid", Place.GIVEN, "FALSE if the signal is bad", kind=_FLAG)
        place = to if index is None else to[index]
        with self.routine() as statements:
            self.set(place, NO_VALUE)
            with self.when(valid):
                self.set(place, value)
        self._wiring += statements

    def _target(self, index: int, variable: Variable) -> None:
        name = self._names.take(variable.name, f"target{index + 1}", [*_SHOWN, *_LAB])
        notes = ("a lab result", "seconds since its sample was taken", "a rising edge enters it")
        self.initial[f"{name}_LabAge"] = real_text(NO_VALUE)
        for ending, note, array in zip(
            _LAB, notes, ("lab_value", "lab_age", "lab_new"), strict=True
        ):
            pin = self.declare(name + ending, Place.GIVEN, note, kind=self.symbols[array].kind)
            self._wiring.append(Assign(self.symbols[array][index], pin))
        for ending, array in _SHOWN.items():
            shown = self._own[array]
            note = shown.note if ending else f"{describe_variable(variable)}; held while Bad"
            pin = self.declare(name + ending, Place.SHOWN, note, kind=shown.kind)
            self._results.append(Assign(pin, shown[index]))

    def body(self) -> list[Statement]:
        sensor, own, pin = self._sensor, self._own, self.symbols
        count = len(sensor.model.targets)
        with self.routine() as statements:
            self.heading("Inputs")
            self.remark("One that is not valid is not read.")
            self.add(*self._wiring)
            self.set(own["elapsed_seconds"], pin["Elapsed"])

            self.heading("Starts and requests")
            self.remark("A first start, a start after a power cut, or a new model.")
            with self.when(pin["Restart"] | own["started_as"].differs(sensor.model_id)):
                self.set(own["off_seconds"], pin["TimeOff"])
                self.add(*sensor.start)
                self.remark("A signal that is already on is no new request.")
                self.set(pin["was_forget"], pin["Forget"])
                for index in range(count):
                    self.set(pin["was_lab_new"][index], pin["lab_new"][index])
            with self.when(pin["Forget"] & ~pin["was_forget"]):
                self.add(*sensor.forget_lab)
            self.set(pin["was_forget"], pin["Forget"])
            with self.when(pin["SelfTest"] & ~pin["was_self_test"]):
                self.set(own["test_row"], 1)
            self.set(pin["was_self_test"], pin["SelfTest"])
            self.add(*sensor.step)

            self.heading("Lab results, which count from the next cycle")
            with self.routine() as lab:
                target = own.get("target", Number(0))
                with self.when(pin["lab_new"][target] & ~pin["was_lab_new"][target]):
                    self.set(own["result"], pin["lab_value"][target])
                    self.set(own["age_seconds"], pin["lab_age"][target])
                    self.add(*sensor.lab)
                self.set(pin["was_lab_new"][target], pin["lab_new"][target])
            self.add(*([Loop(target, count, lab, True)] if isinstance(target, Symbol) else lab))

            self.heading("Outputs")
            self.add(*self._results)
            self.set(pin["FaultyInput"], own["faulty_input"])
            self.set(pin["SelfTestPassed"], own["test_passed"])
        return statements
