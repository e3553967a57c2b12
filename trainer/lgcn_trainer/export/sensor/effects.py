"""A doubted input counts by its effect on a target: √Σ (gain × how far it may be off)².

This much needs no lab, so ONNX has it too.
"""

from lgcn_runtime.core.effects import UNFAMILIAR
from lgcn_trainer.export.program import Expression, Place, Program, Symbol, sqrt
from lgcn_trainer.export.sensor.formula import Formula
from lgcn_trainer.export.sensor.memory import share_of

_LARGEST_RESIDUE = 10.0  # standard errors: a clamped input can spoil the averages only so far


class Effects:
    def __init__(self, p: Program, formula: Formula) -> None:
        self.p, self._formula = p, formula
        note = "the squares of the gains, by target, then input"
        self.gain_square = p.table("gain_square", note, formula.numbers.gains**2)
        self.untrained = p.work("untrained", "the effect of what training lacked", formula.targets)

    def measure(self) -> None:
        """Sets `untrained` to the effect of the inputs that are outside their ranges."""
        p, formula = self.p, self._formula
        square = p.work("excess_square", "of each input", formula.width)
        p.remark("An input outside its range matters by its distance times its gain.")
        with p.each(formula.width) as i:
            p.set(square[i], formula.excess[i] * formula.excess[i])
        p.clear([self.untrained])
        p.add_product(self.untrained, self.gain_square, square)
        with p.each(formula.targets) as t:
            p.set(self.untrained[t], sqrt(self.untrained[t]))

    def lingers(self, t: Expression, effect: Expression, seconds: Symbol) -> Expression:
        """Whether the averages or the dead times still hold what a doubted input put there."""
        p, model, count = self.p, self._formula.model, self._formula.targets
        p.remark("What a doubted input put into the history stays there for a while.")
        spoils = effect > UNFAMILIAR
        if model.history:
            residue = p.declare("residue", Place.STATE, "the average of those effects", count)
            share = share_of(p, seconds / float(max(model.history)))
            bounded = p.let("bounded", "an effect, as far as it enters the history", effect)
            p.at_most(bounded, _LARGEST_RESIDUE)
            p.set(residue[t], residue[t] + share * (bounded - residue[t]))
            if not model.longest_delay:
                return residue[t] > UNFAMILIAR
            spoils = spoils | (residue[t] > UNFAMILIAR)
        wait = p.declare("in_transit", Place.STATE, "seconds until it leaves the dead times", count)
        with p.when(spoils):
            p.set(wait[t], float(model.longest_delay + model.period))
        with p.otherwise(wait[t] > 0.0):
            p.set(wait[t], wait[t] - seconds)
        return wait[t] > 0.0
