"""What `check` found, as text for people and as JSON."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from lgcn_runtime.base.text import one_line
from lgcn_runtime.cli.commissioning.guesses import Guess
from lgcn_runtime.field.driver import Needs, as_toml

_HEADINGS = ("tag", "wire address", "raw", "value", "training range", "")


@dataclass
class SourceFinding:
    url: str
    problem: str
    unit: int | None = None
    notes: list[str] = field(default_factory=list)
    needs: Needs = field(default_factory=dict)


@dataclass
class TagFinding:
    source: str
    address: str
    quality: str
    value: float
    raw: float | None = None
    registers: list[int] = field(default_factory=list)
    unit: str = ""
    range: tuple[float, float] | None = None
    problem: str = ""
    notes: list[str] = field(default_factory=list)
    orders: dict[str, float] = field(default_factory=dict)
    suggestions: list[Guess] = field(default_factory=list)


@dataclass
class Findings:
    sources: dict[str, SourceFinding]
    sensors: dict[str, dict[str, TagFinding]]
    problems: list[str] = field(default_factory=list)  # that are no tag's
    warnings: list[str] = field(default_factory=list)

    @property
    def tags(self) -> list[TagFinding]:
        return [tag for tags in self.sensors.values() for tag in tags.values()]

    @property
    def ok(self) -> bool:
        return not self.problems and not any(tag.problem for tag in self.tags)


def as_json(findings: Findings) -> dict[str, Any]:
    return {"ok": findings.ok, **_plain(asdict(findings))}


def as_text(findings: Findings) -> str:
    lines = []
    for name, source in findings.sources.items():
        unit = "" if source.unit is None else f" unit {source.unit}"
        lines.append(f"Source {name}, {source.url}{unit}: {source.problem or 'answers'}")
        lines += [f"  {note}" for note in source.notes]
        if source.needs:
            lines.append("  it needs these keys; without them they are learned anew at each start:")
            lines += [f"    {line}" for line in as_toml(source.needs)]
    for name, tags in findings.sensors.items():
        rows = [_HEADINGS, *(_cells(key, tag) for key, tag in tags.items())]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        heading, *body = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]
        lines += ["", f"Sensor {name}", heading]
        for line, tag in zip(body, tags.values(), strict=True):
            lines += [line, *(f"      {hint}" for hint in _hints(tag))]
    remarks = [f"PROBLEM: {each}" for each in findings.problems]
    remarks += [f"Warning: {each}" for each in findings.warnings]
    lines += ["", *remarks] if remarks else []
    wrong, count = sum(bool(tag.problem) for tag in findings.tags), len(findings.tags)
    verdict = f"Tags to look at: {wrong} of {count}" if wrong else "Every tag is in order"
    if findings.problems:
        verdict += f". Other problems: {len(findings.problems)}"
    return "\n".join(map(one_line, [*lines, "", f"The config is valid. {verdict}."]))


def _cells(key: str, tag: TagFinding) -> tuple[str, ...]:
    raw = "" if tag.raw is None else _number(tag.raw)
    if tag.registers:
        raw += f" [{' '.join(f'{word:04X}' for word in tag.registers)}]"
    value = "" if math.isnan(tag.value) else f"{_number(tag.value)} {tag.unit}"
    span = f"{tag.range[0]:.4g} to {tag.range[1]:.4g}" if tag.range else ""
    return key.removeprefix("inputs."), tag.address, raw, value, span, tag.problem or "ok"


def _hints(tag: TagFinding) -> list[str]:
    hints = list(tag.notes)
    if tag.orders:
        values = (f"{order} {_number(value)}" for order, value in tag.orders.items())
        hints.append(f"in each byte order: {', '.join(values)}")
    for guess in tag.suggestions:
        keys = (
            f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value:g}"
            for key, value in guess.changes.items()
        )
        hints.append(f"try {', '.join(keys)}, which gives {_number(guess.value)}")
    if len(tag.suggestions) > 1:
        hints.append("at most one is right: compare with the register list and the PLC's display")
    return hints


def _number(value: float) -> str:
    """Seconds since 1970, and other whole numbers of that size, keep all their digits."""
    return f"{value:.0f}" if 1e6 <= abs(value) < 1e13 else f"{value:.6g}"


def _plain(item: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(item, Guess):
        item = item._asdict()
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
