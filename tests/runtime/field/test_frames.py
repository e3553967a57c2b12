"""Finding replies in a stream of bytes."""

import struct
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.field.modbus.frames import Frame, Framing, read_request, values
from lgcn_runtime.field.registers import Span, Table
from tests.runtime.field.rig import crc


@given(
    st.booleans(),
    st.integers(0, 0xFF00),
    st.lists(st.integers(0, 0xFFFF), min_size=1, max_size=125),
    st.sampled_from([b"", b"\0", b"\xff\xff"]),
    st.booleans(),
    st.lists(st.integers(0, 280), max_size=6),
)
def test_a_reply_is_found_however_it_is_cut(rtu, address, words, noise, echo, cuts):
    framing, span = Framing(rtu), Span(Table.HOLDING_REGISTERS, address, len(words))
    request, transaction = read_request(span), 0 if rtu else 77
    sent = framing.frame(9, transaction, request)
    pdu = struct.pack(f">BB{len(words)}H", 3, 2 * len(words), *words)
    body = b"\x09" + pdu
    reply = body + crc(body) if rtu else struct.pack(">HHH", transaction, 0, len(body)) + body
    stream = sent * echo + noise + reply
    pieces = [stream[a:b] for a, b in pairwise([0, *sorted(cuts), 1000])]
    found = [f for piece in pieces for f in framing.replies(piece, [b"\x09" + request.head])]
    assert found == [Frame(9, transaction, pdu)]
    assert list(values(span, pdu)) == words


@given(st.booleans(), st.lists(st.binary(max_size=300), max_size=5))
def test_noise_breaks_nothing_and_does_not_pile_up(rtu, pieces):
    framing = Framing(rtu)
    for piece in pieces:
        assert all(frame.pdu for frame in framing.replies(piece, []))
        assert len(framing._buffer) <= 270
