"""What a scan's readings say for or against an estimate, whatever the lab has said."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.core.flatline import STILL_SCANS, STILL_SECONDS, Flatline
from lgcn_runtime.core.pattern import Excursion, Pattern
from lgcn_runtime.core.quality import Evidence
from lgcn_runtime.core.scan_log import FOOTING, TIME, ScanLog
from lgcn_runtime.core.settings import LATE_SCANS, Settings
from lgcn_runtime.learning.challenger import familiar_ranges
from lgcn_runtime.learning.results import Footing
from lgcn_runtime.learning.versions import Version
from lgcn_runtime.network.history import Floats

_PATTERN_SECONDS, _PATTERN_SCANS = 1800.0, 30  # the pattern's memory, whichever is longer
_FAR_OUTSIDE = 0.1  # of an input's range
_RECALLED_SCANS = 2000  # from the log, where the stored evidence is missing or of another model


class InputWatch:
    """Its evidence is stored, so that neither a restart nor a push clears a suspicion."""

    def __init__(self, settings: Settings, log: ScanLog, stored: Mapping[str, Any]) -> None:
        self._settings, self._log = settings, log
        self._gap = LATE_SCANS * settings.period
        self._places: Sequence[int] = ()
        self._excursion = Excursion(*stored.get("excursion", ()))
        flatlines = stored.get("flatlines", {})
        self._flatlines = [
            Flatline(*flatlines[channel]) if channel in flatlines else self._recalled(place)
            for place, channel in enumerate(log.channels)
        ]

    def stored(self) -> dict[str, Any]:
        flatlines = zip(self._log.channels, map(astuple, self._flatlines), strict=True)
        return {"excursion": astuple(self._excursion), "flatlines": dict(flatlines)}

    def follow(self, version: Version) -> None:
        """Judge the inputs as this model needs them."""
        model, settings = version.model, self._settings
        self._model, self._pattern = model, Pattern(model)
        self._places = [settings.inputs.index(name) for name in model.input_names]
        self._ranges = [familiar_ranges(model, index) for index in range(len(model.targets))]
        low, high = np.array([(each.low, each.high) for each in model.inputs], float).T
        self._far = low - _FAR_OUTSIDE * (high - low), high + _FAR_OUTSIDE * (high - low)
        period = max(settings.period, model.period / settings.speed)
        still = max(STILL_SECONDS / settings.speed, STILL_SCANS * period)
        self._patience = settings.all_frozen_after or still
        self._memory = max(_PATTERN_SECONDS / settings.speed, _PATTERN_SCANS * settings.period)
        if self._excursion.model != version.checksum:
            self._recall_excursion(version.checksum)

    def read(
        self, time: float, elapsed: float, readings: Sequence[Reading], running: Reading | None
    ) -> tuple[Evidence, Footing, Floats | None]:
        """The evidence that holds for all targets, and the model's inputs unless they are Bad."""
        if running and running.quality is not Quality.BAD and running.value == 0:
            return Evidence(stopped=True), Footing.STOPPED, None
        elapsed = elapsed if elapsed <= self._gap else self._settings.period
        for flatline, reading in zip(self._flatlines, readings, strict=True):
            # A Bad reading leaves the record alone, so an outage does not thaw a frozen tag.
            if reading.quality is not Quality.BAD and math.isfinite(reading.value):
                flatline.update(elapsed, reading.value)
        if bad := self._bad(readings, running):
            return bad, Footing.BAD, None
        if not self._places:
            return Evidence(), Footing.SOUND, None

        inputs = np.array([readings[place].value for place in self._places])
        off = self._pattern.is_off(inputs)
        self._excursion.update(time, elapsed / self._memory, off)
        far = off or bool(((inputs < self._far[0]) | (inputs > self._far[1])).any())
        evidence, footing = self._flat(readings)
        return evidence, footing or (Footing.UNFAMILIAR if far else Footing.SOUND), inputs

    def add_familiarity(
        self, evidence: Evidence, target: int, inputs: Floats, confirmed_at: float
    ) -> None:
        low, high = self._ranges[target]
        outside = (inputs < low) | (inputs > high)
        if outside.any():
            evidence.input_outside = self._model.inputs[int(outside.argmax())].name
        name = self._model.targets[target].name
        evidence.off_pattern = self._excursion.unconfirmed(name, confirmed_at)

    def _bad(self, readings: Sequence[Reading], running: Reading | None) -> Evidence | None:
        for place in self._places:
            name, reading = self._settings.inputs[place], readings[place]
            if reading.quality is Quality.BAD:
                return Evidence(input_bad=f"{name} is Bad: {reading.reason or 'no value'}")
            if not math.isfinite(reading.value):
                return Evidence(input_bad=f"{name} is not a number")
        if running and (running.quality is Quality.BAD or math.isnan(running.value)):
            return Evidence(running_bad=running.reason or "no value")
        return None

    def _flat(self, readings: Sequence[Reading]) -> tuple[Evidence, Footing]:
        evidence, resting, limits = Evidence(), False, self._settings.frozen_after
        evidence.all_frozen = all(self._flatlines[p].length > self._patience for p in self._places)
        for place, variable in zip(self._places, self._model.inputs, strict=True):
            name, flatline, reading = variable.name, self._flatlines[place], readings[place]
            if flatline.rested:
                resting |= flatline.is_resting and limits.get(name) != math.inf
                if flatline.length > limits.get(name, math.inf):
                    evidence.input_frozen = name
                elif name not in limits and flatline.seems_frozen(self._patience, variable):
                    evidence.input_seems_frozen = name
            if reading.quality is Quality.UNCERTAIN and not evidence.input_uncertain:
                why = reading.reason or "its source says so"
                evidence.input_uncertain = f"{name} is Uncertain: {why}"
        if evidence.all_frozen or evidence.input_frozen:
            return evidence, Footing.FROZEN
        if evidence.input_seems_frozen or evidence.input_uncertain:
            return evidence, Footing.SUSPECT
        return evidence, Footing.RESTING if resting else Footing.SOUND

    def _recalled(self, place: int) -> Flatline:
        flatline, rows = Flatline(), self._log.rows
        rows = rows[rows[:, FOOTING] != Footing.STOPPED]
        values = self._log.input_values(rows)[:, place]
        elapsed = np.minimum(np.diff(rows[:, TIME], prepend=rows[:1, TIME]), self._gap)
        known = np.isfinite(values)
        for pair in zip(elapsed[known].tolist(), values[known].tolist(), strict=True):
            flatline.update(*pair)
        return flatline

    def _recall_excursion(self, checksum: str) -> None:
        """What another model's watch had found holds only if this one's finds it too."""
        old, new = self._excursion, Excursion(checksum)
        times, rows = self._log.recent(self._model, _RECALLED_SCANS)
        elapsed = np.minimum(np.diff(times, prepend=times[:1]), self._gap)
        for time, seconds, inputs in zip(times.tolist(), elapsed.tolist(), rows, strict=True):
            new.update(time, seconds / self._memory, self._pattern.is_off(inputs))
        new.confirmed_for = old.confirmed_for
        self._excursion = new
