"""Frozen inputs, by the device's rule. What it knows of each input's habits is retained."""

from lgcn_runtime.core.flatline import LIVELY_CHANGES, STILL_SCANS, STILL_SECONDS, UNUSUAL
from lgcn_trainer.export.program import Element, Expression, Kind, Place, Program, Symbol
from lgcn_trainer.export.sensor.formula import Formula


class Flatlines:
    def __init__(self, p: Program, formula: Formula) -> None:
        self.p, self._formula = p, formula

        def retained(name: str, note: str) -> Symbol:
            return p.declare(name, Place.RETAINED, note, formula.width)

        self._value = retained("last_reading", "of each input")
        self.rest = retained("resting", "seconds for which it has kept that value")
        self._longest = retained("longest_rest", "its longest rest, which may have been a fault")
        self._habit = retained("second_rest", "its second longest: two are a habit")
        self._changes = retained("changes", "how often it has changed, up to a limit")
        self._lowest = retained("lowest_reading", "that it has had")
        self._highest = retained("highest_reading", "that it has had")
        self.frozen = p.work("frozen", "each input that seems so", formula.width, Kind.FLAG)
        self.all_frozen = p.work("all_frozen", "no input has moved for long", kind=Kind.FLAG)

    def update(self, seconds: Symbol) -> None:
        p, formula = self.p, self._formula
        patience = float(max(STILL_SECONDS, STILL_SCANS * formula.model.period))
        p.remark(
            "A lively input is frozen when it rests far longer than is its habit. But pumps and "
            "valves do rest at zero and at the ends of their travel, if training saw them there."
        )
        watched = p.let("watched", "the seconds of this step, less a gap in the calls", seconds)
        p.at_most(watched, patience / STILL_SCANS)
        p.set(self.all_frozen, True)
        with p.each(formula.width) as i:
            reading, rest = formula.reading[i], self.rest[i]
            p.set(rest, rest + watched)
            with p.when(reading.differs(self._value[i])):
                self._changed(i, reading)
            p.set(self.frozen[i], False)
            is_lively = self._changes[i] >= float(LIVELY_CHANGES)
            with p.when(rest <= patience):
                p.set(self.all_frozen, False)
            with p.otherwise(is_lively & (rest > UNUSUAL * self._habit[i])):
                inside = (reading > self._lowest[i]) & (reading < self._highest[i])
                untrained = formula.excess[i].differs(0.0)
                p.set(self.frozen[i], (inside & reading.differs(0.0)) | untrained)

    def _changed(self, i: Expression, reading: Element) -> None:
        p, rest = self.p, self.rest[i]
        with p.when(self._changes[i].equals(0.0)):
            p.set(self._lowest[i], reading)
            p.set(self._highest[i], reading)
        with p.otherwise(rest > self._longest[i]):
            p.set(self._habit[i], self._longest[i])
            p.set(self._longest[i], rest)
        with p.otherwise(rest > self._habit[i]):
            p.set(self._habit[i], rest)
        p.at_most(self._lowest[i], reading)
        p.at_least(self._highest[i], reading)
        with p.when(self._changes[i] < float(LIVELY_CHANGES)):
            p.set(self._changes[i], self._changes[i] + 1.0)
        p.set(self._value[i], reading)
        p.set(rest, 0.0)
