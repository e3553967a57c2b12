"""Which Modbus requests fetch a set of registers and bits. No I/O."""

from collections.abc import Container, Iterable
from itertools import pairwise
from typing import NamedTuple

from lgcn_runtime.field.registers import Span

MAX_REGISTERS = 125  # the protocol's limit for one read; 16 times as many bits fit
_BITS_PER_REGISTER = 16


class Block(NamedTuple):
    """One request, and the wanted spans that it covers, in order."""

    span: Span
    parts: tuple[Span, ...]


def plan_reads(
    wanted: Iterable[Span], max_registers: int, max_gap: int, cuts: Container[Span] = ()
) -> list[Block]:
    """Merge neighbours into few requests, starting a new one at each span in `cuts`.

    A span is never divided: the halves of a number must come from the same instant.
    """
    blocks: list[Block] = []
    for span in sorted(set(wanted)):
        if blocks and span not in cuts:
            last = blocks[-1].span
            size = max(last.end, span.end) - last.start
            factor = _BITS_PER_REGISTER if span.table.holds_bits else 1
            near = span.table == last.table and span.start - last.end <= max_gap * factor
            if near and size <= max_registers * factor:
                blocks[-1] = Block(last._replace(size=size), (*blocks[-1].parts, span))
                continue
        blocks.append(Block(span, (span,)))
    return blocks


def best_cut(block: Block) -> Span:
    """Where to divide a refused block: at its widest gap, the likely hole; else in the middle."""
    gaps = [max(0, after.start - before.end) for before, after in pairwise(block.parts)]
    middle = (len(gaps) - 1) / 2
    return block.parts[1 + max(range(len(gaps)), key=lambda i: (gaps[i], -abs(i - middle)))]
