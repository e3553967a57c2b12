"""Which small change to a tag's config would give a value like those the model was trained on."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from lgcn_runtime.base.records import Variable
from lgcn_runtime.field import registers
from lgcn_runtime.field.registers import Span, Table
from lgcn_runtime.field.tags import ModbusTag, Tag

_PLAUSIBLE_MARGIN = 1.0  # widths of the training range; a plant may well be that far outside it
_GUESS_MARGIN = 0.1  # stricter, because some of a hundred guesses will fit by chance
_TINY = 1e-15  # of the range's size: no measurement, but the usual look of misordered bytes
_MOST_GUESSES = 4
_FACTORS = (0.1, 0.01, 0.001, 10.0, 100.0, 1000.0)
_REGISTER_TABLES = (Table.HOLDING_REGISTERS, Table.INPUT_REGISTERS)
_COMMON_TYPES = ("float32", "int16", "uint16", "int32", "uint32", "float64")
_WIDEST = 4  # registers

Words = Mapping[Span, int]  # what single registers hold; those that were refused are absent


class Guess(NamedTuple):
    changes: dict[str, str | float]  # config keys and their new values
    value: float


def is_plausible(value: float, variable: Variable, margin: float = _PLAUSIBLE_MARGIN) -> bool:
    size = max(abs(variable.low), abs(variable.high))
    slack = margin * (variable.high - variable.low or size)
    in_range = variable.low - slack <= value <= variable.high + slack
    return in_range and not 0 < abs(value) < _TINY * size


def single_registers(span: Span) -> list[Span]:
    return [Span(span.table, address, 1) for address in range(span.start, span.end)]


def surroundings(tag: ModbusTag) -> list[Span]:
    """The registers that `guesses` looks at."""
    first = max(tag.span.start - 1, 0)
    end = min(tag.span.start + 1 + _WIDEST, registers.LAST_ADDRESS + 1)
    return [one for t in _REGISTER_TABLES for one in single_registers(Span(t, first, end - first))]


def raw_value(tag: ModbusTag, words: Words) -> float | None:
    spans = single_registers(tag.span)
    if not all(span in words for span in spans):
        return None
    return registers.decode([words[span] for span in spans], tag.type, tag.order)


def in_each_order(tag: ModbusTag, words: Words) -> dict[str, float]:
    raws = {order: raw_value(replace(tag, order=order), words) for order in _orders(tag.type)}
    return {order: tag.scaled(raw) for order, raw in raws.items() if raw is not None}


def guesses(tag: Tag, raw: float | None, words: Words, variable: Variable) -> list[Guess]:
    """The plausible alternatives that change the fewest keys."""
    variants = _layouts(tag, words) if isinstance(tag, ModbusTag) else [({}, raw, True)]
    found = []
    for changes, number, may_be_scaled in variants:
        if not number or not math.isfinite(number):  # unused registers are all 0
            continue
        for factor in (1.0, *(_FACTORS if may_be_scaled else ())):
            scale = float(f"{tag.scale * factor:.12g}")
            value = number * scale + tag.offset
            if (changes or factor != 1) and is_plausible(value, variable, _GUESS_MARGIN):
                found.append(Guess({**changes, **({"scale": scale} if factor != 1 else {})}, value))
    fewest = min((len(guess.changes) for guess in found), default=0)
    return [guess for guess in found if len(guess.changes) == fewest][:_MOST_GUESSES]


def _layouts(
    tag: ModbusTag, words: Words
) -> Iterator[tuple[dict[str, str | float], float | None, bool]]:
    """Changes, the raw number that they give, and whether it may need a scale too."""
    table, start, _ = tag.span
    other = next(each for each in _REGISTER_TABLES if each != table)
    places = ((table, start), (table, start - 1), (table, start + 1), (other, start))
    for kind, (new_table, address) in product(dict.fromkeys((tag.type, *_COMMON_TYPES)), places):
        for order in dict.fromkeys((tag.order, *_orders(kind))):
            span = Span(new_table, address, registers.register_count(kind))
            new = {"address": f"{new_table}:{address}", "type": kind, "order": order}
            old = {"address": f"{table}:{start}", "type": tag.type, "order": tag.order}
            changes: dict[str, str | float] = {k: v for k, v in new.items() if v != old[k]}
            if len(changes) <= 2:
                raw = raw_value(replace(tag, span=span, type=kind, order=order), words)
                # Any number fits under some power of ten, so scales go with small changes only.
                small = set(changes) <= ({"type"} if kind.endswith("int16") else set())
                yield changes, raw, small


def _orders(kind: str) -> tuple[str, ...]:
    return registers.ORDERS if registers.register_count(kind) > 1 else ("ABCD", "BADC")
