"""What lab results teach: a bias, the size of the errors, and the doubts that go with them.

    miss = result - (the model's estimate at the sample time + bias)
    bias += gain·miss

A result far from the estimate is set aside, and two in a row are a doubt. But two large misses on
one side are a step in the process, which the bias follows at once. All of it is retained.
"""

from dataclasses import dataclass

import numpy as np

from lgcn_runtime.core.effects import UNFAMILIAR
from lgcn_runtime.core.quality import Code
from lgcn_runtime.learning.outliers import plausible_range
from lgcn_runtime.learning.screened_model import DISAGREEMENT
from lgcn_trainer.export.program import Expression, Kind, Place, Program, Symbol, sqrt
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.formula import LARGEST, Formula, is_number
from lgcn_trainer.export.sensor.reasons import reason
from lgcn_trainer.export.sensor.silence import Silence

GAIN = 0.3  # as in commercial soft sensors; the first results get more
HALF_INTERVAL = 1.645  # standard errors, for 90% of normal errors
_WILD, _FAR, _AGREES, _LARGE = 6.0, 4.0, 3.0, 2.0  # misses, in standard errors
_CONFIRMATIONS = 3.0  # results in a row that agree end a loss
_LEAST_SPREAD = 0.05  # of the held-out error
_PRIOR_RESULTS, _MEMORY = 3.0, 25.0  # the held-out error counts as so many of the latest results
_STUCK_AFTER, _BELIEVED_AFTER = 2.0, 4.0  # repeats of one value
_LEFT = LARGEST / 10  # in place of the anchor, once the estimate has moved away from it


@dataclass(frozen=True)
class Sample:
    """A lab result, and how things stood at its sample time."""

    target: Expression
    result: Symbol
    estimate: Symbol  # the model's own
    spread: Symbol  # one standard error
    effect: (
        Symbol  # of inputs that training lacked; below zero if there was another doubt about them
    )


class Bias:
    def __init__(self, p: Program, formula: Formula) -> None:
        self.p, count = p, formula.targets
        self.learned: list[Symbol] = []  # what a result changes, and its correction takes back

        def retained(name: str, note: str, kind: Kind = Kind.REAL) -> Symbol:
            self.learned.append(p.declare(name, Place.RETAINED, note, count, kind))
            return self.learned[-1]

        self.value = retained("bias", "added to each target's estimate")
        self._mirror = retained("minus_bias", "shows a copy that was torn or damaged")
        self.variance = retained("variance", "of the misses")
        self.doubt = retained("doubt", "a reason that only lab results end", Kind.WHOLE)
        self._agreed = retained("agreed", "results in a row that agree")
        self._borrowed = retained("borrowed", "bias that was learned while inputs were doubted")
        self._results = retained("results", "how many were used, up to a limit")
        self._last_miss = retained("last_miss", "what the bias has left of it")
        self._suspects = retained("suspects", "results in a row that were not believed")
        self.noise = retained("noise", "the variance from one result to the next")
        self._silence = Silence(p, retained)
        self._last_result = retained("last_result", "as it was entered")
        self._repeats = retained("repeats", "how often it has come again")
        self._anchor = retained("anchor", "the estimate when it first came")
        self.unused_for = retained("unused_for", "seconds from the last used sample to the last")
        self.age = p.declare("sample_age", Place.RETAINED, "seconds since the last sample", count)
        self.status = p.declare("lab_status", Place.SHOWN, "see LAB_", count, Kind.WHOLE)

        targets = formula.model.targets
        low, high = np.array([(each.low, each.high) for each in targets], float).T
        lowest, highest = np.array([plausible_range(each) for each in targets], float).T
        self.trained = p.table(
            "trained_variance", "of the held-out errors", formula.numbers.errors**2
        )
        self._low = p.table("target_low", "each target's training range: its lower end", low)
        self._high = p.table("target_high", "and its upper end", high)
        self._lowest = p.table("plausible_low", "no estimate below this is Good", lowest)
        self._highest = p.table("plausible_high", "nor any above this", highest)

    def is_whole(self, t: Expression) -> Expression:
        return self._mirror[t].equals(-self.value[t]) & (self.variance[t] > 0.0)

    def publish(
        self, t: Expression, estimate: Expression, margin: Symbol, inputs_are_back: Expression
    ) -> dict[Code, Expression]:
        """Sets the margin, and gives what the lab has to say against the estimate."""
        p, silence, variance = self.p, self.age[t] + self.unused_for[t], self.variance[t]
        widening, too_wide = self._silence.judge(t, silence, variance)
        usual = p.let("half_width", "of the interval", HALF_INTERVAL * sqrt(variance + widening))
        p.set(margin[t], usual)
        p.remark("A result that was set aside may yet prove right, so the interval reaches it.")
        last = abs(self._last_miss[t])
        with p.when((self._suspects[t] > 0.0) & (last > _FAR * sqrt(variance))):
            p.set(margin[t], usual + last)
        held = (Code.LEARNING_LOST, Code.SETUP_CHANGED, Code.LAB_DISAGREES, Code.DRIFTING)
        evidence = {code: self._doubts(t, code) for code in held}
        return evidence | {
            Code.INPUT_RECOVERED: inputs_are_back & (abs(self._borrowed[t]) > usual),
            Code.LAB_REPEATS: self._is_stuck(t),
            Code.LAB_SILENT: self._doubts(t, Code.LAB_SILENT) | too_wide,
            Code.IMPLAUSIBLE: ~self._is_plausible(t, estimate),
        }

    def is_blank(self, t: Expression, result: Symbol, estimate: Symbol) -> Expression:
        """No number, or a 0 that neither training nor the estimate makes likely."""
        unseen = (self._low[t] > 0.0) | (self._high[t] < 0.0)
        is_far = abs(estimate + self.value[t]) > _FAR * sqrt(self.variance[t])
        return ~is_number(result) | (result.equals(0.0) & unseen & is_far)

    def suspect(self, t: Expression, status: Expression) -> None:
        """One such result may be a slip. With the second, either they or the estimate are wrong."""
        p, suspects = self.p, self._suspects[t]
        p.set(self.status[t], status)
        p.set(suspects, suspects + 1.0)
        with p.when((suspects >= float(DISAGREEMENT)) & self._ends_easily(t)):
            p.set(self.doubt[t], reason(Code.LAB_DISAGREES))

    def screen(self, sample: Sample) -> None:
        """Leaves the status at USED unless the result says nothing about the plant."""
        p, t, result, spread = self.p, sample.target, sample.result, sample.spread
        status = self.status[t]
        shift = p.table(
            "point_shift", "of a decimal point", 10.0 ** np.array([-3, -2, -1, 1, 2, 3])
        )
        p.remark("A misplaced decimal point.")
        p.set(status, reasons.USED)
        expected = p.let("expected", "the estimate, with the bias", sample.estimate + self.value[t])
        outside = (result < self._low[t]) | (result > self._high[t])
        far = p.let("far_off", "a miss that chance does not explain", _FAR * spread)
        # Any number fits an estimate of about zero, once its point has moved far enough.
        telling = outside & (abs(result - expected) > far) & (abs(expected) > far)
        with p.when(telling), p.each(shift.size) as i:
            fits = abs(result * shift[i] - expected) < _AGREES * spread
            with p.when(fits):
                p.set(status, reasons.MISTYPED)
        with p.when(status.equals(reasons.MISTYPED)):
            self.suspect(t, reasons.MISTYPED)
        with p.otherwise(result.equals(self._last_result[t])):
            p.remark("An analyser that repeats itself while the inputs move is stuck.")
            p.set(self._repeats[t], self._repeats[t] + 1.0)
            with p.when(abs(sample.estimate - self._anchor[t]) > far):
                p.set(self._anchor[t], _LEFT)
            with p.when(self._is_stuck(t)):
                p.set(status, reasons.REPEATED)
        with p.otherwise():
            p.set(self._last_result[t], result)
            p.set(self._repeats[t], 0.0)
            p.set(self._anchor[t], sample.estimate)

    def learn(self, sample: Sample) -> Expression:
        """Gives whether the result was close to the estimate."""
        p, t, spread = self.p, sample.target, sample.spread
        last, far, status = self._last_miss[t], p.symbols["far_off"], self.status[t]
        miss = p.let("miss", "result less estimate", sample.result - p.symbols["expected"])
        plausible = p.let("is_plausible", "as a value", self._is_plausible(t, sample.result))
        sound = (sample.effect >= 0.0) & (sample.effect <= UNFAMILIAR * spread)
        was_sound = p.let("was_sound", "no input was doubted at the sample time", sound)

        p.remark(
            "Two large misses on one side are a step, of the smaller one's size. The same value "
            "again may be the same slip, and is no news until it has come five times."
        )
        repeats = self._repeats[t]
        is_new = repeats.equals(0.0) | (repeats >= _BELIEVED_AFTER)
        is_news = p.let("is_news", "a plausible result that is no mere repeat", plausible & is_new)
        move = p.let("correction", "of the bias", 0.0)
        with p.when(is_news & (miss > _LARGE * spread) & (last > _LARGE * spread)):
            p.set(move, miss)
            p.at_most(move, last)
        with p.otherwise(is_news & (miss < -_LARGE * spread) & (last < -_LARGE * spread)):
            p.set(move, miss)
            p.at_least(move, last)
        self._weigh_doubt(t, miss, move, spread, was_sound)

        p.remark("The bias takes a share of the rest, unless that is too far off to believe.")
        with p.when(abs(miss - move) <= _WILD * spread):
            gain = p.let("bias_gain", "the share that it takes", 1.0 / (self._results[t] + 2.0))
            p.at_least(gain, GAIN)
            p.set(move, move + gain * self.variance[t] / (spread * spread) * (miss - move))
        with p.otherwise(move.equals(0.0)):
            self.suspect(t, reasons.SET_ASIDE)

        p.remark("The usual miss. A lone result that is set aside does not count towards it.")
        with p.when(status.equals(reasons.USED) | (is_news & (abs(last) > far))):
            size = p.let("miss_size", "up to a limit", abs(miss))
            p.at_most(size, far)
            variance, weight = self.variance[t], self._results[t] + (_PRIOR_RESULTS + 1)
            p.set(variance, variance + (size * size - variance) / weight)
            p.at_least(variance, _LEAST_SPREAD**2 * self.trained[t])
            p.set(size, abs(miss - last))  # a drift adds little to this
            p.at_most(size, far)
            p.set(self.noise[t], self.noise[t] + (size * size / 2.0 - self.noise[t]) / weight)
        p.set(last, 0.0)
        with p.when(plausible):
            p.set(last, miss - move)
        with p.when(status.equals(reasons.USED)):
            self._move(t, move, spread, was_sound)
        return abs(miss) < _LARGE * spread

    def _weigh_doubt(
        self, t: Expression, miss: Symbol, step: Symbol, spread: Symbol, was_sound: Symbol
    ) -> None:
        p, agreed, far = self.p, self._agreed[t], self.p.symbols["far_off"]
        p.remark("Results that agree end a doubt: three after a loss, and else one.")
        with p.when((abs(miss) < _AGREES * spread) & step.equals(0.0)):
            p.set(agreed, agreed + 1.0)
            with p.when((agreed >= _CONFIRMATIONS) | self._ends_easily(t)):
                p.set(self.doubt[t], reasons.GOOD)
            with p.when(was_sound):
                p.set(self._borrowed[t], 0.0)
        with p.otherwise():
            p.set(agreed, 0.0)
            with p.when((abs(step) > far) & self._ends_easily(t)):
                p.set(self.doubt[t], reason(Code.DRIFTING))

    def _move(self, t: Expression, move: Symbol, spread: Symbol, was_sound: Symbol) -> None:
        p, results = self.p, self._results[t]
        p.set(self._suspects[t], 0.0)
        p.set(self.value[t], self.value[t] + move)
        p.set(self._mirror[t], -self.value[t])
        with p.when(~was_sound):
            p.set(self._borrowed[t], self._borrowed[t] + move)
        p.remark(
            "How fast the plant drifts, and how often the lab reports. A step counts as a large "
            "miss, and the first result as no drift."
        )
        p.at_most(move, _LARGE * spread)
        p.at_least(move, -_LARGE * spread)
        with p.when(results > 0.0):
            self._silence.learn(t, move, self.noise[t], self.unused_for[t], results)
        p.set(self.unused_for[t], 0.0)
        with p.when(results < _MEMORY - _PRIOR_RESULTS - 1):
            p.set(results, results + 1.0)

    def _doubts(self, t: Expression, code: Code) -> Expression:
        return self.doubt[t].equals(reason(code))

    def _ends_easily(self, t: Expression) -> Expression:
        """Unless it is a loss."""
        return ~(self._doubts(t, Code.LEARNING_LOST) | self._doubts(t, Code.SETUP_CHANGED))

    def _is_stuck(self, t: Expression) -> Expression:
        return (self._repeats[t] >= _STUCK_AFTER) & (self._anchor[t] >= _LEFT / 2)

    def _is_plausible(self, t: Expression, value: Expression) -> Expression:
        return (value >= self._lowest[t]) & (value <= self._highest[t])
