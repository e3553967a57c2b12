"""What a scan's readings say for or against an estimate, whatever the target."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.core.flatline import STILL_SCANS, STILL_SECONDS, Flatline
from lgcn_runtime.core.quality import Code, Evidence
from lgcn_runtime.core.rebuilt import TOO_LARGE, Rebuilder
from lgcn_runtime.core.scan_log import FOOTING, TIME, ScanLog
from lgcn_runtime.core.settings import LATE_SCANS, Settings
from lgcn_runtime.learning.familiar import Familiar
from lgcn_runtime.learning.results import Footing
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model


class Fault(NamedTuple):
    """Something that is wrong with one of the model's inputs."""

    code: Code  # GOOD for one that has only rested for longer than usual
    place: int
    text: str


class Inputs(NamedTuple):
    """The model's inputs at one scan."""

    values: Floats
    deviations: Floats  # of those that are rebuilt; 0 for the others
    faults: list[Fault]


class InputWatch:
    """Its evidence is stored, so that neither a restart nor a push clears a suspicion."""

    def __init__(self, settings: Settings, log: ScanLog, stored: Mapping[str, Any]) -> None:
        self._settings, self._log = settings, log
        self._gap = LATE_SCANS * settings.period
        self._names: list[str] = []
        self.places: Sequence[int] = ()  # of the model's inputs among the readings
        too_large = stored.get("too_large", {})
        names = dict(zip(log.channels, log.inputs, strict=True))
        self._rebuilder = Rebuilder(
            list(log.inputs), None, {names[k]: n for k, n in too_large.items() if k in names}
        )
        flatlines = stored.get("flatlines", {})
        self._flatlines = [
            Flatline(*flatlines[channel]) if channel in flatlines else self._recalled(place)
            for place, channel in enumerate(log.channels)
        ]

    def stored(self) -> dict[str, Any]:
        log = self._log
        channels = dict(zip(log.inputs, log.channels, strict=True))
        return {
            "flatlines": dict(zip(log.channels, map(astuple, self._flatlines), strict=True)),
            "too_large": {channels[name]: n for name, n in self._rebuilder.too_large.items()},
        }

    def follow(self, model: Model) -> None:
        """Judge the inputs as this model needs them."""
        settings, self._model = self._settings, model
        self._names = model.input_names
        self.places = [settings.inputs.index(name) for name in self._names]
        period = max(settings.period, model.period / settings.speed)
        still = max(STILL_SECONDS / settings.speed, STILL_SCANS * period)
        self._patience = settings.all_frozen_after or still
        before = self._log.last_inputs(model)
        self._rebuilder = Rebuilder(model.input_names, before, self._rebuilder.too_large)

    def read(
        self,
        elapsed: float,
        readings: Sequence[Reading],
        running: Reading | None,
        familiar: Familiar | None,
    ) -> tuple[Evidence, Inputs | None]:
        """The evidence that holds for all targets, and the model's inputs unless it is Bad."""
        if running and running.quality is not Quality.BAD and running.value == 0:
            return Evidence(stopped=True), None
        elapsed = elapsed if elapsed <= self._gap else self._settings.period
        values = [math.nan if each.quality is Quality.BAD else each.value for each in readings]
        for flatline, value in zip(self._flatlines, values, strict=True):
            # A Bad reading leaves the record alone, so an outage does not thaw a frozen tag.
            if math.isfinite(value):
                flatline.update(elapsed, value)

        names = self._names
        failed = {
            index: _failure(names[index], readings[place])
            for index, place in enumerate(self.places)
            if not math.isfinite(values[place])
        }
        inputs, rebuilds = np.array([values[p] for p in self.places]), self._settings.rebuild_inputs
        inputs[list(failed)] = math.nan
        if familiar and rebuilds:
            wrong = self._rebuilder.scaled_wrongly(inputs, familiar)
            # Where too few others are left, a wrong reading is still no worse than unfamiliar.
            if wrong and 2 * len({*wrong, *failed}) <= len(names):
                failed = {index: f"{names[index]} {TOO_LARGE}" for index in wrong} | failed
        if 2 * len(failed) > len(names) * rebuilds:
            return Evidence(input_bad=next(iter(failed.values()))), None
        if running and (running.quality is Quality.BAD or math.isnan(running.value)):
            return Evidence(running_bad=running.reason or "no value"), None
        if not familiar:
            return Evidence(), None

        deviations = self._rebuilder.fill(inputs, list(failed), familiar)
        faults = [Fault(Code.INPUT_REBUILT, index, text) for index, text in failed.items()]
        read = [(index, place) for index, place in enumerate(self.places) if index not in failed]
        for index, place in read:
            if self._flatlines[place].rested or readings[place].quality is Quality.UNCERTAIN:
                faults += self._faults(index, self._flatlines[place], readings[place])
        all_frozen = all(self._flatlines[place].length > self._patience for _, place in read)
        return Evidence(all_frozen=all_frozen), Inputs(inputs, deviations, faults)

    def _faults(self, index: int, flatline: Flatline, reading: Reading) -> list[Fault]:
        variable, faults = self._model.inputs[index], []
        name, limit = variable.name, self._settings.frozen_after.get(variable.name)
        if limit is not None and flatline.length > limit:
            faults.append(Fault(Code.INPUT_FROZEN, index, name))
        elif limit is None and flatline.seems_frozen(self._patience, variable):
            faults.append(Fault(Code.INPUT_SEEMS_FROZEN, index, name))
        elif limit != math.inf and flatline.is_resting:
            faults.append(Fault(Code.GOOD, index, name))
        if reading.quality is Quality.UNCERTAIN:
            why = reading.reason or "its source says so"
            faults.append(Fault(Code.INPUT_UNCERTAIN, index, f"{name} is Uncertain: {why}"))
        return faults

    def _recalled(self, place: int) -> Flatline:
        flatline, rows = Flatline(), self._log.rows
        rows = rows[rows[:, FOOTING] != Footing.STOPPED]
        values = self._log.input_values(rows)[:, place]
        elapsed = np.minimum(np.diff(rows[:, TIME], prepend=rows[:1, TIME]), self._gap)
        known = np.isfinite(values)
        for pair in zip(elapsed[known].tolist(), values[known].tolist(), strict=True):
            flatline.update(*pair)
        return flatline


def _failure(name: str, reading: Reading) -> str:
    if reading.quality is Quality.BAD:
        return f"{name} is Bad: {reading.reason or 'no value'}"
    return f"{name} is not a number"
