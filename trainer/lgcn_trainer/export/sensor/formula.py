"""From readings to the model's own estimate: checks, clamps, dead times, averages, the network."""

import math

import numpy as np

from lgcn_runtime.core.quality import Code
from lgcn_runtime.core.settings import LATE_SCANS
from lgcn_runtime.network import delays
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import settling_time
from lgcn_trainer.export.program import Expression, Kind, Place, Program, Symbol, exp
from lgcn_trainer.export.sensor import reasons
from lgcn_trainer.export.sensor.memory import Past, add_exactly, flag, share_of
from lgcn_trainer.export.sensor.numbers import Numbers
from lgcn_trainer.export.sensor.reasons import reason

LARGEST = 1e30  # historians and controllers use numbers beyond this for "no value"
NO_VALUE = 3e38
LONGEST_STEP = 1e9  # seconds
_STANDSTILL = 10_000.0  # calls in no time: more than a 10 ms task makes on a clock of minutes
_STEEPEST = 30.0  # the sigmoid is flat from here on, and exp() cannot overflow
_SEEN_SHARE = 1 - math.exp(-1)  # of the history, that must have been observed


def is_number(value: Expression) -> Expression:
    """False for a NaN, since it fails every comparison."""
    return abs(value) < LARGEST


class Formula:
    def __init__(self, p: Program, model: Model, numbers: Numbers) -> None:
        self.p, self.model, self.numbers = p, model, numbers
        self.width, self.targets = len(numbers.used), len(model.targets)
        self.inputs = p.declare("inputs", Place.GIVEN, "in the model's order", len(model.inputs))
        self.reading = p.work("reading", "the inputs that the model uses", self.width)
        self.excess = p.work("excess", "how far outside the training range, scaled", self.width)
        self.raw = p.work("raw", "the model's own estimates", self.targets)
        self.fault = p.work("fault", "why there is no estimate, or 0", kind=Kind.WHOLE)
        self.faulty_input = p.declare(
            "faulty_input", Place.SHOWN, "the input behind a reason, from 1; else 0", 0, Kind.WHOLE
        )
        self.input_number = p.table("input_number", "of each input that is used", numbers.used + 1)
        # The tag of the running condition, if it is none of the model's inputs.
        name = model.running.name if model.running else ""
        self.running_tag = "" if name in model.input_names else name

    @property
    def elapsed(self) -> Symbol:
        return self.p.work("time_step", "seconds since the call before")

    @property
    def pace(self) -> Symbol:
        return self.p.declare("pace", Place.STATE, "seconds from call to call, but for a gap")

    @property
    def primed(self) -> Symbol:
        return flag(self.p, "primed", "the history has its first row")

    @property
    def filling(self) -> Expression:
        return self._seen < _SEEN_SHARE

    @property
    def _seen(self) -> Symbol:
        return self.p.declare("seen", Place.STATE, "the share of the history that was observed")

    def read(self, *, timed: bool) -> None:
        """Sets `fault`. Of several, the last one here is given."""
        p = self.p
        p.heading("Is there anything to estimate from?")
        p.set(self.fault, reasons.GOOD)
        if timed:
            self._read_time()
        p.set(self.faulty_input, 0)
        with p.each(self.width) as i:
            uses_all = self.width == self.inputs.size
            p.set(self.reading[i], self.inputs[i if uses_all else self.input_number[i] - 1])
            with p.when(~is_number(self.reading[i])):
                p.set(self.fault, reason(Code.INPUT_BAD))
                p.set(self.faulty_input, self.input_number[i])
        if not (running := self.model.running):
            return
        p.remark(f"The plant runs while {running}.")
        value: Expression
        if self.running_tag:
            value = p.declare("running_tag", Place.GIVEN, "the tag that shows that the plant runs")
        else:
            value = self.inputs[self.model.input_names.index(running.name)]
        above, below = (
            float(np.clip(x, -LARGEST, LARGEST)) for x in (running.above, running.below)
        )
        ends = [value <= above] * (above > -LARGEST) + [value >= below] * (below < LARGEST)
        with p.when(~is_number(value)), p.when(self.fault.equals(reasons.GOOD)):
            p.set(self.fault, reason(Code.RUNNING_BAD))
        with p.otherwise(ends[0] | ends[1] if len(ends) > 1 else (ends or [value >= below])[0]):
            p.set(self.fault, reason(Code.STOPPED))
            p.set(self.faulty_input, 0)

    def _read_time(self) -> None:
        p, remembers = self.p, self.model.remembers
        given = p.declare("elapsed_seconds", Place.GIVEN, "since the call before")
        last = p.declare("last_step", Place.STATE, "the last of those that was above zero")
        p.set(self.elapsed, 0.0)
        with p.when((given > 0.0) & (given <= LONGEST_STEP)):
            p.set(self.elapsed, given)
            p.set(self.pace, given)
            p.at_most(self.pace, last)
            p.set(last, given)
        with p.otherwise(given.differs(0.0)):
            p.set(self.fault, reason(Code.NOT_SCANNING))
        if not remembers:
            return
        still = p.declare("timeless_calls", Place.STATE, "in a row")
        p.remark("A clock that stands still would stop the history. Untold time is a gap in it.")
        with p.when(self.elapsed > 0.0):
            p.set(still, 0.0)
        with p.otherwise(still < _STANDSTILL):
            p.set(still, still + 1.0)
        with p.otherwise():
            p.set(self.fault, reason(Code.NOT_SCANNING))
        with p.when(self.fault.differs(reasons.GOOD)):
            p.set(self._untold, self._untold + self.pace)

    @property
    def _untold(self) -> Symbol:
        return self.p.declare("untold", Place.STATE, "a guess of the seconds that no call gave")

    def count_time(self) -> None:
        """For every call, with or without a fault."""
        if self.model.remembers:
            self.p.set(self._unfed, self._unfed + self.elapsed)

    @property
    def _unfed(self) -> Symbol:
        return self.p.declare("unfed", Place.STATE, "seconds since the history's last row")

    def estimate(self) -> None:
        """Sets `raw` and `excess`."""
        p, numbers = self.p, self.numbers
        feature = p.work("feature", "scaled inputs, then their averages", numbers.slopes.shape[1])
        low = p.table("input_low", "the training range of each input: its lower end", numbers.lows)
        high = p.table("input_high", "and its upper end", numbers.highs)
        centre = p.table("input_centre", "scaled = (input - centre) * factor", numbers.centres)
        factor = p.table("input_factor", "see the centre", numbers.factors)
        p.remark("Hold each input to its training range, and scale it.")
        with p.each(self.width) as i:
            held = p.let("held", "an input within its range", self.reading[i])
            p.at_least(held, low[i])
            p.at_most(held, high[i])
            p.set(feature[i], (held - centre[i]) * factor[i])
            p.set(self.excess[i], self.reading[i] - held)
            farthest = 1e3 / factor[i]  # so that no product overflows
            p.at_most(self.excess[i], farthest)
            p.at_least(self.excess[i], -farthest)
            p.set(self.excess[i], self.excess[i] * factor[i])
        if self.model.remembers:
            if self.model.longest_delay:
                self._delay(feature)
            if self.model.history:
                self._average(feature)
            self._watch_for_gaps()
        self._network(feature)

    def _delay(self, feature: Symbol) -> None:
        """As `DelayLine` does it."""
        p, places = self.p, np.flatnonzero(self.numbers.delays)
        if not len(places):
            return
        delayed = p.table("delayed", "the features that have a dead time", places)
        dead_time = p.table("dead_time", "in seconds", self.numbers.delays[places])
        line = Past.declare(p, "line", "delayed inputs", delays.RESOLUTION + 3, len(places))
        rest = p.declare("line_rest", Place.STATE, "what is too small to add to them yet")
        p.remark("Dead times: each input as it was that long ago, between the rows that were kept.")
        with p.when(self.primed):
            add_exactly(p, line.since, rest, self._unfed)
        with p.otherwise():
            p.clear([line.since, rest, line.ages])
        with p.each(len(places)) as i:
            p.set(line.values[i], feature[delayed[i]])
        p.set(line.ages[0], -line.since)
        with p.when(~self.primed | (line.since >= self.model.longest_delay / delays.RESOLUTION)):
            line.keep()
            p.set(rest, 0.0)
        with p.each(len(places)) as i:
            p.set(feature[delayed[i]], line.find(dead_time[i]).read(i)[0])

    def _average(self, feature: Symbol) -> None:
        p, width, history = self.p, self.width, self.model.history
        constant = p.table("time_constant", "of the averages, in seconds", np.array(history, float))
        average = p.declare("average", Place.STATE, "of the scaled inputs", width * len(history))
        rest = p.declare("average_rest", Place.STATE, "too small to add to them yet", average.size)
        p.remark(
            "Averages. A fast task moves them by less than their last digit, so what is rounded "
            "off is kept and added later."
        )
        with p.each(len(history), in_order=True) as h:
            share = share_of(p, self._unfed / constant[h])
            with p.each(width) as i:
                place = h * width + i
                with p.when(~self.primed):
                    p.set(average[place], feature[i])
                    p.set(rest[place], 0.0)
                add_exactly(p, average[place], rest[place], share * (feature[i] - average[place]))
                p.set(feature[place + width], average[place])

    def _watch_for_gaps(self) -> None:
        p, seen = self.p, self._seen
        rest = p.declare("seen_rest", Place.STATE, "too small to add to it yet")
        usual = p.declare("usual_step", Place.STATE, "seconds from row to row")
        p.remark("History that was not observed, at a start or in a gap, is only a guess.")
        unseen = self._unfed + self._untold
        share = share_of(p, unseen / float(settling_time(self.model)))
        with p.when(~self.primed):
            p.clear([seen, rest])
        with p.otherwise(unseen > float(LATE_SCANS) * usual):
            p.set(seen, seen - share * seen)
        with p.otherwise():
            add_exactly(p, seen, rest, share * (1.0 - seen))
        p.set(usual, self.elapsed)
        p.at_least(usual, float(self.model.period))
        p.clear([self._unfed, self._untold])
        p.set(self.primed, True)

    def _network(self, feature: Symbol) -> None:
        p, numbers = self.p, self.numbers
        constant = p.table("intercept", "of each target", numbers.constants)
        p.remark(
            "The network: a linear part" + (", and sigmoid nodes." if self.model.nodes else ".")
        )
        with p.each(self.targets) as t:
            p.set(self.raw[t], 0.0)
        p.add_product(
            self.raw, p.table("slope", "by target, then feature", numbers.slopes), feature
        )
        if self.model.nodes:
            node = p.work("node", "the hidden nodes", self.model.nodes)
            bias = p.table("node_bias", "of each node", numbers.biases)
            with p.each(node.size) as i:
                p.set(node[i], bias[i])
            p.add_product(
                node, p.table("weight", "by node, then feature", numbers.weights), feature
            )
            with p.each(node.size) as i:
                p.at_least(node[i], -_STEEPEST)
                p.at_most(node[i], _STEEPEST)
                p.set(node[i], 1.0 / (1.0 + exp(-node[i])))
            weights = p.table("node_weight", "by target, then node", numbers.node_weights)
            p.add_product(self.raw, weights, node)
        with p.each(self.targets) as t:
            p.set(self.raw[t], self.raw[t] + constant[t])
