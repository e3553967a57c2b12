"""Late lab results: each is matched to the estimate at its sample time, then handed to the bias."""

import math

from lgcn_trainer.export.program import Expression, Kind, Number, Place, Program, Symbol, sqrt
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.bias import Bias, Sample
from lgcn_trainer.export.sensor.familiarity import Familiarity
from lgcn_trainer.export.sensor.formula import Formula, is_number
from lgcn_trainer.export.sensor.memory import Between, Past, flag

KEPT_ESTIMATES = 800  # every row of a historian's minutes, over the default age
_KEPT_VALUES = 6000  # so that many targets leave room in a block
_SAME_TIME = 60.0  # seconds: sample times are written to the minute, and by another clock
_UNSOUND = -1.0  # in place of the effect of inputs, for an estimate that had another doubt


def default_lab_age(period: float) -> float:
    """A long shift, or a hundred rows of a slow plant."""
    return max(12 * 3600.0, 100 * period)


class Lab:
    def __init__(
        self, p: Program, formula: Formula, inputs: Familiarity, bias: Bias, max_age: float
    ) -> None:
        self.p, self._formula, self._inputs, self._bias = p, formula, inputs, bias
        count, period = formula.targets, float(formula.model.period)
        kept = min(KEPT_ESTIMATES, _KEPT_VALUES // (2 * count + 1))
        # A little under the period, so that a scan which comes early is still kept.
        self._spacing = float(math.ceil(max(0.9 * period, max_age / kept)))
        self._same_time = min(_SAME_TIME, max(self._spacing / 2, max_age / 720))
        self._match = (self._spacing + period) / 2 + 1  # the farthest from a kept estimate
        rows = math.ceil(max_age / self._spacing) + 2
        self._past = Past.declare(p, "past", "estimates and effects of inputs", rows, 2 * count)
        self._recorded = flag(p, "recorded", "an estimate has been kept")
        self._entered = flag(p, "entered", "a result has come since the start", count)

    def forget(self) -> None:
        p, bias = self.p, self._bias
        p.clear([*bias.learned, bias.age, *self._inputs.learned])
        with p.each(self._formula.targets) as t:
            p.set(bias.variance[t], bias.trained[t])
            p.set(bias.noise[t], bias.trained[t])

    def close_last_result(self) -> None:
        """So that no correction brings back what has been forgotten."""
        self.p.clear([self._entered, self._bias.status])

    def count_time(self, seconds: Symbol) -> None:
        p, past, age = self.p, self._past, self._bias.age
        with p.when(self._recorded):
            p.set(past.since, past.since + seconds)
        with p.each(self._formula.targets) as t:
            p.set(age[t], age[t] + seconds)

    def note(self, t: Expression, is_unsound: Expression) -> None:
        """Takes this scan's estimate of one target."""
        p, values = self.p, self._past.values
        p.remark("For the lab results that are still to come.")
        p.set(values[2 * t], self._formula.raw[t])
        p.set(values[2 * t + 1], self._inputs.effects.untrained[t])
        with p.when(is_unsound):
            p.set(values[2 * t + 1], _UNSOUND)

    def remember(self) -> None:
        p, past = self.p, self._past
        p.set(past.ages[0], -past.since)
        with p.when(~self._recorded | (past.since >= self._spacing)):
            past.keep()
            p.set(self._recorded, True)

    def enter(self) -> None:
        p, past, bias = self.p, self._past, self._bias
        t: Expression = Number(0)
        if self._formula.targets > 1:
            t = p.declare("target", Place.GIVEN, "whose result it is", kind=Kind.WHOLE)
        result = p.declare("result", Place.GIVEN, "the lab's value")
        given = p.declare("age_seconds", Place.GIVEN, "since its sample was taken")
        p.remark("Find the kept estimates on either side of the sample time.")
        p.set(bias.status[t], reasons.NO_ESTIMATE)
        with p.when(self._recorded & (given >= -_SAME_TIME) & is_number(given)):
            age = p.let("age", "of the sample, in seconds", given)
            p.at_least(age, 0.0)
            found, moment = past.find(age), age - past.since
            nearest = p.let("nearest", "seconds to either", abs(moment - past.ages[found.newer]))
            p.at_most(nearest, abs(moment - past.ages[found.newer + 1]))
            between_calls = nearest <= self._formula.pace / 2.0 + 1.0
            with p.when((nearest <= self._match) | between_calls):
                self._take(t, result, age, found)

    def _take(self, t: Expression, result: Symbol, age: Symbol, found: Between) -> None:
        p, bias, entered = self.p, self._bias, self._entered[t]
        p.remark("The estimate at the sample time. It is less sure between two that differ.")
        value, older, newer = found.read(2 * t)
        estimate = p.let("past_estimate", "the model's own, at the sample time", value)
        scatter = (newer - older) * (newer - older) * found.nearness * (1.0 - found.nearness)
        unsure = p.let("unsure", "the variance of that estimate", scatter)
        p.remark("An empty entry neither replaces an earlier result nor shuts out a late one.")
        with p.when(bias.is_blank(t, result, estimate)):
            bias.suspect(t, reasons.MISTYPED)
        with p.otherwise(entered & (age >= bias.age[t] + self._same_time)):
            p.set(bias.status[t], reasons.OUT_OF_ORDER)
        with p.otherwise():
            self._make_way(t, age, entered & (age > bias.age[t] - self._same_time))
            spread = p.let("spread", "one standard error", sqrt(bias.variance[t] + unsure))
            sample = Sample(t, result, estimate, spread, self._past_effect(t, found))
            bias.screen(sample)
            with p.when(bias.status[t].equals(reasons.USED)):
                was_close, effect_now = bias.learn(sample), self._past.values[2 * t + 1]
                with p.when(was_close & (sample.effect > 0.0) & (effect_now > 0.0)):
                    share = p.let("share", "of a distance, from 0 to 1", 1.0)
                    with p.when(sample.effect < effect_now):
                        p.set(share, sample.effect / effect_now)
                    self._inputs.vouch(t, age, share)

    def _make_way(self, t: Expression, age: Symbol, corrects: Expression) -> None:
        p, bias, note = self.p, self._bias, "before the last result"
        copies = [
            p.declare(f"former_{s.name}", Place.STATE, note, s.size, s.kind) for s in bias.learned
        ]
        p.remark("A result for the same sample replaces the one before.")
        with p.when(corrects):
            for each, copy in zip(bias.learned, copies, strict=True):
                p.set(each[t], copy[t])
        with p.otherwise():
            p.set(bias.unused_for[t], bias.unused_for[t] + abs(bias.age[t] - age))
            p.set(bias.age[t], age)
            for each, copy in zip(bias.learned, copies, strict=True):
                p.set(copy[t], each[t])
        p.set(self._entered[t], True)

    def _past_effect(self, t: Expression, found: Between) -> Symbol:
        p, nearness = self.p, found.nearness
        value, older, newer = found.read(2 * t + 1)
        effect = p.let("past_effect", "of untrained inputs then; -1 for another doubt", value)
        with p.when(((older < 0.0) & (nearness < 1.0)) | ((newer < 0.0) & (nearness > 0.0))):
            p.set(effect, _UNSOUND)
        return effect
