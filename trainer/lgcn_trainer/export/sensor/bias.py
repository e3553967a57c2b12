"""What lab results teach: a bias, the size of the errors, and the doubts that go with them.

    miss = result - (the model's estimate at the sample time + bias)
    bias += gain·miss

A result far from the estimate is set aside, and is a doubt until the next one. Two large misses on
one side are a step in the process, which the bias follows at once. All of it is retained.
"""

from dataclasses import dataclass

import numpy as np

from lgcn_runtime.core.effects import UNFAMILIAR
from lgcn_runtime.core.quality import Code
from lgcn_runtime.learning.outliers import plausible_range
from lgcn_trainer.export.program import Expression, Kind, Place, Program, Symbol, sqrt
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.formula import LARGEST, Formula, is_number
from lgcn_trainer.export.sensor.reasons import reason

GAIN = 0.3  # as in commercial soft sensors; the first results get more
HALF_INTERVAL = 1.645  # standard errors, for 90% of normal errors
_FAR, _AGREES, _LARGE = 4.0, 3.0, 2.0  # misses, in standard errors
_CONFIRMATIONS = 3.0  # results in a row that agree end a loss
_LEAST_SPREAD = 0.05  # of the held-out error
_LEAST_DRIFT = 0.2  # standard errors, from one result to the next
_SILENT_BEYOND = 3.0  # variances of drift: the interval has then doubled
_PRIOR_RESULTS, _MEMORY = 3.0, 25.0  # the held-out error counts as so many of the latest results
_STUCK_AFTER = 2.0  # repeats of one value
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
        self._slips = retained("slips", "results in a row that look mistyped")
        self._trend = retained("bias_trend", "the mean of the bias's moves")
        self._drift = retained("bias_drift", "and their mean square")
        self._interval = retained("lab_interval", "the mean seconds between samples")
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
        p, interval = self.p, self._interval[t]
        p.remark("While the lab is silent, the interval widens as this plant was seen to drift.")
        widening = p.let("widening", "variance from the lab's silence", 0.0)
        with p.when(interval > 0.0):
            silence = self.age[t] + self.unused_for[t]
            missed = p.let("overdue", "results that should have come", silence / interval - 1.0)
            with p.when(missed > 0.0):
                p.set(
                    widening, missed * (self._drift[t] + missed * self._trend[t] * self._trend[t])
                )
        p.set(margin[t], HALF_INTERVAL * sqrt(self.variance[t] + widening))
        held = (Code.LEARNING_LOST, Code.SETUP_CHANGED, Code.LAB_DISAGREES, Code.DRIFTING)
        evidence = {code: self._doubts(t, code) for code in held}
        too_wide = widening > _SILENT_BEYOND * self.variance[t]
        return evidence | {
            Code.INPUT_RECOVERED: inputs_are_back & (abs(self._borrowed[t]) > margin[t]),
            Code.LAB_REPEATS: self._is_stuck(t),
            Code.LAB_SILENT: self._doubts(t, Code.LAB_SILENT) | too_wide,
            Code.IMPLAUSIBLE: ~self._is_plausible(t, estimate),
        }

    def screen(self, sample: Sample) -> None:
        """Leaves the status at USED unless the result says nothing about the plant."""
        p, t, result, spread = self.p, sample.target, sample.result, sample.spread
        status, slips = self.status[t], self._slips[t]
        shift = p.table(
            "point_shift", "of a decimal point", 10.0 ** np.array([-3, -2, -1, 1, 2, 3])
        )
        p.remark("A blank, or a misplaced decimal point. One is a slip, and two in a row a doubt.")
        p.set(status, reasons.USED)
        expected = p.let("expected", "the estimate, with the bias", sample.estimate + self.value[t])
        outside = (result < self._low[t]) | (result > self._high[t])
        strange = p.let("is_strange", "a result outside the training range", outside)
        far = p.let("far_off", "the largest miss that is believed at once", _FAR * spread)
        with p.when(~is_number(result) | (strange & result.equals(0.0) & (abs(expected) > far))):
            p.set(status, reasons.MISTYPED)
        # Any number fits an estimate of about zero, once its point has moved far enough.
        telling = strange & (abs(result - expected) > far) & (abs(expected) > far)
        with p.otherwise(telling), p.each(shift.size) as i:
            fits = abs(result * shift[i] - expected) < _AGREES * spread
            with p.when(fits):
                p.set(status, reasons.MISTYPED)
        with p.when(status.equals(reasons.MISTYPED)):
            p.set(slips, slips + 1.0)
            with p.when((slips > 1.0) & self._ends_easily(t)):
                p.set(self.doubt[t], reason(Code.LAB_DISAGREES))
        with p.otherwise(result.equals(self._last_result[t]) & (self._results[t] > 0.0)):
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
        p.set(self._slips[t], 0.0)
        miss = p.let("miss", "result less estimate", sample.result - p.symbols["expected"])
        plausible = p.let("is_plausible", "as a value", self._is_plausible(t, sample.result))
        sound = (sample.effect >= 0.0) & (sample.effect <= UNFAMILIAR * spread)
        was_sound = p.let("was_sound", "no input was doubted at the sample time", sound)

        p.remark("Two large misses on one side are a step, of the smaller one's size.")
        move = p.let("correction", "of the bias", 0.0)
        with p.when(plausible & (miss > _LARGE * spread) & (last > _LARGE * spread)):
            p.set(move, miss)
            p.at_most(move, last)
        with p.otherwise(plausible & (miss < -_LARGE * spread) & (last < -_LARGE * spread)):
            p.set(move, miss)
            p.at_least(move, last)
        self._weigh_doubt(t, miss, move, spread, was_sound)

        p.remark("The bias takes a share of the rest, unless that is too far off to believe.")
        with p.when(abs(miss - move) <= far):
            gain = p.let("bias_gain", "the share that it takes", 1.0 / (self._results[t] + 2.0))
            p.at_least(gain, GAIN)
            p.set(move, move + gain * self.variance[t] / (spread * spread) * (miss - move))
        with p.otherwise(move.equals(0.0)):
            p.set(status, reasons.SET_ASIDE)

        p.remark("The usual miss. A lone result that is set aside does not count towards it.")
        with p.when(status.equals(reasons.USED) | (plausible & (abs(last) > far))):
            size = p.let("miss_size", "up to a limit", abs(miss))
            p.at_most(size, far)
            variance, weight = self.variance[t], self._results[t] + (_PRIOR_RESULTS + 1)
            p.set(variance, variance + (size * size - variance) / weight)
            p.at_least(variance, _LEAST_SPREAD**2 * self.trained[t])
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
            with p.when((abs(miss) > far) & self._ends_easily(t)):
                p.set(self.doubt[t], reason(Code.LAB_DISAGREES))
                with p.when(abs(step) > far):
                    p.set(self.doubt[t], reason(Code.DRIFTING))

    def _move(self, t: Expression, move: Symbol, spread: Symbol, was_sound: Symbol) -> None:
        p, results = self.p, self._results[t]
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
        square = p.let("move_square", "of the bias's move", move * move)
        p.at_least(square, _LEAST_DRIFT**2 * self.variance[t])
        with p.when(results > 0.0):
            means = (self._trend[t], self._drift[t], self._interval[t])
            for mean, value in zip(means, (move, square, self.unused_for[t]), strict=True):
                p.set(mean, mean + (value - mean) / results)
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
