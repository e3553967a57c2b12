"""Reads and writes the tags of one Modbus source, and learns what its device needs."""

import asyncio
import logging
import math
from collections.abc import Collection, Sequence
from contextlib import suppress

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.records import Reading
from lgcn_runtime.base.text import one_line
from lgcn_runtime.field import registers
from lgcn_runtime.field.driver import Needs, SourceError, WriteError, Written, as_toml
from lgcn_runtime.field.modbus.frames import WRITE_MANY, WRITE_ONE, exception_code, write_requests
from lgcn_runtime.field.modbus.layout import Layout
from lgcn_runtime.field.modbus.link import WRONG_LENGTH
from lgcn_runtime.field.modbus.unit import RefusedError, UnansweredError, Unit
from lgcn_runtime.field.planning import Block
from lgcn_runtime.field.registers import Span
from lgcn_runtime.field.sources import ModbusSource
from lgcn_runtime.field.tags import Blank, ModbusTag, bad

_log = logging.getLogger(__name__)

_ILLEGAL_FUNCTION = 1
_IGNORED_WRITES = 4  # in a row, while reads are answered, to give up a function that has worked
_SILENT = bad("no answer for this address, though the unit answers for others")

_Contents = dict[Span, Sequence[int] | Reading]  # what a span holds, or why that is not known


class ModbusDriver:
    def __init__(self, source: ModbusSource, unit: Unit) -> None:
        self.lead_in = 0.0
        self._source = source
        self._unit = unit
        self._link = link = unit.link
        link.timeouts += source.timeout
        link.pause.require(source.pause)
        link.connect_delay.require(source.connect_delay)
        unit.keeps_to_tags |= not source.max_gap
        self._layout = Layout(source.max_registers, source.max_gap)
        self._suspect: Span | None = None  # the read that failed last
        self._write_function = source.write_function  # None until one has worked
        self._ignored_writes = 0
        self._is_write_unanswered = False  # the last one
        self._is_read_since = False  # whether a poll has succeeded after that
        self._read_needs: Needs = {}
        self._told: Needs = {}

    @property
    def hold(self) -> float:
        """On a shared line a poll may first have to wait for every other unit to time out."""
        return self._link.timeouts

    @property
    def is_settling(self) -> bool:
        return self._unit.may_recover

    @property
    def needs(self) -> Needs:
        waits = {"pause": self._link.pause, "connect_delay": self._link.connect_delay}
        needs: Needs = {k: format_duration(w.learned) for k, w in waits.items() if w.learned}
        if self._write_function == WRITE_ONE and not self._source.write_function:
            needs["write_function"] = WRITE_ONE
        return needs | self._read_needs

    @property
    def notes(self) -> list[str]:
        return []

    def locate(self, tag: ModbusTag) -> str:
        return f"{tag} ({registers.manual_notation(tag.span.table, tag.span.start)})"

    def tears(self, tag: ModbusTag) -> bool:
        return self._write_function == WRITE_ONE and tag.span.size > 1

    async def read(self, tags: Collection[ModbusTag]) -> dict[ModbusTag, Reading]:
        unit, layout = self._unit, self._layout
        if layout.relax(started := asyncio.get_running_loop().time()):
            unit.forget_refusals()
        spans = sorted({tag.span for tag in tags})
        contents: _Contents = {}
        async with unit.turn:
            probes = [span for span in spans if span not in layout.silent] or list(unit.answered)
            is_alive, cuts = False, set(layout.cuts)
            try:
                is_alive = await unit.begin(probes or spans, self._source.timeout)
                await self._fetch(spans, contents, is_alive)
                await unit.finish()
            except SourceError:
                if not contents and not is_alive:  # the parts did no better than the whole
                    layout.cuts = cuts
                layout.doubt_misses()
                raise
            self._is_read_since = self._is_write_unanswered
            await self._retry_silent(spans, contents)
            self.lead_in = unit.first_read - started if math.isfinite(unit.first_read) else 0.0
        readings = {tag: _reading(tag, contents.get(tag.span, _SILENT)) for tag in tags}
        if not any(isinstance(contents.get(span, _SILENT), Reading) for span in spans):
            self._read_needs |= layout.needs(spans)
        self._tell_needs()
        return readings

    async def write(
        self, tag: ModbusTag, value: float | Blank, after: Sequence[Written[ModbusTag]]
    ) -> None:
        """`after` is not read back: a Modbus device takes a write whole, or refuses it."""
        try:
            words = registers.encode(tag.raw(value, tag.type), tag.type, tag.order)
        except OverflowError:
            raise WriteError(
                f"the value does not fit in {tag.type}; change scale or type"
            ) from None
        async with self._unit.turn:
            is_alive, self._is_read_since = self._is_read_since, False
            with suppress(UnansweredError):  # a device that cannot be read must still be told Bad
                is_alive |= await self._unit.begin([tag.span], self._source.timeout)
                if self._write_function == WRITE_ONE:
                    await self._unit.listen_for_echo(tag.span)
            # A number in two halves is written only once the caller can know of it from `tears`.
            may_try_one = not self._source.write_function and (
                len(words) == 1 or isinstance(value, Blank)
            )
            try:
                await self._write(tag.span.start, words, may_try_one, is_alive)
            except RefusedError as refusal:
                raise WriteError(str(refusal)) from None
        self._tell_needs()

    async def close(self) -> None:
        self._link.close()

    async def _fetch(self, spans: Sequence[Span], contents: _Contents, is_alive: bool) -> None:
        for block in self._layout.plan(spans):
            try:
                found = await self._unit.read(block.span, self._layout.room(block.span))
            except RefusedError as refusal:
                if len(block.parts) == 1:
                    contents.update(dict.fromkeys(block.parts, bad(str(refusal))))
                    continue
            except UnansweredError as error:
                if not error.is_about(block.span):
                    raise
                if str(error) != WRONG_LENGTH or len(block.parts) == 1:
                    self._blame(block, is_alive)
                    raise
                self._unit.excuse()
            else:
                start = block.span.start
                contents.update({p: found[p.start - start : p.end - start] for p in block.parts})
                self._suspect = None if self._suspect == block.span else self._suspect
                continue
            self._layout.split(block)
            await self._fetch(block.parts, contents, is_alive)

    async def _retry_silent(self, spans: Sequence[Span], contents: _Contents) -> None:
        """Last in a poll, so that a miss costs the other tags a timeout and not their values."""
        unit, layout, now = self._unit, self._layout, asyncio.get_running_loop().time
        for span in layout.rested(spans, now()):
            found: Sequence[int] | Reading
            try:
                found = await unit.read(span, room=0)
                await unit.finish()
            except RefusedError as refusal:
                found = bad(str(refusal))
            except SourceError as error:
                if isinstance(error, UnansweredError) and error.is_about(span):
                    layout.miss(span, now())
                    unit.excuse()
                else:
                    layout.doubt_misses()
                return
            contents[span] = found
            del layout.silent[span]

    def _blame(self, block: Block, is_alive: bool) -> None:
        """A read is at fault once it has failed twice, and the unit has answered in between."""
        if is_alive and self._suspect == block.span:
            self._layout.avoid(block, self._unit.answered, asyncio.get_running_loop().time())
        self._suspect = block.span

    async def _write(self, start: int, words: list[int], may_try_one: bool, is_alive: bool) -> None:
        known, self._is_write_unanswered = self._write_function, False
        try:
            await self._write_with(known or WRITE_MANY, start, words)
        except (RefusedError, UnansweredError) as error:
            if isinstance(error, RefusedError):
                is_the_function = error.code == _ILLEGAL_FUNCTION or not known
            else:
                self._is_write_unanswered = True
                self._ignored_writes += is_alive
                is_the_function = is_alive and (
                    not known or self._ignored_writes >= _IGNORED_WRITES
                )
            if not (is_the_function and may_try_one):
                raise
            await self._write_with(WRITE_MANY if known == WRITE_ONE else WRITE_ONE, start, words)

    async def _write_with(self, function: int, start: int, words: list[int]) -> None:
        for request in write_requests(function, start, words):
            # The reply to a write cannot be taken for a value, so it needs no rest.
            exchange = await self._unit.ask(request, rest=0)
            if (code := exception_code(exchange.reply)) is not None:
                raise RefusedError(code)
        self._unit.excuse()
        self._write_function, self._ignored_writes, self._is_write_unanswered = function, 0, False

    def _tell_needs(self) -> None:
        if news := {k: v for k, v in self.needs.items() if self._told.get(k) != v}:
            self._told |= news
            text = f"source {self._source.name}: learned that it needs {', '.join(as_toml(news))}"
            _log.warning(one_line(text))


def _reading(tag: ModbusTag, content: Sequence[int] | Reading) -> Reading:
    if isinstance(content, Reading):
        return content
    raw = registers.decode(content, tag.type, tag.order)
    if tag.bit is None or float(raw) in tag.sentinels:
        return tag.reading(raw)
    return Reading(tag.scaled(int(raw) >> tag.bit & 1))
