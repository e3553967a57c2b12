import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.field import registers
from lgcn_runtime.field.planning import best_cut, plan_reads
from lgcn_runtime.field.registers import Span, Table, decode, encode, fit, parse_address

HR = Table.HOLDING_REGISTERS


@pytest.mark.parametrize(
    ("text", "table", "address"),
    [
        ("hr:68", "hr", 68),
        ("40069", "hr", 68),
        ("400069", "hr", 68),
        ("HR: 0x44", "hr", 68),
        ("hr:40069", "hr", 40069),
        ("465536", "hr", 65535),
        ("30001", "ir", 0),
        ("10001", "di", 0),
        ("00001", "co", 0),
    ],
)
def test_both_notations_give_the_wire_address(text, table, address):
    assert parse_address(text) == (table, address)


@pytest.mark.parametrize(
    "text", ["68", "4069", "40000", "20001", "465537", "hr:65536", "hr:-1", ""]
)
def test_an_address_that_could_mean_two_things_or_none_is_refused(text):
    with pytest.raises(InputError):
        parse_address(text)


@given(st.sampled_from(Table), st.integers(0, 65535))
def test_manual_notation_reads_back(table, address):
    assert parse_address(registers.manual_notation(table, address)) == (table, address)


@pytest.mark.parametrize(
    ("order", "words"),
    [
        ("ABCD", [0x4365, 0x028F]),
        ("CDAB", [0x028F, 0x4365]),
        ("BADC", [0x6543, 0x8F02]),
        ("DCBA", [0x8F02, 0x6543]),
    ],
)
def test_a_float_in_each_byte_order(order, words):
    assert decode(words, "float32", order) == pytest.approx(229.01)
    assert encode(229.01, "float32", order) == words


@pytest.mark.parametrize(
    ("kind", "order", "words", "number"),
    [
        ("int16", "ABCD", [0xFFFE], -2),
        ("uint16", "CDAB", [0xFFFE], 65534),
        ("uint16", "BADC", [0x3412], 0x1234),
        ("int32", "CDAB", [0xFFFE, 0xFFFF], -2),
        ("uint64", "CDAB", [0x0708, 0x0506, 0x0304, 0x0102], 0x0102030405060708),
        ("int64", "DCBA", [0x0807, 0x0605, 0x0403, 0x0201], 0x0102030405060708),
        ("float16", "ABCD", [0x3E00], 1.5),
        ("float64", "BADC", [0xF83F, 0, 0, 0], 1.5),
    ],
)
def test_other_types(kind, order, words, number):
    assert decode(words, kind, order) == number


@given(st.sampled_from(registers.TYPES), st.sampled_from(registers.ORDERS), st.floats())
def test_what_fits_reads_back(kind, order, value):
    try:
        number = fit(value, kind)
    except OverflowError:
        assert value < -0.5 or value > 32767
        return
    back = decode(encode(number, kind, order), kind, order)
    assert back == number or (math.isnan(back) and math.isnan(value))


def test_no_value_as_an_integer_is_an_extreme():
    assert [fit(math.nan, kind) for kind in ("int16", "uint16")] == [-32768, 65535]


spans = st.builds(Span, st.sampled_from(Table), st.integers(0, 3000), st.sampled_from([1, 2, 4]))


@given(st.lists(spans, max_size=60), st.integers(4, 125), st.integers(0, 125), st.data())
def test_a_plan_covers_every_span_whole_within_the_limits(wanted, limit, gap, data):
    cuts = data.draw(st.sets(st.sampled_from(wanted))) if wanted else set()
    blocks = plan_reads(wanted, limit, gap, cuts)
    assert [part for block in blocks for part in block.parts] == sorted(set(wanted))
    for span, parts in blocks:
        assert span.size <= limit * (16 if span.table.holds_bits else 1)
        assert {part.table for part in parts} == {span.table}
        assert (span.start, span.end) == (parts[0].start, max(part.end for part in parts))
        assert not cuts & set(parts[1:])
    for before, after in pairwise(blocks):
        joined = plan_reads([*before.parts, after.parts[0]], limit, gap, cuts)
        assert len(joined) == 2


def test_neighbours_share_a_request_and_far_ones_do_not():
    wanted = [Span(HR, start, 2) for start in (0, 2, 20, 39)]
    assert [block.span for block in plan_reads(wanted, 125, 16)] == [(HR, 0, 22), (HR, 39, 2)]


def test_a_refused_block_is_cut_at_its_widest_gap_or_else_in_the_middle():
    def cut(*starts):
        (block,) = plan_reads([Span(HR, start, 2) for start in starts], 125, 16)
        return best_cut(block).start

    assert cut(0, 3, 5, 7, 15) == 15
    assert cut(0, 2, 4, 6) == 4
