"""Which reads a unit takes, as learned from those that failed. No I/O."""

from collections.abc import Collection, Iterable
from itertools import pairwise

from lgcn_runtime.field.planning import Block, best_cut, plan_reads
from lgcn_runtime.field.registers import Span

_SMALLEST_LIMIT = 8  # registers; a smaller read that fails has a wrong address, not a wrong size
_RELAX_EVERY = 600.0  # s; then what was refused is tried again
# s after each miss of an address that has never answered. The first few may be a bad line's doing.
_RESTS = (4.0, 4.0, 4.0, 4.0, 4.0, 48.0, _RELAX_EVERY)


class Layout:
    def __init__(self, max_registers: int, max_gap: int) -> None:
        self.cuts: set[Span] = set()  # each starts a request, for a while
        self.silent: dict[Span, tuple[int, float]] = {}  # misses in a row, and the last one's time
        self._given = self._max_registers = max_registers
        self._max_gap = max_gap
        self._relax_at = 0.0
        self._lasting_cuts: set[Span] = set()

    def plan(self, spans: Iterable[Span]) -> list[Block]:
        wanted = (span for span in spans if span not in self.silent)
        return plan_reads(
            wanted, self._max_registers, self._max_gap, self.cuts | self._lasting_cuts
        )

    def room(self, span: Span) -> int:
        """How many unused registers may be read after it."""
        size = -(-span.size // 16) if span.table.holds_bits else span.size
        return 0 if self._lasting_cuts else min(self._max_gap, self._max_registers - size)

    def relax(self, now: float) -> bool:
        """A refusal may have been a passing fault. True if those so far are now forgotten."""
        if is_due := now > self._relax_at:
            self.cuts.clear()
            self._relax_at = now + _RELAX_EVERY
        return is_due

    def rested(self, spans: Iterable[Span], now: float) -> list[Span]:
        """Those of the silent ones that are due another try, the longest waiting first."""
        misses = {span: self.silent[span] for span in spans if span in self.silent}
        due = (span for span, (count, at) in misses.items() if now >= at + _RESTS[count - 1])
        return sorted(due, key=lambda span: misses[span][1])

    def miss(self, span: Span, now: float) -> None:
        count, _ = self.silent.get(span, (0, now))
        self.silent[span] = min(count + 1, len(_RESTS)), now

    def doubt_misses(self) -> None:
        """Other requests fail too, so the line may be at fault, or the device be restarting."""
        self.silent = {span: (1, at) for span, (_, at) in self.silent.items()}

    def split(self, block: Block) -> None:
        self.cuts.add(best_cut(block))

    def avoid(self, block: Block, answered: Collection[Span], now: float) -> None:
        """For a read that gets no reply. Each try costs a timeout, so this is meant to last."""
        span, parts = block
        has_worked = any(_covers(each, span) for each in answered)
        if len(parts) == 1:
            if not has_worked:
                self.miss(span, now)
        elif has_worked:
            self.split(block)
        elif (
            not span.table.holds_bits
            and span.size > max(_SMALLEST_LIMIT, _largest(answered))
            and all(after.start <= before.end for before, after in pairwise(parts))
        ):
            self._max_registers = max(-(-span.size // 2), _largest(answered))
        else:
            self._lasting_cuts.add(best_cut(block))

    def needs(self, spans: Collection[Span]) -> dict[str, int]:
        """The settings under which only reads are made that are known to work."""
        if not (self.cuts or self._lasting_cuts or self._max_registers < self._given):
            return {}
        working = [block.span for block in self.plan(spans)]
        smaller, no_gaps = {"max_registers": _largest(working) or 1}, {"max_gap": 0}
        is_gapless = working == [b.span for b in plan_reads(spans, self._given, 0)]
        for keys in ({}, no_gaps if is_gapless else smaller, no_gaps, smaller):
            limits = keys.get("max_registers", self._given), keys.get("max_gap", self._max_gap)
            reads = [block.span for block in plan_reads(spans, *limits)]
            if all(any(_covers(each, read) for each in working) for read in reads):
                return keys
        return smaller | no_gaps


def _covers(outer: Span, inner: Span) -> bool:
    return outer.table == inner.table and outer.start <= inner.start and inner.end <= outer.end


def _largest(spans: Iterable[Span]) -> int:
    return max((span.size for span in spans if not span.table.holds_bits), default=0)
