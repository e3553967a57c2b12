"""Asks one unit in such a way that a reply can belong to no other request.

While the ledger knows of a missing reply that would look the same, a read is made a little longer,
so that its reply is told by its length. Where that cannot be done, a *marker* goes first: a read of
another length or table, whose reply shows that nothing older is on its way.
"""

import asyncio
import math
from collections import Counter
from collections.abc import Iterator, Sequence

from lgcn_runtime.field.driver import SourceError
from lgcn_runtime.field.modbus.frames import REFUSED, Request, exception_code, read_request, values
from lgcn_runtime.field.modbus.ledger import MAY_YET_ANSWER, Ledger, Verdict
from lgcn_runtime.field.modbus.link import BUSY, CLOSED, WRONG_LENGTH, Exchange, Link
from lgcn_runtime.field.registers import LAST_ADDRESS, Span, Table

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    5: "still working",
    6: "device busy",
    10: "the gateway has no path to the unit",
    11: "the unit does not answer the gateway",
}
_TURNED_AWAY = (BUSY, 10)
_NOT_NOW = (*MAY_YET_ANSWER, *_TURNED_AWAY)  # exceptions that are about the unit, not the request
_REST = 1.5  # timeouts after an unanswered read, in which its reply can pass unheeded
_QUIET = (0.06, 0.0, 0.35)  # s in turn; a unit may need a pause after its neighbour's reply
_PROBES_WORTH_WAITING_FOR = 3
_MOST_MARKERS = 8  # for one read
_IGNORED_MARKERS, _MARKER_CREDIT = 2, 3  # in a row to do without; and more if one was answered
_MOST_SPANS = 256
_UNCLEAR = "the replies cannot be told from those to earlier requests"


class UnansweredError(SourceError):
    """A request got nothing that can be used."""

    def __init__(self, exchange: Exchange, rest: float, is_there: bool) -> None:
        super().__init__(exchange.problem, rest, is_there)
        self.exchange = exchange

    def is_about(self, span: Span) -> bool:
        return self.exchange.request == read_request(span)


class RefusedError(Exception):
    """An exception reply that is about the request."""

    def __init__(self, code: int) -> None:
        super().__init__(_refusal(code))
        self.code = code


class Unit:
    """Shared by the sources that name it. Hold `turn` from `begin` to `finish`."""

    def __init__(self, link: Link, number: int) -> None:
        self.link = link
        self.turn = asyncio.Lock()
        self.answered: dict[Span, None] = {}  # the reads that have given values, oldest first
        self.first_read = math.inf  # when the oldest values since `begin` were asked for
        self.keeps_to_tags = False  # whether no other register or bit may be read
        self._number = number
        self._ledger = link.ledgers[number] = Ledger()
        self._timeout = self._began = 0.0
        self._failing = False
        self._failed_pause = 0.0  # the pause before the last request that failed
        self._has_answered = False  # since `begin`
        self._has_listened = False
        self._probes = 0  # that have failed in a row
        self._probe_at = 0  # moves on from a span that fails
        self._unproven: Span | None = None  # a read of this poll that a lost reply would fit
        self._no_padding: set[Span] = set()
        self._refused_markers: set[Span] = set()
        self._failed_markers: Counter[Span] = Counter()
        self._ignored_markers = 0

    @property
    def may_recover(self) -> bool:
        """Whether it is failing, and the usual remedies have not all been tried."""
        return self._failing and self.link.can_connect and self._probes < _PROBES_WORTH_WAITING_FOR

    async def begin(self, spans: Sequence[Span], timeout: float) -> bool:
        """After a failure, find out by reading one of `spans` twice whether it needs a wait.

        True if that was done, so that a request that fails next is itself to blame.
        """
        self._timeout, self._unproven, self._began = timeout, None, _now()
        self._has_answered, self.first_read = False, math.inf
        if not self._failing:
            return False
        link, probe = self.link, read_request(spans[self._probe_at % len(spans)])
        await link.give_way(_QUIET[self._probes % len(_QUIET)], timeout)
        try:
            await self.ask(probe, rest=0)
        except UnansweredError as error:
            self._probes, self._probe_at = self._probes + 1, self._probe_at + 1
            if error.exchange.is_first and error.exchange.is_ignored:
                link.connect_delay.failed()
            raise
        self._failing, self._probes = False, 0
        try:
            await self.ask(probe, rest=0)
        except UnansweredError as error:
            if error.exchange.is_ignored:
                link.pause.failed(error.exchange.paused)
            raise
        if self._failed_pause == link.pause.seconds:  # so that was not the cause
            link.pause.doubt()
        return True

    async def read(self, span: Span, room: int) -> Sequence[int]:
        """Its registers or bits. `room` is how many more registers may be read with them."""
        ledger, request = self._ledger, read_request(span)
        if self._is_doubtful(request) and (padded := self._padded(span, room)):
            try:
                return (await self._read(padded))[: span.size]
            except RefusedError:
                self._no_padding.add(span)
            except UnansweredError:
                self._no_padding.update(self.answered)
                raise
        if ledger.owes(request):
            await self._clear_the_line(span)
        if self._is_doubtful(request):
            self._unproven = span
        found = await self._read(span)
        self.answered[span] = self.answered.pop(span, None)
        if len(self.answered) > _MOST_SPANS:
            del self.answered[next(iter(self.answered))]
        return found

    async def finish(self) -> None:
        """Raises `SourceError` unless the values that were read since `begin` count."""
        if self._unproven and self._ignored_markers < _IGNORED_MARKERS:
            # Had a lost reply taken another's place, that one would now come before the marker's.
            await self._clear_the_line(self._unproven)
        if self._ledger.stray_at > self._began - self._timeout:
            raise SourceError("replies come that were not asked for; is there a second master?")

    async def ask(self, request: Request, rest: float = _REST) -> Exchange:
        link, timeout, pause = self.link, self._timeout, self.link.pause.seconds
        exchange = await link.exchange(self._number, request, timeout, failing=self._failing)
        if exchange.problem == CLOSED:  # gateways close idle connections; try a new one
            exchange = await link.exchange(self._number, request, timeout, failing=self._failing)
        code = None if exchange.problem else exception_code(exchange.reply)
        if code is not None and code in _NOT_NOW:
            exchange.problem = _refusal(code)
        if exchange.problem:
            self._failing, self._failed_pause = True, pause
            may_come = exchange.problem not in (CLOSED, WRONG_LENGTH) and code not in _TURNED_AWAY
            raise UnansweredError(exchange, rest * timeout if may_come else 0.0, self._has_answered)
        self._has_answered = True
        return exchange

    async def listen_for_echo(self, span: Span) -> None:
        """Function 6 is answered with its own request, so only a read shows if the line echoes."""
        if not self._has_listened and not self.answered:
            self._has_listened = True
            await self.ask(read_request(span), rest=0)

    def excuse(self) -> None:
        """The last failure was the request's fault, and not the unit's."""
        self._failing = False

    def forget_refusals(self) -> None:
        self._no_padding.clear()
        self._refused_markers.clear()
        self._failed_markers.clear()

    def _is_doubtful(self, request: Request) -> bool:
        return self._ledger.owes(request) or self._ledger.has_lost(request, _now())

    def _padded(self, span: Span, room: int) -> Span | None:
        if span not in self.answered or span in self._no_padding:
            return None
        longer = (_resized(span, more) for more in range(1, room + 1))
        return next(
            (s for s in longer if _exists(s) and not self._is_doubtful(read_request(s))), None
        )

    async def _read(self, span: Span) -> Sequence[int]:
        ledger, request, sent = self._ledger, read_request(span), _now()
        exchange = await self.ask(request)
        # With no rival, what else it may answer is this very request on a connection that closed.
        is_resent = exchange.verdict is Verdict.EITHER and exception_code(exchange.reply) is None
        sent = sent if is_resent else exchange.sent
        if exchange.verdict is Verdict.LOOKALIKE or (
            is_resent and (exchange.has_rival or ledger.is_anothers(exchange.reply, request))
        ):
            # On a sound line a lookalike is chance, and asking again shows that.
            if ledger.is_troubled(_now()) or (await self.ask(request)).reply != exchange.reply:
                ledger.owe(request, _now())
                await self._clear_the_line(span)
                if (exchange := await self.ask(request)).has_rival:
                    raise SourceError(_UNCLEAR)
            ledger.record(request, exchange.reply)
        if (code := exception_code(exchange.reply)) is not None:
            raise RefusedError(code)
        self.first_read = min(self.first_read, sent)
        return values(span, exchange.reply)

    async def _clear_the_line(self, span: Span) -> None:
        """Send markers, one at least, until nothing is owed that looks like a read of `span`."""
        ledger, request = self._ledger, read_request(span)
        for _ in range(_MOST_MARKERS):
            markers = (m for m in self._markers(span) if read_request(m).head != request.head)
            marker = min(filter(_exists, markers), key=self._weakness)
            try:
                exchange = await self.ask(read_request(marker), rest=0)
            except UnansweredError as error:
                self._failed_markers[marker] += 1
                is_ignored = error.exchange.is_ignored
                self._ignored_markers += is_ignored
                if not is_ignored or self._ignored_markers < _IGNORED_MARKERS:
                    raise
                # It answers nothing but its tags' reads. A timeout of silence has to do instead.
                ledger.write_off(len(ledger.owed), _now())
                self.excuse()
                return
            self._ignored_markers = -_MARKER_CREDIT
            if exception_code(exchange.reply) is not None:
                self._refused_markers.add(marker)
            if not exchange.has_rival and not ledger.owes(request):
                return
        raise SourceError(_UNCLEAR)

    def _markers(self, span: Span) -> Iterator[Span]:
        """The least intrusive first: what is read anyway, a part of it, more, another table."""
        yield from self.answered
        yield from (span._replace(size=size) for size in (2, 1, 4, 3) if size < span.size)
        if self.keeps_to_tags:  # a read of nothing is refused, which serves as well
            yield from (Span(t, span.start, 0) for t in reversed(Table) if t is not span.table)
        else:
            yield from (_resized(span, more) for more in (1, 2))
            yield from (Span(table, span.start, 1) for table in reversed(Table))

    def _weakness(self, marker: Span) -> tuple[bool, int, int]:
        """The best is no repeat of the last reply, settles the most, and has not been ignored."""
        ledger, head = self._ledger, read_request(marker).head
        if marker in self._refused_markers:
            head = bytes([head[0] | REFUSED])
        fitting = (i for i, each in enumerate(ledger.owed) if each.fits(head))
        settled = next(fitting, len(ledger.owed))
        return ledger.previous.startswith(head), -settled, self._failed_markers[marker]


def _resized(span: Span, more: int) -> Span:
    """So that its reply is longer: bits come eight to a byte."""
    return span._replace(size=span.size + more * (8 if span.table.holds_bits else 1))


def _exists(span: Span) -> bool:
    return span.end <= LAST_ADDRESS + 1 and span.size <= (2000 if span.table.holds_bits else 125)


def _now() -> float:
    return asyncio.get_running_loop().time()


def _refusal(code: int) -> str:
    return f"Modbus exception {code:02X}" + (
        f", {_EXCEPTIONS[code]}" if code in _EXCEPTIONS else ""
    )
