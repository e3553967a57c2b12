"""How far the plant may have drifted while the lab was silent, from how the bias moved before.

The lab's noise moves the bias to and fro, and a drift takes it somewhere. So what counts is the
bias's variance about its own average of n results, beyond what noise explains. A random walk that
adds q with each result gives from n·q/6 to n·q/2, and a steady drift of s at least (n·s)²/12.
"""

from collections.abc import Callable

from lgcn_trainer.export.program import Expression, Program, Symbol

_SCALES = (16.0, 256.0)  # results, so that a fast analyser still shows a slow drift
# Noise alone gives 0.18 of its variance, and by chance up to this much and 2/n more.
_BY_NOISE, _BY_CHANCE = 0.25, 2.0
_WALK, _TREND = 4.0, 8.0  # between the two ends, as above
_SILENT_BEYOND = 3.0  # variances of drift: the interval has then doubled
_OVERDUE, _PAUSE = 3.0, 3600.0  # usual waits, and at least the seconds that a calibration takes


class Silence:
    def __init__(self, p: Program, retained: Callable[[str, str], Symbol]) -> None:
        self.p = p
        self._moves = retained("bias_moves", "how many it has made, up to a limit")
        self._scales = [
            (
                scale,
                retained(f"bias_lead_{scale:.0f}", f"over its average of {scale:.0f} results"),
                retained(f"bias_swing_{scale:.0f}", "the mean square of that lead"),
            )
            for scale in _SCALES
        ]
        self._wander = retained("wander", "the variance that a missed result adds")
        self._trend = retained("trend_square", "of a steady drift from result to result")
        self._interval = retained("lab_interval", "the mean seconds between samples")

    def learn(
        self, t: Expression, move: Symbol, noise: Expression, wait: Expression, count: Expression
    ) -> None:
        """The bias made this `move`, `wait` seconds after the last of `count` earlier results.
        `noise` is the lab's variance."""
        p, moves, interval = self.p, self._moves[t], self._interval[t]
        p.set(interval, interval + (wait - interval) / count)
        p.set(moves, moves + 1.0)
        p.at_most(moves, _SCALES[-1])
        wander, trend = self._wander[t], self._trend[t]
        p.set(wander, 0.0)
        p.set(trend, 0.0)
        for scale, leads, swings in self._scales:
            lead, swing = leads[t], swings[t]
            window = p.let("window", "the results in an average", moves)
            p.at_most(window, scale)
            p.set(lead, (lead + move) * (1.0 - 1.0 / window))
            p.set(swing, swing + (lead * lead - swing) / window)
            beyond = (swing - (_BY_NOISE + _BY_CHANCE / window) * noise) / window
            drift = p.let("drift", "the swing that noise does not explain, for each result", beyond)
            p.at_least(wander, _WALK * drift)
            p.at_least(trend, _TREND * drift / window)

    def judge(
        self, t: Expression, seconds: Expression, variance: Expression
    ) -> tuple[Symbol, Expression]:
        """The variance that so many `seconds` of silence add, and whether that is too much."""
        p, interval = self.p, self._interval[t]
        p.remark("While the lab is silent, the interval widens as this plant was seen to drift.")
        silence = p.let("silence", "seconds since the last sample that was used", seconds)
        widening = p.let("widening", "variance from the lab's silence", 0.0)
        with p.when((interval > 0.0) & (silence > interval)):
            missed = p.let("overdue", "results that should have come", silence / interval - 1.0)
            p.at_most(missed, 1e6)  # so that no product overflows
            p.set(widening, missed * (self._wander[t] + missed * self._trend[t]))
        is_overdue = (silence > _OVERDUE * interval) & (silence > _PAUSE)
        return widening, is_overdue & (widening > _SILENT_BEYOND * variance)
