"""Requests, and the replies in a stream of bytes that may also hold noise and echoes. No I/O.

pymodbus builds the frames. Its parsers are not used: they take the echo of a request for a reply,
and drop a sound reply that follows a stray byte.
"""

import struct
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from lgcn_runtime.field.registers import Span, Table

WRITE_ONE, WRITE_MANY = 6, 16
REFUSED = 0x80  # added to the function code of an exception reply

_READS = {
    Table.COILS: 1,
    Table.DISCRETE_INPUTS: 2,
    Table.HOLDING_REGISTERS: 3,
    Table.INPUT_REGISTERS: 4,
}
_FUNCTIONS = (*_READS.values(), WRITE_ONE, WRITE_MANY)
_TCP_HEADER = 7  # bytes: transaction, protocol, length, unit
_LONGEST_PDU = 253
_ECHOES_KEPT = 8  # requests; an echo may be held up like any other bytes
_ECHOES_MISSED = 3  # in a row, to believe that the line has stopped echoing


class Request(NamedTuple):
    pdu: bytes
    head: bytes  # how its reply starts. Of a read that is only the function and the length.

    def fits(self, reply: bytes) -> bool:
        return reply.startswith(self.head) or reply[0] == self.pdu[0] | REFUSED


class Frame(NamedTuple):
    unit: int
    transaction: int  # 0 where there is none
    pdu: bytes  # the function code alone, if the lengths that the frame gives disagree


def read_request(span: Span) -> Request:
    function = _READS[span.table]
    length = -(-span.size // 8) if span.table.holds_bits else 2 * span.size
    return Request(struct.pack(">BHH", function, span.start, span.size), bytes([function, length]))


def write_requests(function: int, address: int, words: Sequence[int]) -> list[Request]:
    if function == WRITE_ONE:
        pdus = [struct.pack(">BHH", function, *each) for each in enumerate(words, address)]
    else:
        count = len(words)
        pdus = [struct.pack(f">BHHB{count}H", function, address, count, 2 * count, *words)]
    return [Request(pdu, pdu[:5]) for pdu in pdus]


def exception_code(reply: bytes) -> int | None:
    return reply[1] if reply[0] & REFUSED else None


def values(span: Span, reply: bytes) -> Sequence[int]:
    """The registers or bits in the reply to a read of `span`."""
    if span.table.holds_bits:
        return [reply[2 + bit // 8] >> bit % 8 & 1 for bit in range(span.size)]
    return struct.unpack_from(f">{span.size}H", reply, 2)


class Framing:
    """One connection's frames, in both directions."""

    def __init__(self, rtu: bool) -> None:
        self.noisy = False  # whether bytes that are no frame came since the last request
        self._rtu = rtu
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(False))
        self._buffer = b""
        self._sent: deque[bytes] = deque(maxlen=_ECHOES_KEPT)
        self._echoes: bool | None = None  # whether the line returns what we send, if known
        self._echo_due = b""
        self._missed_echoes = _ECHOES_MISSED

    def frame(self, unit: int, transaction: int, request: Request) -> bytes:
        frame = self._framer.encode(request.pdu, unit, transaction)
        self.noisy = False
        if request.pdu[0] != WRITE_ONE:
            self._sent.append(frame)
        # The reply to function 6 equals its request, so only the line's habit tells them apart.
        may_echo = request.pdu[0] != WRITE_ONE or self._missed_echoes < _ECHOES_MISSED
        self._echo_due = frame if may_echo else b""
        return frame

    def drop_partial(self) -> None:
        self.noisy, self._buffer = self.noisy or bool(self._buffer), b""

    def replies(self, data: bytes, awaited: Collection[bytes]) -> Iterator[Frame]:
        """`awaited` has the unit and head of each reply that is due."""
        buffer, at = self._buffer + data, 0
        unfinished: int | None = None  # where the first thing starts that may yet become a frame
        while at < len(buffer):
            rest = buffer[at : at + _TCP_HEADER + _LONGEST_PDU]
            echoes = [echo for echo in (self._echo_due, *self._sent) if echo]
            if echo := next(filter(rest.startswith, echoes), None):
                self._echoes, at, unfinished = True, at + len(echo), None
                self._missed_echoes = 0 if echo in self._sent else self._missed_echoes
                self._echo_due = b"" if echo == self._echo_due else self._echo_due
                continue
            size, frame = _rtu_frame(rest) if self._rtu else _tcp_frame(rest)
            part_of_echo = any(echo.startswith(rest) for echo in echoes)
            if frame and not (part_of_echo and self._echoes is not False):
                self._echoes, at, unfinished = bool(self._echoes), at + size, None
                self._missed_echoes += bool(self._echo_due)
                yield frame
                continue
            if part_of_echo or size > len(rest):
                unfinished = at if unfinished is None else unfinished
                # Noise can look like the start of a long RTU frame, so the search goes on.
                if part_of_echo or not self._rtu or rest.startswith(tuple(awaited)):
                    break
            else:
                self.noisy = True
            at += 1
        self._buffer = b"" if unfinished is None else buffer[unfinished:]


def _pdu_size(start: bytes) -> int:
    """Of the reply that starts with these two bytes; 0 if none of ours does."""
    function, length = start
    if function & ~REFUSED not in _FUNCTIONS:
        return 0
    return 2 if function & REFUSED else 5 if function in (WRITE_ONE, WRITE_MANY) else 2 + length


def _rtu_frame(data: bytes) -> tuple[int, Frame | None]:
    """The bytes that a frame at the start needs (0 if none can be there), and the frame."""
    if len(data) < 3:
        return 3, None
    if not (size := _pdu_size(data[1:3])):
        return 0, None
    if len(data) < size + 3:
        return size + 3, None
    if not FramerRTU.check_CRC(data[: size + 1], int.from_bytes(data[size + 1 : size + 3])):
        return 0, None
    return size + 3, Frame(data[0], 0, data[1 : size + 1])


def _tcp_frame(data: bytes) -> tuple[int, Frame | None]:
    if len(data) < _TCP_HEADER + 2:
        return _TCP_HEADER + 2, None
    transaction, protocol, length, unit, function = struct.unpack_from(">HHHBB", data)
    size = _pdu_size(data[_TCP_HEADER : _TCP_HEADER + 2])
    if protocol or not size or not length:
        return 0, None
    if size != length - 1 and not function & REFUSED:  # many devices get a refusal's length wrong
        return _TCP_HEADER + 1, Frame(unit, transaction, bytes([function]))
    end = _TCP_HEADER + size
    return end, Frame(unit, transaction, data[_TCP_HEADER:end]) if end <= len(data) else None
