"""Writes a sensor's estimate, quality word and heartbeat to a controller. Nothing else writes."""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Quality, SensorStatus, Variable
from lgcn_runtime.base.section import Section
from lgcn_runtime.base.text import name_key, one_line
from lgcn_runtime.field import registers
from lgcn_runtime.field.config import parse_tag
from lgcn_runtime.field.driver import WriteError, Written
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.field.sources import ModbusSource, SourceConfig
from lgcn_runtime.field.tags import Blank, ModbusTag, OpcUaTag, Tag

_log = logging.getLogger(__name__)

# OPC Classic's codes, which controllers know. A cleared or unwritten register says Bad.
QUALITY_WORDS = {Quality.GOOD: 192, Quality.UNCERTAIN: 64, Quality.BAD: 0}
_LAST_BEAT = 32767  # fits any 16-bit register
_ROUNDING = 0.01  # of a target's range; a server may store a value with fewer digits
_CLOSING_TIMEOUTS = 3  # a write under way, then the quality word, then the estimate


@dataclass(frozen=True)
class Output:
    target: str  # empty for the model's only one
    tag: Tag
    bad_value: float | None  # raw; None for NaN, or an integer type's extreme

    def position(self, targets: Sequence[Variable]) -> int:
        """Which of the model's targets this is. Raises `WriteError` if it cannot be told."""
        names = [name_key(target.name) for target in targets]
        if name_key(self.target) in names:
            return names.index(name_key(self.target))
        if not self.target and len(targets) == 1:
            return 0
        listed = ", ".join(target.name for target in targets)
        raise WriteError(f"name the target under writeback.estimates; the model has {listed}")

    def blank(self, targets: Sequence[Variable]) -> Blank:
        """What stands for a Bad estimate."""
        try:
            target = targets[self.position(targets)]
        except WriteError:
            return Blank(self.bad_value)
        return Blank(self.bad_value, target.low, target.high)


@dataclass(frozen=True)
class WritebackConfig:
    name: str  # of its table in the config file
    outputs: tuple[Output, ...]
    quality: Tag
    heartbeat: Tag
    timeout: float

    def tags(self) -> dict[str, Tag]:
        """Everything that is written, by its key in the table."""
        estimates = {
            f"estimates.{o.target}" if o.target else "estimate": o.tag for o in self.outputs
        }
        return {**estimates, "quality": self.quality, "heartbeat": self.heartbeat}


def parse_writeback(section: Section, sources: Mapping[str, SourceConfig]) -> WritebackConfig:
    section.allow("estimate", "estimates", "quality", "heartbeat")
    tables = section.sections("estimates")
    if tables and "estimate" in section:
        section.fail("estimate", "give either this or estimates, not both")
    outputs = tuple(
        _output(target, table, sources)
        for target, table in (tables or {"": section.section("estimate")}).items()
    )
    words = []
    for key in ("quality", "heartbeat"):
        if key not in section:
            section.fail(key, "is missing; without it a controller cannot tell a dead estimate")
        words.append(_written_tag(section.section(key), sources, ("scale", "offset")))
    quality, heartbeat = words
    config = WritebackConfig(
        section.name, outputs, quality, heartbeat, sources[quality.source].timeout
    )
    for key, tag in config.tags().items():
        if tag.source != quality.source:
            section.fail(key, f"must go to the same source as quality, {quality.source!r}")
    refuse_overlaps(sources, {}, [config])
    return config


def refuse_overlaps(
    sources: Mapping[str, SourceConfig],
    read: Mapping[str, Tag],
    writebacks: Sequence[WritebackConfig],
) -> None:
    """A slip in an address must not overwrite a tag that is `read` (by config key), or written."""
    taken = dict(read)
    for writeback in writebacks:
        for key, tag in writeback.tags().items():
            for other_key, other in taken.items():
                if _overlap(tag, other) and _device(sources[tag.source]) == _device(
                    sources[other.source]
                ):
                    raise InputError(
                        f"{writeback.name}.{key}: {tag} would overwrite {other_key} ({other}); "
                        "give it an address of its own"
                    )
            taken[f"{writeback.name}.{key}"] = tag


def _overlap(one: Tag, other: Tag) -> bool:
    if isinstance(one, ModbusTag):
        return isinstance(other, ModbusTag) and one.span.overlaps(other.span)
    return isinstance(other, OpcUaTag) and one.node == other.node


def _device(source: SourceConfig) -> object:
    return (source.place, source.unit) if isinstance(source, ModbusSource) else source.url


def _output(target: str, section: Section, sources: Mapping[str, SourceConfig]) -> Output:
    tag = _written_tag(section, sources, (), extra_keys=("bad_value",))
    if "bad_value" not in section:
        return Output(target, tag, None)
    bad_value = section.number("bad_value")
    if isinstance(tag, ModbusTag):
        try:
            registers.fit(bad_value, tag.type)
        except OverflowError:
            section.fail("bad_value", f"{bad_value:g} does not fit in {tag.type}")
    return Output(target, tag, bad_value)


def _written_tag(
    section: Section,
    sources: Mapping[str, SourceConfig],
    unused: Sequence[str],
    extra_keys: Sequence[str] = (),
) -> Tag:
    for key in ("bit", "index", "sentinels", "max_age", *unused):
        if key in section:
            section.fail(key, "does not apply to this value, which is written")
    tag = parse_tag(section, sources, extra_keys=extra_keys, steady=True)
    if isinstance(tag, ModbusTag) and tag.span.table != registers.Table.HOLDING_REGISTERS:
        section.fail("address", f"only holding registers are written, and {tag} is not one")
    return tag


class Writeback:
    """Writes the latest status in the background; one that is overtaken is dropped."""

    def __init__(self, config: WritebackConfig, poller: Poller) -> None:
        self._config = config
        self._poller = poller
        self._waiting: SensorStatus | None = None
        self._targets: Sequence[Variable] = ()
        self._task: asyncio.Task[None] | None = None
        self._shown: Quality | None = None  # what the controller's quality word says, if known
        self._beat = 0
        self._problem: str | None = None

    def publish(self, status: SensorStatus) -> None:
        self._waiting = status
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._work(), name=self._config.name)

    async def close(self) -> None:
        """Leave the quality word and the estimate Bad, if the controller can be reached."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        try:
            async with asyncio.timeout(_CLOSING_TIMEOUTS * self._config.timeout):
                await self._write_bad()
        except (WriteError, TimeoutError) as error:
            self._report(str(error) or "no answer; the quality word may not have been left Bad")

    async def _work(self) -> None:
        while status := self._waiting:
            self._waiting, self._targets = None, status.targets
            try:
                await self._write_status(status)
                self._report("")
            except WriteError as error:
                self._report(str(error))
                with suppress(WriteError):  # an earlier estimate must not stay behind as Good
                    await self._write_bad()

    async def _write_status(self, status: SensorStatus) -> None:
        """In an order that never shows a value under a better quality than its own."""
        quality = self._quality(status)
        if quality is Quality.BAD:
            await self._write_bad()
        else:
            outputs, written = self._config.outputs, []
            driver = self._poller.driver(self._config.quality.source)
            is_doubtful = quality is Quality.UNCERTAIN or any(driver.tears(o.tag) for o in outputs)
            if is_doubtful and self._shown in (Quality.GOOD, None):
                await self._write_quality(Quality.UNCERTAIN)
            for output in outputs:
                position = output.position(status.targets)
                target, value = status.targets[position], status.estimate.values[position]
                await self._poller.write(output.tag, value)
                written.append(Written(output.tag, value, _ROUNDING * (target.high - target.low)))
            if self._waiting and self._quality(self._waiting) > quality:
                return  # overtaken by worse news, which must not wait behind a better word
            await self._write_quality(quality, written)
        self._beat = self._beat % _LAST_BEAT + 1
        await self._poller.write(self._config.heartbeat, self._beat)

    def _quality(self, status: SensorStatus) -> Quality:
        """The worst among the targets that are written."""
        estimate = status.estimate
        if not status.targets:
            return Quality.BAD
        positions = [output.position(status.targets) for output in self._config.outputs]
        if not all(math.isfinite(estimate.values[i]) for i in positions):
            return Quality.BAD
        return max(estimate.reason_of(i).quality for i in positions)

    async def _write_bad(self) -> None:
        """Every part is tried, even if an earlier one is refused."""
        self._shown = None
        blanks = [self._poller.write(o.tag, o.blank(self._targets)) for o in self._config.outputs]
        writes = [self._write_quality(Quality.BAD), *blanks]
        for outcome in await asyncio.gather(*writes, return_exceptions=True):
            if outcome:
                raise outcome

    async def _write_quality(self, quality: Quality, after: Sequence[Written[Tag]] = ()) -> None:
        self._shown = None
        await self._poller.write(self._config.quality, QUALITY_WORDS[quality], after)
        self._shown = quality

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            line = one_line(f"{self._config.name}: {problem or 'writing'}")
            _log.log(logging.WARNING if problem else logging.INFO, line)
