"""The config file, validated in full before any connection is made. See docs/config.md."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.files import PathLike, read_limited
from lgcn_runtime.base.section import Section
from lgcn_runtime.core.settings import MAX_NODES, Settings
from lgcn_runtime.device.spec import Running, SensorSpec
from lgcn_runtime.field.config import SourceConfig, Tag, parse_source, parse_tag
from lgcn_runtime.field.sources import ModbusSource
from lgcn_runtime.field.tags import meaning
from lgcn_runtime.field.writeback import WritebackConfig, parse_writeback, refuse_overlaps
from lgcn_runtime.labs.config import LabFolder, LabTags, parse_lab, parse_lab_folder
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.lab_history import LAB_TAG
from lgcn_runtime.serve.opcua.config import OpcUaConfig, parse_opcua
from lgcn_runtime.serve.web.config import WebConfig, parse_web
from lgcn_runtime.storage.contents import Channel
from lgcn_runtime.tables.encoding import to_utf8

MAX_CONFIG_BYTES = 2**20
_SHORTEST_PERIOD = 0.01  # seconds
_LONGEST_NAME = 64
_LARGEST_BUDGET = 200  # nodes
_PROPOSE = "propose"  # full learning, but a retrained model waits for approval

_Sources = Mapping[str, SourceConfig]


@dataclass(frozen=True)
class SensorConfig(SensorSpec):
    """A sensor, with the tags and folders at its edges."""

    inputs: dict[str, Tag]
    running_tag: Tag | None
    lab_tags: dict[str, LabTags]  # by target
    lab_folder: LabFolder | None
    writeback: WritebackConfig | None

    def scan_tags(self) -> list[Tag]:
        """The inputs in order, then the running signal if there is one."""
        return [*self.inputs.values(), *([self.running_tag] if self.running_tag else [])]

    def tags(self) -> dict[str, Tag]:
        """Every tag that is read, by its key under this sensor."""
        tags = {f"inputs.{name}": tag for name, tag in self.inputs.items()}
        if self.running_tag:
            tags["running"] = self.running_tag
        for target, lab in self.lab_tags.items():
            tags[f"lab.{target}.value"] = lab.value
            if lab.sample_time:
                tags[f"lab.{target}.sample_time"] = lab.sample_time
        return tags


@dataclass(frozen=True)
class Config:
    state_dir: Path
    opcua: OpcUaConfig | None
    web: WebConfig | None
    sources: dict[str, SourceConfig]
    sensors: dict[str, SensorConfig]


def load_config(path: PathLike) -> Config:
    data = read_limited(path, MAX_CONFIG_BYTES)
    try:
        text = to_utf8(data)[0].decode().replace("\r\n", "\n").replace("\r", "\n")
        return _parse(Section(_read_toml(text), folder=Path(path).absolute().parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("lists or tables are nested too deeply") from None
    except ValueError as error:
        hint = ""
        if any(mark in text for mark in "“”„‘’\u00a0"):
            hint = "; it holds curly quotes or no-break spaces, so retype those in a plain editor"
        elif "\\" in text:
            hint = "; write a Windows path with / or in 'single quotes'"
        raise InputError(f"not valid TOML: {error}{hint}") from None


def _parse(top: Section) -> Config:
    top.allow("state_dir", "speed", "opcua", "web", "sources", "sensors")
    speed = top.number("speed", 1.0)
    if not 1e-3 <= speed <= 1e6:
        top.fail("speed", f"must be from 0.001 to 1000000, not {speed:g}")
    state_dir = top.path("state_dir", "state")
    sources = {
        name: parse_source(name, table, state_dir)
        for name, table in top.sections("sources").items()
    }
    sensors = {}
    for name, table in top.sections("sensors").items():
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            top.fail("sensors", f"{name!r} must be 1 to {_LONGEST_NAME} printable characters")
        sensors[name] = _sensor(name, table, sources, speed)
    if not sensors:
        top.fail("sensors", "there is none; lgcn-runtime init MODEL writes a config to start from")

    read = {f"sensors.{s.name}.{key}": t for s in sensors.values() for key, t in s.tags().items()}
    refuse_overlaps(sources, read, [s.writeback for s in sensors.values() if s.writeback])
    folders = [s.lab_folder.path.resolve() for s in sensors.values() if s.lab_folder]
    if len(set(folders)) < len(folders):
        top.fail("sensors", "two sensors share a lab_folder; give each its own")
    return Config(
        state_dir=state_dir,
        opcua=parse_opcua(top.section("opcua")) if "opcua" in top else None,
        web=parse_web(top.section("web")) if "web" in top else None,
        sources=sources,
        sensors=sensors,
    )


def _sensor(name: str, table: Section, sources: _Sources, speed: float) -> SensorConfig:
    table.allow(
        *("model", "period", "inputs", "frozen_after", "rebuild_inputs", "running"),
        *("learning", "max_nodes", "lab", "lab_folder", "writeback"),
    )
    entries = table.sections("inputs")
    if not entries:
        table.fail("inputs", "is missing or empty; give a tag for each of the model's inputs")
    inputs = {
        key: parse_tag(entry, sources, extra_keys=("unit", "frozen_after"))
        for key, entry in entries.items()
    }
    labs = {key: parse_lab(entry, sources, speed) for key, entry in table.sections("lab").items()}
    units = {key: entry.text("unit") for key, entry in entries.items() if "unit" in entry}
    learning = table.choice("learning", [*(mode.value for mode in Learning), _PROPOSE], "full")
    settings = Settings(
        inputs=tuple(inputs),
        period=table.duration("period", shortest=_SHORTEST_PERIOD),
        speed=speed,
        learning=Learning.FULL if learning == _PROPOSE else Learning(learning),
        approval=learning == _PROPOSE,
        rebuild_inputs=table.flag("rebuild_inputs", True),
        max_nodes=table.integer("max_nodes", 0, _LARGEST_BUDGET, MAX_NODES),
        frozen_after={key: _frozen_after(e) for key, e in entries.items() if "frozen_after" in e},
        all_frozen_after=_frozen_after(table) if "frozen_after" in table else None,
        valid_ranges={key: valid for key, (_, valid) in labs.items() if valid},
    )
    running_tag, running = None, None
    if "running" in table:
        running_tag, running = _running(table.section("running"), inputs, sources)
    return SensorConfig(
        name=name,
        model=table.path("model") if "model" in table else None,
        settings=settings,
        inputs=inputs,
        units=units,
        wiring={
            key: _channel(key, tag, sources, units.get(key, "")) for key, tag in inputs.items()
        },
        lab_sources={
            key: " ".join((LAB_TAG, *_channel(key, tags.value, sources, "")))
            for key, (tags, _) in labs.items()
            if tags
        },
        lab_targets=tuple(key for key, (tags, valid) in labs.items() if tags or valid),
        running=running,
        running_tag=running_tag,
        lab_tags={key: tags for key, (tags, _) in labs.items() if tags},
        lab_folder=parse_lab_folder(table.section("lab_folder")) if "lab_folder" in table else None,
        writeback=(
            parse_writeback(table.section("writeback"), sources) if "writeback" in table else None
        ),
    )


def _channel(name: str, tag: Tag, sources: _Sources, unit: str) -> Channel:
    """A source counts by where it is and not by its name, so it may be renamed."""
    source = sources[tag.source]
    place = f"{source.url} unit {source.unit}" if isinstance(source, ModbusSource) else source.url
    return Channel(name, meaning(tag), place, unit)


def _frozen_after(table: Section) -> float:
    return math.inf if table.text("frozen_after") == "off" else table.duration("frozen_after")


def _running(table: Section, inputs: Mapping[str, Tag], sources: _Sources) -> tuple[Tag, Running]:
    if "input" in table:
        table.allow("input", "above", "below")
        name = table.text("input")
        if name not in inputs:
            known = ", ".join(map(repr, inputs))
            table.fail("input", f"{name!r} is not among the inputs ({known}); mend one of the two")
        tag = inputs[name]
    else:
        tag = parse_tag(table, sources, extra_keys=("input", "above", "below"), steady=True)
    above = table.number("above") if "above" in table else -math.inf if "below" in table else 0.0
    below = table.number("below") if "below" in table else math.inf
    if above >= below:
        table.fail("below", f"must be greater than above ({above:g}), not {below:g}")
    return tag, Running(above, below)
