"""The self-test: the model's check rows go through the same code as the plant's inputs do."""

from lgcn_runtime.core.quality import Code
from lgcn_runtime.network.modelfile import check_rows
from lgcn_trainer.export.program import Kind, Place, Program
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.formula import Formula
from lgcn_trainer.export.sensor.memory import flag

TOLERANCE = 0.001  # of a target's range: how far an export may be from `predict`


class SelfTest:
    """It takes a step for each row, once `test_row` is set to 1. Then the history starts anew."""

    def __init__(self, p: Program, formula: Formula) -> None:
        self.p, self._formula = p, formula
        self._rows, self._times = check_rows(formula.model)
        self._row = p.declare("test_row", Place.STATE, "of the self-test, from 1", 0, Kind.WHOLE)
        self._misses = p.declare("test_misses", Place.STATE, "wrong numbers so far", 0, Kind.WHOLE)
        self._passed = flag(p, "test_passed", "it gave the model's own numbers", 0, Place.SHOWN)

    def feed(self) -> None:
        p, formula = self.p, self._formula
        rows = p.table("check_row", "the self-test's inputs", self._rows[:, formula.numbers.used])
        p.remark("In a self-test, the model's check rows take the place of the inputs.")
        with p.when(self._row > 0):
            p.set(formula.fault, reasons.GOOD)
            p.set(formula.elapsed, float(self._times[1] - self._times[0]))
            with p.each(formula.width) as i:
                p.set(formula.reading[i], rows[(self._row - 1) * formula.width + i])
            with p.when(self._row.equals(1)):
                p.clear([self._passed, self._misses])
                self._drop_history()

    def judge(self) -> None:
        p, formula = self.p, self._formula
        outputs = formula.model.predict(self._rows, self._times)
        wanted = p.table("check_output", "what the model gives for the check rows", outputs)
        allowed = p.table("check_tolerance", "of each target", TOLERANCE * formula.numbers.spans)
        p.remark("In a self-test, the estimate is compared and not published.")
        with p.when(self._row > 0):
            p.set(formula.fault, reasons.reason(Code.NOT_SCANNING))
            with p.each(formula.targets) as t:
                miss = formula.raw[t] - wanted[(self._row - 1) * formula.targets + t]
                with p.when(~(abs(miss) <= allowed[t])):
                    p.set(self._misses, self._misses + 1)
            p.set(self._row, self._row + 1)
            with p.when(self._row > len(outputs)):
                p.set(self._row, 0)
                p.set(self._passed, self._misses.equals(0))
                self._drop_history()

    def _drop_history(self) -> None:
        if self._formula.model.remembers:
            self.p.set(self._formula.primed, False)
