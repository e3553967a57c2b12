"""The sensor core: a time, tag values and lab results in; an estimate and events out.

It has no clock and no I/O. The service and the backtest both drive it.

`scan` and the learner may run on two threads: the learner only reads the sample log, and a scan
only reads `learner.live`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lgcn_runtime.base.records import Drift, Estimate, Event, Quality, Reading
from lgcn_runtime.core.flatline import Flatline
from lgcn_runtime.learning.drift import InputWatch
from lgcn_runtime.learning.kalman import Learning
from lgcn_runtime.learning.lab_history import LabHistory, LabRecord
from lgcn_runtime.learning.learner import Learner, Live
from lgcn_runtime.learning.scan_log import TIME, ScanLog, State
from lgcn_runtime.learning.versions import LearningState
from lgcn_runtime.network.history import Floats, with_history
from lgcn_runtime.network.model import Model

MAX_NODES = 40  # the default budget; it keeps learning to milliseconds on a small device
RAMP_SCANS = 10  # the published value moves to a new model over this many scans
_LATE_SCANS = 3  # a longer pause than this many periods is a gap
_MATCH_SECONDS = 300.0  # a lab sample may be matched to a scan this much older
_PATTERN_SECONDS, _PATTERN_SCANS = 1800.0, 30  # the input watch's memory, whichever is longer
_STILL_SECONDS, _STILL_SCANS = 600.0, 10  # no live plant holds every input exactly for longer
# History is "still filling" while more than this share of the slowest average was not observed.
_UNSEEN_SHARE = math.exp(-1)
_OFF_PATTERN = "the inputs have left their training pattern, and no lab results vouch for it yet"


@dataclass(frozen=True)
class Settings:
    inputs: tuple[str, ...]  # the order of a scan's readings; a model may use any of them
    period: float
    speed: float = 1.0  # how much faster than the clock a simulated plant runs
    learning: Learning = Learning.FULL
    retrain: bool = True
    max_nodes: int = MAX_NODES
    frozen_after: Mapping[str, float] = field(default_factory=dict)  # seconds, by input
    all_frozen_after: float | None = None  # None picks a time from the period
    valid_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by target


class Sensor:
    def __init__(
        self,
        settings: Settings,
        state: LearningState,
        samples: Iterable[tuple[Sequence[str], Floats]] = (),
        records: Iterable[LabRecord] = (),
        rewired_at: float = -math.inf,
    ) -> None:
        """`state`, `samples` (column names and rows) and `records` are what an earlier run left.
        An input's tag was last changed in the config at `rewired_at`."""
        self.settings = settings
        self.samples = ScanLog(settings.inputs, settings.speed)
        if state.live:
            self.samples.set_targets(state.live.model.target_names)
        self.samples.load(samples)
        tolerance = max(_LATE_SCANS * settings.period, _MATCH_SECONDS / settings.speed)
        book = LabHistory(self.samples, tolerance, rewired_at)
        book.load(records)
        budget = settings.max_nodes if settings.retrain else None
        self.learner = Learner(book, state, settings.learning, budget, settings.valid_ranges)
        self.drift = Drift.STEADY
        self.estimate: Estimate | None = None
        self.live = self.learner.live  # as the last scan found it
        self._run: _ModelRun | None = None
        times, columns = self.samples.readings()
        self._rests = [Flatline(times - times[-1:], column) for column in columns]
        self._steady_time = 0.0  # plant seconds since the first scan, without the clock's jumps
        self._moved = False
        self._ramp: list[float] = []
        self._ramp_left = 0

    def scan(
        self,
        time: float,
        readings: Sequence[Reading],
        running: Reading | None = None,
        clock_jump: float = 0.0,
    ) -> tuple[Estimate, list[Event]]:
        """`running` reads 0 while the plant is down. `clock_jump` is how far the clock was set
        since the last scan, in seconds."""
        before = self.estimate
        live = self.live = self.learner.live
        if before:
            self._steady_time += max(time - clock_jump - before.time, 0.0) * self.settings.speed
        events = []
        switched = live and (not self._run or self._run.version != live.version)
        if live and switched:
            self._run = _ModelRun(live, self.settings, self.samples, time, self._steady_time)
            self.samples.set_targets(live.model.target_names)

        values = halves = (math.nan,) * (len(live.model.targets) if live else 0)
        state, reason = self._check(readings, running)
        quality = Quality.BAD
        if live and self._run and state in (State.USABLE, State.FROZEN):
            inputs = np.array([readings[place].value for place in self._run.places])
            outputs, doubt = self._run.step(live, time, self._steady_time, inputs)
            if all(map(math.isfinite, outputs)):
                halves = live.half_intervals
                if switched and before and before.quality is not Quality.BAD:
                    self._start_ramp(live.model, before, outputs)
                values, moving = self._ramped(outputs, halves)
                pattern = _OFF_PATTERN if self._run.watch.flagged else ""
                reason = reason or doubt or live.doubt or _absurd(live, values) or pattern or moving
                quality = Quality.UNCERTAIN if reason else Quality.GOOD
            else:
                reason = "the model gives no number"
        elif not live:
            reason = "no model"

        if live and self._run:
            moved, self._moved = self._moved, self._run.watch.flagged
            if self._moved and not moved:
                events.append(Event(time, "drift", f"drift flagged: {_OFF_PATTERN}"))
            self.drift = Drift.INPUTS if self._moved and live.drift is Drift.STEADY else live.drift
        reason = reason or "all inputs fresh and in range"
        lows = tuple(value - half for value, half in zip(values, halves, strict=True))
        highs = tuple(value + half for value, half in zip(values, halves, strict=True))
        self.estimate = Estimate(time, values, lows, highs, quality, reason)
        if not before or (before.quality, before.reason) != (quality, reason):
            events.append(Event(time, "quality", f"{quality.word}: {reason}"))
        raw = [r.value if r.quality is not Quality.BAD else math.nan for r in readings]
        self.samples.append([time, state, quality, *raw, *values, *halves])
        return self.estimate, events

    def _check(self, readings: Sequence[Reading], running: Reading | None) -> tuple[State, str]:
        """What the readings alone say: the first line that applies decides."""
        names, now = self.settings.inputs, self._steady_time / self.settings.speed
        places = self._run.places if self._run else range(len(names))
        patience = self._run.all_frozen_after if self._run else math.inf
        rests = self._rests
        for rest, reading in zip(rests, readings, strict=True):
            # A Bad reading leaves the record alone, so an outage does not thaw a frozen tag.
            if reading.quality is not Quality.BAD:
                rest.update(now, reading.value)

        if running and running.quality is not Quality.BAD and running.value == 0:
            return State.STOPPED, "plant stopped"
        for place in places:
            if readings[place].quality is Quality.BAD:
                return State.BAD, f"{names[place]} is Bad: {readings[place].reason or 'no value'}"
            if not math.isfinite(readings[place].value):
                return State.BAD, f"{names[place]} is not a number"
        if running and (running.quality is Quality.BAD or math.isnan(running.value)):
            return State.BAD, f"the running signal is Bad: {running.reason or 'no value'}"
        if min(rests[place].length for place in places) > patience:
            return State.FROZEN, "every input is frozen"
        for place in places:
            if rests[place].length > self.settings.frozen_after.get(names[place], math.inf):
                return State.FROZEN, f"{names[place]} is frozen"
        for place in places:
            # Only a suspicion, so learning goes on.
            if rests[place].is_unusual(patience) and names[place] not in self.settings.frozen_after:
                return State.USABLE, f"{names[place]} seems frozen"
            if readings[place].quality is Quality.UNCERTAIN:
                why = readings[place].reason or "its source says so"
                return State.USABLE, f"{names[place]} is Uncertain: {why}"
        return State.USABLE, ""

    def _start_ramp(self, model: Model, last: Estimate, outputs: list[float]) -> None:
        """The models are compared on the last scan, so what the plant did since shows at once."""
        times, features = self.samples.features(model, last.time, last.time, 1)
        if len(times) and times[0] == last.time:
            outputs = model.outputs(features)[0].tolist()
        pairs = zip(last.values, outputs, strict=True)
        self._ramp = [(old - new) / RAMP_SCANS for old, new in pairs]
        self._ramp_left = RAMP_SCANS

    def _ramped(
        self, outputs: list[float], halves: tuple[float, ...]
    ) -> tuple[tuple[float, ...], str]:
        """The outputs, with what is left of the distance to the former model."""
        if not self._ramp_left:
            return tuple(outputs), ""
        self._ramp_left -= 1
        offsets = [step * self._ramp_left for step in self._ramp]
        far = any(abs(offset) > half for offset, half in zip(offsets, halves, strict=True))
        values = tuple(output + offset for output, offset in zip(outputs, offsets, strict=True))
        return values, "moving to a new model" if far else ""


def _absurd(live: Live, values: tuple[float, ...]) -> str:
    for target, value, (low, high) in zip(live.model.targets, values, live.plausible, strict=True):
        if not low <= value <= high:
            return f"{target.name} is outside its plausible range of {low:.4g} to {high:.4g}"
    return ""


class _ModelRun:
    """The part of a scan's state that belongs to one version: its averages and its input watch."""

    def __init__(
        self, live: Live, settings: Settings, samples: ScanLog, time: float, steady_time: float
    ) -> None:
        model = live.model
        self.version = live.version
        self.places = [settings.inputs.index(name) for name in model.input_names]
        scan_period = settings.period * settings.speed
        period = max(scan_period, model.period)
        self.watch = InputWatch(model, max(_PATTERN_SECONDS, _PATTERN_SCANS * scan_period))
        still = max(_STILL_SECONDS, _STILL_SCANS * period) / settings.speed
        self.all_frozen_after = settings.all_frozen_after or still
        self._gap = _LATE_SCANS * period
        self._slowest = max(model.history, default=0.0)
        self._features: Floats | None = None
        self._last_time = steady_time
        self._unseen = 1.0
        if model.history and len(samples.rows):
            self._warm_up(model, samples, time, steady_time)

    def step(
        self, live: Live, time: float, steady_time: float, inputs: Floats
    ) -> tuple[list[float], str]:
        """The model's outputs, and the reason if they are only Uncertain."""
        elapsed, self._last_time = steady_time - self._last_time, steady_time
        self.watch.update(time, min(elapsed, self._gap), inputs, live.confirmed_at)
        model = live.model
        features = clamped = model.clamp(inputs[None])
        doubt = ""
        if model.history:
            features = with_history(clamped, np.array([elapsed]), model.history, self._features)
            self._features = features[0]
            share = -math.expm1(-elapsed / self._slowest)
            self._unseen += share * ((elapsed > self._gap) - self._unseen)
            if self._unseen > _UNSEEN_SHARE:
                doubt = "history still filling"
        outside = clamped[0] != inputs
        if outside.any():
            doubt = f"{model.inputs[int(outside.argmax())].name} is outside its training range"
        return model.outputs(features)[0].tolist(), doubt

    def _warm_up(self, model: Model, samples: ScanLog, time: float, steady_time: float) -> None:
        """Take the averages up from the logged scans, after a restart or a change of model."""
        end = min(time, samples.rows[-1, TIME])
        times = samples.usable(model, end - samples.lead(model), end)[0]
        if len(times):
            elapsed = np.diff(times, prepend=times[0]) * samples.speed
            unseen = (elapsed > self._gap).astype(np.float64)[:, None]
            unseen[0] = 1.0
            self._unseen = float(with_history(unseen, elapsed, (self._slowest,))[-1, 1])
            self._features = samples.features(model, end, end, 1)[1][-1]
            self._last_time = steady_time - (time - times[-1]) * samples.speed
