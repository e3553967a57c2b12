"""Reads every tag of a config, and holds each value against its model. It never writes a tag."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence

from lgcn_runtime.base.errors import ModelError
from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.base.records import Quality, Reading, Variable
from lgcn_runtime.cli.commissioning import guesses
from lgcn_runtime.cli.commissioning.findings import Findings, SourceFinding, TagFinding
from lgcn_runtime.cli.commissioning.setup import examine_setup
from lgcn_runtime.field.driver import WriteError
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.field.registers import Span
from lgcn_runtime.field.sources import ModbusSource, OpcUaSource, SourceConfig
from lgcn_runtime.field.tags import NO_VALUE, NOT_A_NUMBER, ModbusTag, OpcUaTag, Tag
from lgcn_runtime.field.writeback import Output
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import used_inputs
from lgcn_runtime.service.config import Config, SensorConfig
from lgcn_runtime.storage.model_files import load_model

_PATIENCE = 600.0  # s; every request has its own timeout, so this is only a backstop
_SETTLING, _RETRY_EVERY = 60.0, 0.1  # s for which a Modbus device's needs are sought


async def survey(config: Config) -> Findings:
    for extra, table in (("opcua", config.opcua), ("web", config.web)):
        if table:
            require_extra(extra, f"the [{extra}] table")
    models = {name: _model(sensor) for name, sensor in config.sensors.items()}
    for source in config.sources.values():
        if isinstance(source, OpcUaSource) and source.channel:
            require_extra("opcua", f"source {source.name}")
            from lgcn_runtime.cli.commissioning.enrolment import offer_server_certificate

            await offer_server_certificate(source, source.channel)

    tags = [tag for sensor in config.sensors.values() for tag in _all_tags(sensor).values()]
    poller = Poller(config.sources, [])
    try:
        readings = await _read_settled(poller, [t for tag in tags for t in (tag, *_raw_parts(tag))])
        sources = {
            name: _source_finding(source, poller)
            for name, source in config.sources.items()
            if any(tag.source == name for tag in tags)
        }
        sensors = {
            name: await _sensor_findings(sensor, models[name], poller, readings)
            for name, sensor in config.sensors.items()
        }
    finally:
        await poller.close()
    return Findings(sources, sensors, *await examine_setup(config, models))


def _model(sensor: SensorConfig) -> Model | None:
    if not sensor.model:
        return None
    model = load_model(sensor.model)
    if problem := sensor.mismatch(model):
        raise ModelError(f"{sensor.model}: {problem}")
    return model


def _all_tags(sensor: SensorConfig) -> dict[str, Tag]:
    written = sensor.writeback.tags() if sensor.writeback else {}
    return {**sensor.tags(), **{f"writeback.{key}": tag for key, tag in written.items()}}


async def _read(poller: Poller, tags: Iterable[Tag]) -> dict[Tag, Reading]:
    distinct = list(set(tags))
    return dict(zip(distinct, await poller.read(distinct, _PATIENCE), strict=True))


async def _read_settled(poller: Poller, tags: Sequence[Tag]) -> dict[Tag, Reading]:
    """Asks a failing source again for as long as the service would be learning what it needs."""
    readings, end = await _read(poller, tags), time.monotonic() + _SETTLING
    while time.monotonic() < end and (
        again := [
            t for t in tags if poller.problem(t.source) and poller.driver(t.source).is_settling
        ]
    ):
        await asyncio.sleep(_RETRY_EVERY)
        readings |= await _read(poller, again)
    return readings


def _raw_parts(tag: Tag) -> list[Tag]:
    """Tags that show the same place without any interpretation."""
    if isinstance(tag, OpcUaTag):
        return [OpcUaTag(source=tag.source, node=tag.node, index=tag.index)]
    return _register_tags(tag.source, guesses.single_registers(tag.span))


def _register_tags(source: str, spans: Iterable[Span]) -> list[Tag]:
    return [ModbusTag(source=source, span=span) for span in spans]


def _words(tags: Iterable[Tag], readings: Mapping[Tag, Reading]) -> dict[Span, int]:
    return {
        tag.span: int(readings[tag].value)
        for tag in tags
        if isinstance(tag, ModbusTag) and readings[tag].quality is Quality.GOOD
    }


def _source_finding(source: SourceConfig, poller: Poller) -> SourceFinding:
    driver = poller.driver(source.name)
    finding = SourceFinding(
        source.url, poller.problem(source.name), None, driver.notes, driver.needs
    )
    if isinstance(source, ModbusSource):
        finding.unit = source.unit
    elif source.channel:
        from lgcn_runtime.cli.commissioning.enrolment import own_certificate_note

        finding.notes.append(own_certificate_note(source.channel))
    return finding


async def _sensor_findings(
    sensor: SensorConfig, model: Model | None, poller: Poller, readings: Mapping[Tag, Reading]
) -> dict[str, TagFinding]:
    variables: dict[str, Variable] = {}
    if model:
        variables |= {f"inputs.{each.name}": each for each in model.inputs}
        variables |= {f"lab.{each.name}.value": each for each in model.targets}
    findings = {}
    for key, tag in _all_tags(sensor).items():
        finding = findings[key] = _describe(tag, poller, readings)
        reading, variable = readings[tag], variables.get(key)
        if variable:
            finding.unit, finding.range = variable.unit, (variable.low, variable.high)
        # A register for lab results or for write-back may well be empty so far.
        empty = not (reading.value and math.isfinite(reading.value)) and finding.raw is not None
        if key.startswith(("lab.", "writeback.")) and (empty or _is_unset(reading)):
            if key.startswith("lab."):
                finding.notes.append("empty so far: check again once a result has been entered")
            continue
        if key.startswith("inputs.") and not variable:
            finding.notes.append("no model in the config reads it, so its value is not judged")
        if reading.quality is not Quality.GOOD:
            finding.problem = f"{reading.quality.word}: {reading.reason}"
        if variable and not reading.reason.startswith(f"{tag.source}: "):  # the source answered
            await _judge(finding, tag, variable, poller)
    for name, is_used in zip(model.input_names, used_inputs(model), strict=True) if model else ():
        if not is_used and name in sensor.inputs:
            findings[f"inputs.{name}"].notes.append("the model does not use it; it needs no tag")
    for name, tag in sensor.inputs.items():
        finding, first = findings[f"inputs.{name}"], _first_at_the_place(tag, sensor.inputs)
        if first != name:
            finding.problem = finding.problem or f"the same place as {first}"
    signal = sensor.running_tag and readings[sensor.running_tag]
    if sensor.running and signal and sensor.running.of(signal).value == 0:
        findings["running"].problem = "STOPPED: outside above and below, so the estimate is Bad"
    if sensor.writeback and model:
        for output, key in zip(sensor.writeback.outputs, sensor.writeback.tags(), strict=False):
            finding = findings[f"writeback.{key}"]
            finding.problem = finding.problem or _output_problem(output, model)
            if isinstance(tag := output.tag, ModbusTag):
                mark = tag.raw(output.blank(model.targets), tag.type)
                finding.notes.append(f"Bad is written as {mark}")
                if poller.driver(tag.source).tears(tag):
                    finding.notes.append(
                        "function 6 writes it in parts, with the quality at 64 meanwhile; "
                        "a 16-bit type avoids that"
                    )
    return findings


def _first_at_the_place(tag: Tag, inputs: Mapping[str, Tag]) -> str:
    """Two inputs from one register are a line that was copied and not changed."""
    return next(name for name, t in inputs.items() if (t.source, str(t)) == (tag.source, str(tag)))


def _is_unset(reading: Reading) -> bool:
    return reading.reason in (NO_VALUE, NOT_A_NUMBER, "BadWaitingForInitialData")


def _describe(tag: Tag, poller: Poller, readings: Mapping[Tag, Reading]) -> TagFinding:
    reading, parts = readings[tag], _raw_parts(tag)
    finding = TagFinding(tag.source, poller.locate(tag), reading.quality.word, reading.value)
    if isinstance(tag, ModbusTag):
        words = _words(parts, readings)
        finding.raw = guesses.raw_value(tag, words)
        if finding.raw is not None and not tag.span.table.holds_bits:
            finding.registers = list(words.values())
        return finding
    if readings[parts[0]].quality is not Quality.BAD:
        finding.raw = readings[parts[0]].value
    if isinstance(tag.node.namespace, int) and finding.address != str(tag.node):
        finding.notes.append(f'write node = "{finding.address}": a download can renumber ns=')
        finding.address = str(tag.node)
    if tag.index is not None:
        finding.address += f" index {tag.index}"
    return finding


async def _judge(finding: TagFinding, tag: Tag, variable: Variable, poller: Poller) -> None:
    if guesses.is_plausible(finding.value, variable):
        if not variable.low <= finding.value <= variable.high:
            finding.notes.append("a little outside the training range")
        return
    finding.problem = finding.problem or "IMPLAUSIBLE"
    words: guesses.Words = {}
    if isinstance(tag, ModbusTag):
        if tag.span.table.holds_bits or tag.bit is not None:
            return
        around = _register_tags(tag.source, guesses.surroundings(tag))
        words = _words(around, await _read(poller, around))
        finding.orders = guesses.in_each_order(tag, words)
    elif math.isnan(finding.value):
        return
    finding.suggestions = guesses.guesses(tag, finding.raw, words, variable)


def _output_problem(output: Output, model: Model) -> str:
    try:
        target = model.targets[output.position(model.targets)]
    except WriteError as error:
        return str(error)
    tag, blank = output.tag, output.blank(model.targets)
    if output.bad_value is not None and blank.could_pass(tag.scaled(output.bad_value)):
        return f"bad_value could be taken for a real {target.name}; choose another"
    if not isinstance(tag, ModbusTag):  # a node's type is not known before a write
        return ""
    try:
        for value in (target.low, target.high):
            tag.raw(value, tag.type)
    except OverflowError:
        return f"the range of {target.name} does not fit in {tag.type}; change scale or type"
    if blank.could_pass(tag.scaled(tag.raw(blank, tag.type))):
        return f"any {tag.type} could be taken for a real {target.name}; change scale or type"
    return ""
