"""One table of the config file, read key by key, with errors that name the key."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from lgcn_runtime.base.durations import parse_duration
from lgcn_runtime.base.errors import InputError, suggestion


class Section:
    """A getter with no default requires its key; use `key in section` for an optional one."""

    def __init__(self, values: Mapping[str, Any], name: str = "", folder: Path = Path()) -> None:
        self.name = name
        self._values = values
        self._folder = folder

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def names(self) -> list[str]:
        return list(self._values)

    def allow(self, *keys: str) -> None:
        """Refuse any other key. Call it first, so that a typo is not reported as a missing key."""
        for key in self._values:
            if key not in keys:
                self.fail(key, f"unknown key; {suggestion(key, keys)}")

    def fail(self, key: str, problem: str) -> NoReturn:
        raise InputError(f"{self._full_name(key)}: {problem}")

    def section(self, key: str) -> "Section":
        return Section(self._get(key, None, dict, "a table"), self._full_name(key), self._folder)

    def sections(self, key: str) -> dict[str, "Section"]:
        """The named tables under `key`, as in `[sources.plc]`; none if the key is absent."""
        if key not in self:
            return {}
        parent = self.section(key)
        return {name: parent.section(name) for name in parent.names()}

    def text(self, key: str, default: str | None = None) -> str:
        return str(self._get(key, default, str, "text in quotes"))

    def choice(self, key: str, choices: Sequence[str], default: str | None = None) -> str:
        value = self.text(key, default)
        by_folded = {choice.casefold(): choice for choice in choices}
        if value.casefold() not in by_folded:
            self.fail(key, f"{value!r} is not known; {suggestion(value, choices)}")
        return by_folded[value.casefold()]

    def flag(self, key: str, default: bool | None = None) -> bool:
        return bool(self._get(key, default, bool, "true or false"))

    def integer(self, key: str, low: int, high: int, default: int | None = None) -> int:
        value = int(self._get(key, default, int, "a whole number"))
        if not low <= value <= high:
            self.fail(key, f"must be from {low} to {high}, not {value}")
        return value

    def listed(self, key: str, wanted: str) -> list[Any]:
        """`wanted` describes the list, for the error."""
        return list(self._get(key, [], list, wanted))

    def number(self, key: str, default: float | None = None) -> float:
        return self._finite(key, self._get(key, default, (int, float), "a number"))

    def numbers(self, key: str, default: Sequence[float] | None = None) -> tuple[float, ...]:
        values = self._get(key, default, list, "a list of numbers such as [1, 2]")
        return tuple(self._finite(key, value) for value in values)

    def duration(self, key: str, default: str | None = None, shortest: float = 0.001) -> float:
        text = self._get(key, default, str, 'a duration in quotes, such as "14s"')
        try:
            seconds = parse_duration(text)
        except InputError as error:
            self.fail(key, str(error))
        if seconds < shortest:
            self.fail(key, f"must be at least {shortest:g}s, not {text!r}")
        return seconds

    def path(self, key: str, default: str | None = None) -> Path:
        """A path, relative to the config file."""
        text = self.text(key, default)
        if not text or "\0" in text:
            self.fail(key, f"{text!r} is not a path")
        return self._folder / text

    def _full_name(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def _finite(self, key: str, value: Any) -> float:
        if type(value) not in (int, float) or abs(value) > 1e308 or math.isnan(value):
            self.fail(key, f"must be a finite number, not {value!r}")
        return float(value)

    def _get(self, key: str, default: Any, kinds: type | tuple[type, ...], wanted: str) -> Any:
        if key not in self._values:
            if default is None:
                self.fail(key, f"is missing; give {wanted}")
            return default
        value = self._values[key]
        if not isinstance(value, kinds) or (isinstance(value, bool) and kinds is not bool):
            self.fail(key, f"must be {wanted}, not {value!r}")
        return value
