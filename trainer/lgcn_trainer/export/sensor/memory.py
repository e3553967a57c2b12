"""Ways to remember the past in a fixed space, and in 32-bit reals at any rate of calls."""

from dataclasses import dataclass

from lgcn_trainer.export.program import (
    Element,
    Expression,
    Kind,
    Operand,
    Place,
    Program,
    Shift,
    Symbol,
    exp,
    floor,
)

_SERIES_BELOW = 0.03  # the series is then right to a millionth, and 1 - exp() no longer is
_FORGOTTEN = 30.0  # time constants; exp() of much more faults some controllers


def whole_seconds(p: Program, elapsed: Expression) -> Symbol:
    """A timer that adds 10 ms at a time stalls within days. One that adds these lasts 194 days."""
    fraction = p.declare("part_second", Place.STATE, "time that the timers have yet to count")
    p.remark("Timers count whole seconds, which add up without rounding.")
    p.set(fraction, fraction + elapsed)
    seconds = p.let("seconds", "whole seconds since the call before", floor(fraction))
    p.set(fraction, fraction - seconds)
    return seconds


def add_exactly(p: Program, total: Symbol | Element, rest: Symbol | Element, step: Operand) -> None:
    """Kahan's sum: what is too small to change `total` gathers in `rest` until it is not."""
    p.set(rest, rest + step)
    rounded = p.let("rounded", "a sum, as far as a real can hold it", total + rest)
    p.set(rest, rest - (rounded - total))
    p.set(total, rounded)


def share_of(p: Program, spans: Expression) -> Symbol:
    """1 - exp(-spans): how far an average moves in that many time constants."""
    share = p.let("share", "of a distance, from 0 to 1", spans)
    with p.when(share < _SERIES_BELOW):
        p.set(share, share * (1.0 - share * (0.5 - share / 6.0)))
    with p.otherwise(share < _FORGOTTEN):
        p.set(share, 1.0 - exp(-share))
    with p.otherwise():
        p.set(share, 1.0)
    return share


@dataclass(frozen=True)
class Past:
    """Rows of values, newest first. Row 0 is the latest seen, and the others are the ones kept.

    Ages count back from row 1, so they change only when a row is kept. Rows that were never
    filled have the age of the first one, and are never reached.
    """

    p: Program
    values: Symbol
    ages: Symbol
    since: Symbol  # seconds since row 1

    @classmethod
    def declare(cls, p: Program, name: str, note: str, rows: int, width: int) -> "Past":
        return cls(
            p,
            p.declare(name, Place.STATE, f"{note}, newest first", rows * width),
            p.declare(
                f"{name}_ages", Place.STATE, "seconds before the last row that was kept", rows
            ),
            p.declare(f"{name}_since", Place.STATE, "seconds since that row"),
        )

    @property
    def width(self) -> int:
        return self.values.size // self.ages.size

    def keep(self) -> None:
        """Row 0 becomes row 1, and the oldest row is lost."""
        p, ages = self.p, self.ages
        p.add(Shift(self.values, self.width), Shift(ages, 1))
        with p.each(ages.size) as row:
            p.set(ages[row], ages[row] + self.since)
        p.set(self.since, 0.0)

    def find(self, age: Expression) -> "Between":
        """The two rows on either side of `age` seconds ago, by halving."""
        p, ages, last = self.p, self.ages, self.ages.size - 1
        strides = [2**power for power in reversed(range(last.bit_length()))]
        stride = p.table(f"{self.values.name}_strides", "the steps of a search by halving", strides)
        wanted = p.let("wanted", "the age to look for", age - self.since)
        p.at_most(wanted, ages[last])
        p.at_least(wanted, ages[0])
        newer = p.let("newer", "the row just after that time", 0)
        with p.each(len(strides), in_order=True) as step:
            trial = p.let("trial", "a row to try", newer + stride[step])
            p.at_most(trial, last)
            with p.when(ages[trial] < wanted):
                p.set(newer, trial)
        gap = p.let("gap", "seconds between the two rows", ages[newer + 1] - ages[newer])
        nearness = p.let("nearness", "to the newer row, from 0 to 1", 0.0)
        with p.when(gap > 0.0):
            p.set(nearness, (ages[newer + 1] - wanted) / gap)
        return Between(self, newer, nearness)


@dataclass(frozen=True)
class Between:
    past: Past
    newer: Symbol
    nearness: Symbol

    def read(self, column: Operand) -> tuple[Expression, Symbol, Symbol]:
        """The value on the straight line between the two rows, then the older's and the newer's."""
        p, values, width = self.past.p, self.past.values, self.past.width
        older = p.let("before", "the older row's value", values[(self.newer + 1) * width + column])
        newer = p.let("after", "the newer row's value", values[self.newer * width + column])
        return older + self.nearness * (newer - older), older, newer


def flag(p: Program, name: str, note: str, size: int = 0, place: Place = Place.STATE) -> Symbol:
    return p.declare(name, place, note, size, Kind.FLAG)
