"""One sensor on a device: its core, its status, and what it has yet to save."""

import logging
import math
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from lgcn_runtime.base.errors import InputError, ModelError
from lgcn_runtime.base.files import read_limited
from lgcn_runtime.base.records import Estimate, Event, Quality, Reading, SensorStatus, Variable
from lgcn_runtime.base.text import one_line, storable
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.device.spec import SensorSpec
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, model_checksum
from lgcn_runtime.storage.store import KEPT_EVENTS, KEPT_LABS, Contents, Wiring

_log = logging.getLogger(__name__)

_NOT_READ = Reading(quality=Quality.BAD, reason="not read yet")


class Journal:
    """Logs events and holds them until they are saved. Any thread may add to it."""

    def __init__(self, name: str) -> None:
        self._prefix = f"{name}: " if name else ""
        self._waiting: dict[str, deque[Event]] = {}

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            event = replace(event, text=storable(event.text), who=storable(event.who))
            by = "" if event.who == "device" else f" (by {event.who})"
            level = logging.WARNING if event.kind in ("store", "clock") else logging.INFO
            _log.log(level, one_line(f"{self._prefix}{event.text}{by}"))
            self._waiting.setdefault(event.kind, deque(maxlen=KEPT_EVENTS)).append(event)

    def waiting(self) -> list[Event]:
        return [event for queue in self._waiting.copy().values() for event in queue.copy()]

    def saved(self, events: Iterable[Event]) -> None:
        for event in events:
            queue = self._waiting[event.kind]
            if queue and queue[0] is event:
                queue.popleft()


class SensorRunner:
    """`scan` and `status` run on the event loop, the rest on the device's worker thread."""

    def __init__(self, config: SensorSpec, stored: Contents) -> None:
        self.config = config
        self.journal = Journal(config.name)
        self.scans = self.missed_scans = 0
        self.scanned_at: float | None = None  # by the monotonic clock
        self._readings: Sequence[Reading] = [_NOT_READ] * len(config.wiring)
        self._saved_state = state = stored.state or LearningState()
        first = self._configured_version(state)
        if first:
            state = LearningState(first, first.number)
        wiring = self._wiring(stored.wiring)
        self._unsaved_wiring = wiring if wiring != stored.wiring else None
        self.sensor = Sensor(config.settings, state, stored.samples, stored.labs, wiring.changed_at)
        self._saved_rows = self._offered_rows = _extent(self.sensor.samples.rows)
        if first:
            self.sensor.learner.new_versions.append(first)
            text = f"version {first.number} is live: {first.note}"
            self.journal.add([Event(first.time, "model", text)])

    def scan(self, now: float, readings: Sequence[Reading], clock_jump: float = 0.0) -> None:
        """`readings` are the inputs in order, then the running signal if there is one."""
        running = self.config.running.of(readings[-1]) if self.config.running else None
        self._readings = readings[: len(self.config.wiring)]
        self.journal.add(self.sensor.scan(now, self._readings, running, clock_jump)[1])
        self.scans += 1
        self.scanned_at = time.monotonic()

    def status(self, store_problem: str) -> SensorStatus:
        estimate = self.sensor.estimate
        live = self.sensor.live if estimate else self.sensor.learner.live
        readings = dict(zip(self.config.wiring, self._readings, strict=True))
        inputs = live.model.inputs if live else tuple(map(self._unmodelled, readings))
        if not estimate:
            nothing = (math.nan,) * (len(live.model.targets) if live else 0)
            estimate = Estimate(time.time(), nothing, nothing, nothing, Quality.BAD, "no scan yet")
        return SensorStatus(
            name=self.config.name,
            period=self.config.period,
            inputs=inputs,
            targets=live.model.targets if live else (),
            readings=tuple(readings[variable.name] for variable in inputs),
            estimate=estimate,
            model_version=live.version if live else 0,
            drift=self.sensor.drift,
            recent_errors=live.recent_errors if live else (),
            last_labs=live.last_labs if live else (),
            scans=self.scans,
            missed_scans=self.missed_scans,
            store_problem=store_problem,
        )

    def unsaved(self) -> Contents:
        learner, log = self.sensor.learner, self.sensor.samples
        for key in list(learner.book.unsaved)[:-KEPT_LABS]:  # the disk has long been full
            del learner.book.unsaved[key]
        new = Contents(
            state=learner.state if learner.state != self._saved_state else None,
            versions=list(learner.new_versions),
            labs=list(learner.book.unsaved.values()),
            events=self.journal.waiting(),
            wiring=self._unsaved_wiring,
        )
        rows, columns = log.rows, log.columns
        if rows.shape[1] == len(columns):  # else a scan is just now adding the first targets
            self._offered_rows = _extent(rows)
            buffer, count = self._saved_rows
            new.replace_samples = rows.base is not buffer()
            fresh = rows if new.replace_samples else rows[count:]
            new.samples = [(columns, fresh)] if len(fresh) else []
        return new

    def saved(self, contents: Contents) -> None:
        """What the last call of `unsaved` gave is now on the disk."""
        learner = self.sensor.learner
        self._saved_state = contents.state or self._saved_state
        self._saved_rows = self._offered_rows
        self._unsaved_wiring = None
        learner.new_versions.clear()
        learner.book.unsaved.clear()
        self.journal.saved(contents.events)

    def _wiring(self, before: Wiring | None) -> Wiring:
        tags = self.config.wiring
        if not before:
            return Wiring(tags)
        changed = [name for name, tag in tags.items() if before.tags.get(name, tag) != tag]
        if not changed:
            return Wiring(tags, before.changed_at)
        text = f"the config has another tag or scaling for {', '.join(changed)}"
        self.journal.add([Event(time.time(), "service", text)])
        return Wiring(tags, time.time())

    def _unmodelled(self, name: str) -> Variable:
        return Variable(name, self.config.units.get(name, ""), math.nan, math.nan)

    def _configured_version(self, state: LearningState) -> Version | None:
        """The config's model file, if there is no stored model that fits the config."""
        config, path = self.config, self.config.model
        misfit = config.mismatch(state.live.model) if state.live else ""
        if state.live and not misfit:
            if path and _changed_since(path, state.live):
                _log.warning(
                    one_line(
                        f"{config.name}: {path.name} is newer than live version "
                        f"{state.live.number}, but only a first start reads it; push it to use it"
                    )
                )
            return None
        if not path:
            if misfit:
                raise InputError(f"{misfit}; restore that, or name a model file that fits")
            return None
        parent = state.live.number if state.live else 0
        data = read_limited(path, MAX_FILE_BYTES)
        note = storable(f"from {path.name}")
        version = Version(state.last_number + 1, data, time.time(), note=note, parent=parent)
        try:
            problem = config.mismatch(version.model)
        except ModelError as error:
            problem = str(error)
        if problem:
            raise ModelError(f"{path}: {problem}")
        return version


def _extent(rows: Floats) -> tuple[Callable[[], object], int]:
    """Tells these rows of the sample log from later ones, without keeping them in memory."""
    return weakref.ref(rows.base), len(rows)


def _changed_since(path: Path, live: Version) -> bool:
    try:
        newer = path.stat().st_mtime > live.time
        return newer and model_checksum(read_limited(path, MAX_FILE_BYTES)) != live.trained_checksum
    except (OSError, InputError):
        return False
