"""Puts the parts together: a start, a step, a lab result, and the quality that they add up to."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import and_

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.records import Quality, Variable
from lgcn_runtime.base.text import one_line
from lgcn_runtime.core.effects import FAMILIAR_AGAIN, UNFAMILIAR
from lgcn_runtime.core.quality import Code
from lgcn_runtime.network.model import Model
from lgcn_runtime.version import __version__
from lgcn_trainer.export.program import (
    Expression,
    Kind,
    Number,
    Place,
    Program,
    Statement,
    Symbol,
    sqrt,
)
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.bias import HALF_INTERVAL, Bias
from lgcn_trainer.export.sensor.effects import Effects
from lgcn_trainer.export.sensor.familiarity import Familiarity
from lgcn_trainer.export.sensor.formula import LONGEST_STEP, Formula, is_number
from lgcn_trainer.export.sensor.lab import Lab, default_lab_age
from lgcn_trainer.export.sensor.memory import whole_seconds
from lgcn_trainer.export.sensor.numbers import rearranged
from lgcn_trainer.export.sensor.reasons import reason
from lgcn_trainer.export.sensor.self_test import SelfTest

_LAYOUT = 2  # of what is retained. Raise it with any change, so that old copies are not taken.


@dataclass(frozen=True)
class Estimator:
    """The part that needs no lab results, which is what ONNX gets."""

    model: Model
    checksum: str
    heading: str
    program: Program
    step: list[Statement]

    @property
    def state(self) -> list[Symbol]:
        return self.program.placed(Place.STATE)


@dataclass(frozen=True)
class Calculation(Estimator):
    """The whole sensor."""

    start: list[Statement]  # keeps what is retained, if that is sound and this model's
    forget: list[Statement]  # makes what is retained as new
    forget_lab: list[Statement]  # drops only what lab results have taught
    lab: list[Statement]
    model_id: Number
    needed: list[int]  # the places of the inputs that it reads
    running_tag: str  # empty unless it reads a tag that is not an input
    max_lab_age: float

    @property
    def statements(self) -> list[Statement]:
        return [*self.start, *self.forget, *self.forget_lab, *self.step, *self.lab]


def describe_variable(variable: Variable) -> str:
    unit = f" {one_line(variable.unit)}" if variable.unit else ""
    return (
        f'"{one_line(variable.name)}", trained on {variable.low:.6g} to {variable.high:.6g}{unit}'
    )


def estimator(model: Model, checksum: str) -> Estimator:
    p = Program()
    formula = Formula(p, model, rearranged(model))
    effects, shown = Effects(p, formula), _Shown(p, formula)
    error = p.table("standard_error", "of each target", formula.numbers.errors)
    with p.routine() as step:
        formula.read(timed=model.remembers)
        seconds = whole_seconds(p, formula.elapsed) if model.remembers else None
        formula.count_time()
        with p.when(formula.fault.equals(reasons.GOOD)):
            formula.estimate()
            effects.measure()
            with p.each(formula.targets) as t:
                p.set(shown.estimate[t], formula.raw[t])
                effect = effects.untrained[t] / error[t]
                evidence = {Code.INPUT_OUTSIDE: effect > UNFAMILIAR}
                if seconds is not None:
                    lingers = effects.lingers(t, effect, seconds)
                    evidence[Code.HISTORY_FILLING] = formula.filling | lingers
                shown.judge(t, evidence)
        with p.otherwise():
            shown.bad(formula.fault)
    return Estimator(model, checksum, _heading(model, checksum), p, step)


def whole_sensor(model: Model, checksum: str, max_lab_age: float | None = None) -> Calculation:
    return _Sensor(model, checksum, max_lab_age or default_lab_age(model.period)).calculation()


def _heading(model: Model, checksum: str) -> str:
    lines = [
        f"A soft sensor, written by lightgcnet {__version__}. To change it, export it again.",
        f"Model checksum: {checksum}",
        *(f"Estimates {describe_variable(target)}" for target in model.targets),
        f"Hidden nodes: {model.nodes}",
    ]
    if model.history:
        lines.append(f"Averages over: {', '.join(map(format_duration, model.history))}")
    if model.longest_delay:
        lines.append(f"Longest dead time: {format_duration(model.longest_delay)}")
    return "\n".join(lines)


class _Shown:
    def __init__(self, p: Program, formula: Formula) -> None:
        self.p, self._formula, count, whole = p, formula, formula.targets, Kind.WHOLE
        self.estimate = p.declare("estimate", Place.SHOWN, "the last that was not Bad", count)
        self.quality = p.declare("quality", Place.SHOWN, "0 Good, 1 Uncertain, 2 Bad", count, whole)
        self.reason = p.declare("reason", Place.SHOWN, "see REASON_", count, whole)

    def judge(self, t: Expression, evidence: Mapping[Code, Expression]) -> None:
        p, usual = self.p, Quality.UNCERTAIN
        p.remark("The quality: the first line that applies decides.")
        p.set(self.quality[t], int(usual))
        for index, (code, applies) in enumerate([*reasons.in_order(evidence), (Code.GOOD, None)]):
            with p.when(applies) if applies is not None and not index else p.otherwise(applies):
                p.set(self.reason[t], reason(code))
                if code.quality is not usual:
                    p.set(self.quality[t], int(code.quality))

    def bad(self, why: Expression) -> None:
        with self.p.each(self._formula.targets) as t:
            self.p.set(self.reason[t], why)
            self.p.set(self.quality[t], int(Quality.BAD))


class _Sensor:
    def __init__(self, model: Model, checksum: str, max_lab_age: float) -> None:
        p = self.p = Program()
        self._model, self._checksum, self._max_lab_age = model, checksum, max_lab_age
        formula = self._formula = Formula(p, model, rearranged(model))
        self._shown = _Shown(p, formula)
        self._margin = p.declare("margin", Place.SHOWN, "half the 90% interval", formula.targets)
        self._owner = p.declare(
            "owner", Place.RETAINED, "the model that all this is of", 0, Kind.WHOLE
        )
        self._bias, self._effects = Bias(p, formula), Effects(p, formula)
        self._inputs = Familiarity(p, formula, self._effects)
        self._lab = Lab(p, formula, self._inputs, self._bias, max_lab_age)
        self._test = SelfTest(p, formula)
        # Another size of state must not be taken for this one, as in an online change.
        identity = int(checksum[:8], 16) + _LAYOUT + int(max_lab_age)
        self._id = Number(identity % (2**31 - 1) + 1, "MODEL_ID", "from the model's checksum")

    def calculation(self) -> Calculation:
        p, model, bias = self.p, self._model, self._bias
        with p.routine() as step:
            self._step()
        with p.routine() as lab:
            self._lab.enter()
        with p.routine() as forget_lab:
            self._lab.forget()
            self._lab.close_last_result()
        with p.routine() as forget:
            learned = [*bias.learned, bias.age, *self._inputs.learned, self._owner]
            p.clear(symbol for symbol in p.placed(Place.RETAINED) if symbol not in learned)
            self._lab.forget()
            p.set(self._owner, self._id)
        with p.routine() as start:
            self._start(forget)
        running = model.running.name if model.running else None
        needed = [i for i, name in enumerate(model.input_names) if model.used[i] or name == running]
        return Calculation(
            model, self._checksum, _heading(model, self._checksum), p, step, start, forget,
            forget_lab, lab, self._id, needed, self._formula.running_tag, self._max_lab_age,
        )  # fmt: skip

    def _start(self, forget: list[Statement]) -> None:
        p, bias, count = self.p, self._bias, self._formula.targets
        off = p.declare("off_seconds", Place.GIVEN, "the length of the power cut, or -1")
        p.clear(p.placed(Place.STATE, Place.SHOWN))
        p.set(p.declare("started_as", Place.STATE, "the model that runs", 0, Kind.WHOLE), self._id)
        self._shown.bad(reason(Code.NOT_SCANNING))
        p.remark("Is what was retained this model's, and whole?")
        loss = p.let("loss", "why what was retained cannot be used", reason(Code.SETUP_CHANGED))
        reals = [symbol for symbol in p.placed(Place.RETAINED) if symbol.kind is Kind.REAL]
        with p.when(self._owner.equals(self._id)):
            p.set(loss, reasons.GOOD)
            for size in sorted({symbol.size for symbol in reals}):
                with p.each(size) as i:
                    tests = [is_number(symbol[i]) for symbol in reals if symbol.size == size]
                    tests += [bias.is_whole(i)] * (size == count)
                    with p.when(~reduce(and_, tests)):
                        p.set(loss, reason(Code.LEARNING_LOST))
        with p.when(loss.differs(reasons.GOOD)):
            with p.when(self._owner.equals(0)):
                p.remark("A first start: training is the evidence.")
                p.set(loss, reasons.GOOD)
            p.add(*forget)
            with p.each(count) as t:
                p.set(bias.doubt[t], loss)
        p.remark("After a stop of unknown length, a bias that matters may or may not still hold.")
        with p.each(count) as t:
            matters = abs(bias.value[t]) > HALF_INTERVAL * sqrt(bias.variance[t])
            with p.when((off >= 0.0) & (off <= LONGEST_STEP)):
                p.set(bias.age[t], bias.age[t] + off)
            with p.otherwise(matters & bias.doubt[t].equals(reasons.GOOD)):
                p.set(bias.doubt[t], reason(Code.LAB_SILENT))

    def _step(self) -> None:
        p, formula = self.p, self._formula
        has_no_fault = formula.fault.equals(reasons.GOOD)
        formula.read(timed=True)
        seconds = whole_seconds(p, formula.elapsed)
        self._lab.count_time(seconds)
        self._test.feed()
        formula.count_time()
        p.heading("The model")
        with p.when(has_no_fault):
            formula.estimate()
        self._test.judge()
        p.heading("The estimate and its quality")
        with p.when(has_no_fault):
            self._effects.measure()
            self._inputs.update(seconds)
            with p.each(formula.targets) as t:
                self._publish(t, seconds)
            self._lab.remember()
        with p.otherwise():
            self._shown.bad(formula.fault)

    def _publish(self, t: Expression, seconds: Symbol) -> None:
        p, formula, bias = self.p, self._formula, self._bias
        p.remark("The estimate is the model's own and the bias.")
        estimate = self._shown.estimate[t]
        p.set(estimate, formula.raw[t] + bias.value[t])
        spread = p.let("spread", "one standard error", sqrt(bias.variance[t]))
        doubts = self._inputs.doubts(t, spread, seconds)
        evidence, is_unsound = doubts.evidence, doubts.is_frozen
        if self._model.remembers:
            lingers = self._effects.lingers(t, doubts.effect, seconds)
            evidence[Code.HISTORY_FILLING] = formula.filling | lingers
            is_unsound = is_unsound | formula.filling | (lingers & ~doubts.matters)
        are_back = self._effects.untrained[t] <= FAMILIAR_AGAIN * spread
        self._shown.judge(t, evidence | bias.publish(t, estimate, self._margin, are_back))
        self._lab.note(t, is_unsound)
