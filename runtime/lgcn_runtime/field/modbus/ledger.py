"""Which request a reply can belong to. No I/O.

The reply to a read names neither its address nor, on a serial line, its request, and a gateway
stamps whatever its bus says with the transaction id of the moment. So only function and length are
evidence. A request that got no reply stays *owed*, however long. A unit answers in order, so a
reply settles the oldest owed request that it fits, and those before that one are *lost*. Lost
requests are remembered for a while, in case the line does not keep order after all.
"""

import math
from enum import Enum, auto

from lgcn_runtime.field.modbus.frames import Request, exception_code

MAY_YET_ANSWER = (5, 11)  # exceptions: the unit is still working, or its gateway has given up

_MEMORY = 60.0  # s for which a lost reply, or a copy, may still turn up
_MOST_OWED = 64
_MOST_REQUESTS = 256  # whose replies are remembered
_UNKNOWN = Request(b"", b"")


class Verdict(Enum):
    ANSWER = auto()
    UNCHANGED = auto()  # the answer, or a copy of the request's previous one
    LOOKALIKE = auto()  # the answer, or a copy of another request's
    EITHER = auto()  # the answer, or that of an owed request
    MISFIT = auto()  # of the right function, but of a length that nobody asked for
    OTHER = auto()


class Ledger:
    """One unit's account."""

    def __init__(self) -> None:
        self.owed: list[Request] = []
        self.previous = b""  # the last reply of any kind
        self.stray_at = -math.inf  # when a reply last came that nothing explains
        self._copy_at = -math.inf
        self._lost: dict[bytes, float] = {}  # heads, and when they were given up
        self._replies: dict[bytes, tuple[bytes, ...]] = {}  # each request's last two, newest first

    def owes(self, request: Request) -> bool:
        """Whether a reply that looks like this request's may be on its way."""
        return any(each.head == request.head for each in self.owed)

    def has_lost(self, request: Request, now: float) -> bool:
        return now - self._lost.get(request.head, -math.inf) < _MEMORY

    def is_troubled(self, now: float) -> bool:
        return bool(self.owed) or now - max([self._copy_at, *self._lost.values()]) < _MEMORY

    def is_anothers(self, reply: bytes, request: Request) -> bool:
        """Whether another request has lately had the very same values."""
        others = (each for pdu, each in self._replies.items() if pdu != request.pdu)
        return exception_code(reply) is None and any(reply in each for each in others)

    def owe(self, request: Request, now: float) -> None:
        self.owed.append(request)
        self.write_off(len(self.owed) - _MOST_OWED, now)

    def write_off(self, count: int, now: float) -> None:
        """Give up the oldest owed requests."""
        if count > 0:
            self._lost = {head: at for head, at in self._lost.items() if now - at < _MEMORY}
            self._lost.update((each.head, now) for each in self.owed[:count])
            del self.owed[:count]

    def record(self, request: Request, reply: bytes) -> None:
        before = self._replies.pop(request.pdu, ())
        self._replies[request.pdu] = (reply, *before[:1])
        if len(self._replies) > _MOST_REQUESTS:
            del self._replies[next(iter(self._replies))]

    def judge(self, reply: bytes, asked: Request | None, now: float) -> Verdict:
        """Enter a reply. `asked` is the request that waits, unless the frame rules it out."""
        code = exception_code(reply)
        fits = asked is not None and asked.fits(reply)
        if code in MAY_YET_ANSWER:
            return Verdict.EITHER if fits else Verdict.OTHER
        # What only repeats the last reply may be a copy, and proves nothing about the line.
        is_repeat, self.previous = reply == self.previous, reply
        place = next((i for i, each in enumerate(self.owed) if each.fits(reply)), None)
        if place is not None:
            if not is_repeat:
                owners = {each for each in (*self.owed, asked) if each and each.fits(reply)}
                # Whose it is may be a guess, and then no request can call it its own.
                self.record(owners.pop() if len(owners) == 1 else _UNKNOWN, reply)
                self.write_off(place, now)
                del self.owed[0]
            return Verdict.EITHER if fits else Verdict.OTHER
        if asked and fits:
            if is_repeat and self.owed and self._replies.get(asked.pdu, ())[:1] == (reply,):
                return Verdict.EITHER
            if not is_repeat:
                self.write_off(len(self.owed), now)
            if reply in self._replies.get(asked.pdu, ()):
                return Verdict.UNCHANGED
            return Verdict.LOOKALIKE if self.is_anothers(reply, asked) else Verdict.ANSWER
        if is_repeat or any(reply == each[0] for each in self._replies.values()):
            self._copy_at = now
            if len(reply) > 1:
                return Verdict.OTHER
        if asked and reply[0] == asked.pdu[0] and not self.has_lost(Request(b"", reply[:2]), now):
            self.previous = b""  # the same again is another misfit
            return Verdict.MISFIT
        if code is None:  # an earlier reply may have been taken wrongly, and more may follow
            self.stray_at = now
            self._lost[reply[:2]] = now
        return Verdict.OTHER
