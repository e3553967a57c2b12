"""The `lab` and `lab_folder` tables of a sensor's config."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.section import Section
from lgcn_runtime.field.config import SourceConfig, Tag, parse_tag
from lgcn_runtime.tables.zones import parse_zone

# Each result is a write to the SD card, so an analyser that changes with every scan is thinned.
_MIN_INTERVAL = 60.0  # plant seconds


@dataclass(frozen=True)
class LabTags:
    value: Tag
    sample_time: Tag | None  # seconds since 1970; without it, `delay` dates a result
    delay: float
    min_interval: float
    correction_window: float

    def tags(self) -> list[Tag]:
        return [self.value, *([self.sample_time] if self.sample_time else [])]


@dataclass(frozen=True)
class LabFolder:
    path: Path
    day_first: bool | None
    timezone: tzinfo | None  # None for the device's own


def parse_lab(
    table: Section, sources: Mapping[str, SourceConfig], speed: float
) -> tuple[LabTags | None, tuple[float, float] | None]:
    """One target's tags, and the range outside which its results are set aside."""
    timing = ("sample_time", "delay", "min_interval", "correction_window")
    table.allow("value", "range", *timing)
    valid = None
    if "range" in table:
        limits = table.numbers("range")
        if len(limits) != 2 or limits[0] >= limits[1]:
            table.fail("range", f"must be [lowest, highest], not {list(limits)}")
        valid = (limits[0], limits[1])
    if "value" not in table and not any(key in table for key in timing):
        return None, valid

    value = parse_tag(table.section("value"), sources, steady=True)
    sample_time = None
    if "sample_time" in table:
        sample_time = parse_tag(table.section("sample_time"), sources, steady=True, is_time=True)
        for key in ("delay", "correction_window"):
            if key in table:
                table.fail(key, "does not apply where sample_time dates each result")
    elif "delay" not in table:
        table.fail("delay", 'is missing; give the age of a result, such as "30m", or a sample_time')
    interval = _MIN_INTERVAL / speed
    tags = LabTags(
        value=value,
        sample_time=sample_time,
        delay=table.duration("delay", "0s", shortest=0),
        min_interval=table.duration("min_interval") if "min_interval" in table else interval,
        correction_window=table.duration("correction_window", "0s", shortest=0),
    )
    return tags, valid


def parse_lab_folder(table: Section) -> LabFolder:
    table.allow("path", "day_first", "timezone")
    zone = None
    if "timezone" in table:
        name = table.text("timezone")
        try:
            zone = parse_zone(name)
        except InputError as error:
            table.fail("timezone", str(error))
    day_first = table.flag("day_first") if "day_first" in table else None
    return LabFolder(table.path("path"), day_first, zone)
