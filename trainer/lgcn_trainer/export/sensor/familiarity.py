"""Familiar is what training has covered, and what the lab has agreed with since.

An input can leave it in two ways: by its own range, or by not fitting the other inputs. The device
keeps the inputs of past results. Here an input has only the farthest that the lab has vouched for.
"""

from dataclasses import dataclass

from lgcn_runtime.core.effects import FAMILIAR_AGAIN, RELAPSE_SCANS, UNFAMILIAR
from lgcn_runtime.core.quality import Code
from lgcn_runtime.learning.familiar import OFF_PATTERN
from lgcn_trainer.export.program import Expression, Kind, Place, Program, Symbol, sqrt
from lgcn_trainer.export.sensor.effects import Effects
from lgcn_trainer.export.sensor.flatline import Flatlines
from lgcn_trainer.export.sensor.formula import Formula
from lgcn_trainer.export.sensor.memory import flag


class _Departures:
    """How far each input is beyond what training covered, in one of the two ways."""

    def __init__(self, p: Program, formula: Formula, name: str) -> None:
        self.p, self._width, size = p, formula.width, formula.targets * formula.width
        self._now = p.declare(f"{name}_excess", Place.STATE, "of each input, signed", self._width)
        self._since = p.declare(f"{name}_left", Place.STATE, "seconds on that side", self._width)
        note = "the largest excess that the lab agreed with"
        self._above = p.declare(f"{name}_above", Place.RETAINED, note, size)
        self._below = p.declare(f"{name}_below", Place.RETAINED, "and on the other side", size)
        self.learned = [self._above, self._below]

    def update(self, i: Expression, excess: Expression, seconds: Symbol) -> None:
        p = self.p
        with p.when(excess * self._now[i] > 0.0):
            p.set(self._since[i], self._since[i] + seconds)
        with p.otherwise():
            p.set(self._since[i], 0.0)
        p.set(self._now[i], excess)

    def beyond(self, t: Expression, i: Expression) -> Symbol:
        p, place = self.p, t * self._width + i
        beyond = p.let("beyond", "all that is familiar", self._now[i] - self._above[place])
        p.at_least(beyond, -self._now[i] - self._below[place])
        p.at_least(beyond, 0.0)
        return beyond

    def vouch(
        self, t: Expression, i: Expression, age: Symbol, share: Symbol, most: Expression
    ) -> None:
        p, place = self.p, t * self._width + i
        reach = p.let("reach", "an excess that the lab agreed with", share * self._now[i])
        with p.when((self._since[i] >= age) & (abs(reach) <= most)):
            p.at_least(self._above[place], reach)
            p.at_least(self._below[place], -reach)


@dataclass(frozen=True)
class Doubts:
    evidence: dict[Code, Expression]
    effect: Symbol  # in standard errors
    matters: Expression
    is_frozen: Expression


class Familiarity:
    def __init__(self, p: Program, formula: Formula, effects: Effects) -> None:
        self.p, self._formula, self.effects = p, formula, effects
        self._flatlines = Flatlines(p, formula)
        self._range = _Departures(p, formula, "range")
        self._pattern = _Departures(p, formula, "pattern") if formula.width > 1 else None
        self.learned = [*self._range.learned, *(self._pattern.learned if self._pattern else ())]
        numbers = formula.numbers
        widths = (numbers.highs - numbers.lows) * numbers.factors
        self._span = p.table("input_span", "the width of each input's range, scaled", widths)
        self._matters = flag(p, "doubted", "inputs can move this target too far", formula.targets)

    def update(self, seconds: Symbol) -> None:
        """Once a scan, after `Effects.measure`."""
        p, formula = self.p, self._formula
        self._flatlines.update(seconds)
        with p.each(formula.width) as i:
            self._range.update(i, formula.excess[i], seconds)
        if not self._pattern:
            return
        numbers, untrained = formula.numbers, self.effects.untrained
        mean = p.table("input_mean", "in training, scaled", numbers.means)
        matrix = p.table(
            "pattern", "gives deviations from what the other inputs say", numbers.pattern
        )
        centred = p.work("centred", "each scaled input less its mean", formula.width)
        score = p.work("deviations", "of each input from what the others say", formula.width)
        p.remark("An input that does not fit the others may be faulty, though it is in its range.")
        with p.each(formula.width) as i:
            p.set(centred[i], p.symbols["feature"][i] - mean[i])
            p.set(score[i], 0.0)
        p.add_product(score, matrix, centred)
        misfit, place = self._no_misfit()
        with p.each(formula.width) as i:
            allowed = p.let("allowed", "deviations, as far as they are usual", score[i])
            p.at_most(allowed, OFF_PATTERN)
            p.at_least(allowed, -OFF_PATTERN)
            self._pattern.update(i, score[i] - allowed, seconds)
            with p.when(abs(score[i] - allowed) > misfit):
                p.set(misfit, abs(score[i] - allowed))
                p.set(place, i)
        with p.each(formula.targets) as t:
            p.set(untrained[t], sqrt(untrained[t] * untrained[t] + self._misfit_square(t)))

    def _no_misfit(self) -> tuple[Symbol, Symbol]:
        misfit = self.p.let("misfit", "deviations too many, of the input that fits least", 0.0)
        return misfit, self.p.let("misfit_place", "that input", 0)

    def _misfit_square(self, t: Expression) -> Expression:
        """Only that input is blamed: it makes the others seem off too."""
        p, formula = self.p, self._formula
        misfit, place = p.symbols["misfit"], p.symbols["misfit_place"]
        note = "the square of one such deviation of each input, scaled"
        variance = p.table("pattern_variance", note, formula.numbers.deviations**2)
        return (
            self.effects.gain_square[t * formula.width + place] * variance[place] * misfit * misfit
        )

    def doubts(self, t: Expression, spread: Symbol, seconds: Symbol) -> Doubts:
        """What the inputs have to say against one target. Sets `faulty_input`."""
        p, formula, flatlines = self.p, self._formula, self._flatlines
        p.remark(
            "The effects of inputs beyond what training and the lab have covered, and of frozen "
            "ones, which may be off by their usual swing: one scaled unit."
        )
        outside = p.let("outside_sum", "of squared effects of inputs out of range", 0.0)
        frozen = p.let("frozen_sum", "and of frozen inputs", 0.0)
        largest = p.let("largest", "the largest squared effect of one input", 0.0)
        suspect = p.let("suspect", "that input's number", 0)
        with p.each(formula.width) as i:
            is_doubted = flatlines.frozen[i] | formula.excess[i].differs(0.0)
            with p.when(is_doubted):
                gain, off = (
                    self.effects.gain_square[t * formula.width + i],
                    self._range.beyond(t, i),
                )
                with p.when(flatlines.frozen[i]):
                    p.set(off, off + 1.0)
                    p.set(frozen, frozen + gain * off * off)
                with p.otherwise():
                    p.set(outside, outside + gain * off * off)
                with p.when(gain * off * off > largest):
                    p.set(largest, gain * off * off)
                    p.set(suspect, formula.input_number[i])
        total = outside + frozen
        matters = self._matters[t]
        evidence: dict[Code, Expression] = {Code.INPUT_OUTSIDE: matters}
        if self._pattern:
            misfit, place = self._no_misfit()
            with p.when(self.effects.untrained[t] > 0.0), p.each(formula.width) as i:
                beyond = self._pattern.beyond(t, i)
                with p.when(beyond > misfit):
                    p.set(misfit, beyond)
                    p.set(place, i)
            off_pattern = p.let("pattern_square", "of that input's effect", self._misfit_square(t))
            with p.when(off_pattern > largest):
                p.set(suspect, formula.input_number[place])
            total += off_pattern
            evidence = {
                Code.INPUT_OUTSIDE: matters & (outside >= off_pattern),
                Code.OFF_PATTERN: matters,
            }

        effect = p.let("effect", "of doubted inputs, in standard errors", sqrt(total) / spread)
        self._settle(t, effect, seconds)
        with p.when(matters):
            p.set(formula.faulty_input, suspect)
        seems_frozen = p.work("seems_frozen", "an input that matters does", kind=Kind.FLAG)
        p.set(seems_frozen, matters & (sqrt(frozen) > FAMILIAR_AGAIN * spread))
        evidence |= {Code.ALL_FROZEN: flatlines.all_frozen, Code.INPUT_SEEMS_FROZEN: seems_frozen}
        return Doubts(evidence, effect, matters, flatlines.all_frozen | seems_frozen)

    def _settle(self, t: Expression, effect: Symbol, seconds: Symbol) -> None:
        """As `Unfamiliarity` does it, with the model's period for a scan."""
        p, matters, count = self.p, self._matters[t], self._formula.targets
        wary = p.declare("wary_for", Place.STATE, "seconds in which it is a relapse", count)[t]
        relapsed = flag(p, "relapsed", "the doubt came back soon", count)[t]
        p.remark(
            "So that it does not chatter, a doubt ends at half the effect at which it begins, and "
            "one that came back soon ends only after a while."
        )
        with p.when((effect > UNFAMILIAR) | (matters & (effect > FAMILIAR_AGAIN))):
            with p.when(~matters):
                p.set(relapsed, wary > 0.0)
            p.set(matters, True)
            p.set(wary, RELAPSE_SCANS * float(max(self._formula.model.period, 1.0)))
        with p.otherwise(wary > 0.0):
            p.set(wary, wary - seconds)
            p.set(matters, matters & relapsed & (wary > 0.0))

    def vouch(self, t: Expression, age: Symbol, share: Symbol) -> None:
        """The lab agreed `age` ago, when the inputs were out by `share` of what they are now."""
        p = self.p
        p.remark(
            "Inputs that have been out since the sample, and are alive, become familiar as far as "
            "they were out then, and at most by the width of their range."
        )
        with p.each(self._formula.width) as i, p.when(self._flatlines.rest[i] <= age):
            self._range.vouch(t, i, age, share, self._span[i])
            if self._pattern:
                most = self._span[i] / sqrt(p.symbols["pattern_variance"][i])
                self._pattern.vouch(t, i, age, share, most)
