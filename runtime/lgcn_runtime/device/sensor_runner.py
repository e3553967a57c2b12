"""One sensor on a device: its core, its status, and what it has yet to save."""

import math
import time
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace

from lgcn_runtime.base.records import Event, Quality, Reading, SensorStatus, Variable
from lgcn_runtime.core.quality import not_scanning
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.device.deployment import Gate, decide_start
from lgcn_runtime.device.journal import Journal
from lgcn_runtime.device.losses import Losses
from lgcn_runtime.device.spec import SensorSpec
from lgcn_runtime.device.wiring import identify
from lgcn_runtime.learning.versions import LearningState
from lgcn_runtime.network.history import Floats
from lgcn_runtime.storage.contents import Changes, Contents, Wiring, parts_of
from lgcn_runtime.storage.store import Store

_NOT_READ = Reading(quality=Quality.BAD, reason="not read yet")


class SensorRunner:
    """`scan` and `status` run on the event loop, the rest on the device's worker thread."""

    def __init__(self, config: SensorSpec, store: Store, losses: Losses) -> None:
        self.config = config
        self.journal = Journal(config.name)
        self.problems: dict[str, str] = {}  # by topic
        self.scans = self.missed_scans = 0
        self.scanned_at: float | None = None  # by the monotonic clock
        self._readings: Sequence[Reading] = [_NOT_READ] * len(config.wiring)

        stored = store.load(config.name)
        channels, names, rewired = identify(stored.wiring.channels, config.wiring)
        self._wiring = Wiring(channels, stored.wiring.target_units)
        kept = store.versions(config.name)
        state, why = decide_start(
            Gate(config, names, self._units(stored.state)), stored.state, kept
        )
        adopted = losses.adopt(config.name, stored)
        loss = losses.note(config.name, stored, state.live.model.target_names if state.live else ())
        self.sensor = Sensor(config.settings, state, stored.memory, names, config.lab_sources)
        self.sensor.history.unsaved |= {record.number: record for record in adopted}
        self._saved_rows = self._offered_rows = _extent(self.sensor.log.rows)
        self.milestone = max(stored.milestone, store.milestones.of(config.name))
        self._at_milestone, self._looked_at = stored.memory.standings, self.sensor.live

        self.review_results()
        said = [("store", loss)]
        if rewired:
            said.append(
                ("service", f"the config has another tag or scaling for {', '.join(rewired)}")
            )
        if state.live and why:
            said.append(("model", f"version {state.live.number} is live: {why}"))
            if state.last_number > stored.state.last_number:
                self.sensor.new_versions.append(state.live)
        self.journal.add(Event(time.time(), kind, text) for kind, text in said if text)

    @property
    def gate(self) -> Gate:
        return Gate(self.config, self.sensor.history.channels, self._units(self.sensor.state))

    def scan(self, now: float, readings: Sequence[Reading], clock_jump: float = 0.0) -> None:
        """`readings` are the inputs in order, then the running signal if there is one."""
        running = self.config.running.of(readings[-1]) if self.config.running else None
        self._readings = readings[: len(self.config.wiring)]
        self.journal.add(self.sensor.scan(now, self._readings, running, clock_jump)[1])
        self.scans += 1
        self.scanned_at = time.monotonic()

    def status(self, store_problem: str) -> SensorStatus:
        sensor = self.sensor
        live = sensor.scanned_with if sensor.estimate else sensor.live
        readings = dict(zip(self.config.wiring, self._readings, strict=True))
        model, targets = (live.version.whole, live.targets) if live else (None, ())
        known = model.inputs if model else map(self._unmodelled, readings)
        inputs = tuple(variable for variable in known if variable.name in readings)
        loss = sensor.loss
        return SensorStatus(
            name=self.config.name,
            period=self.config.period,
            inputs=inputs,
            targets=model.targets if model else (),
            readings=tuple(readings[variable.name] for variable in inputs),
            estimate=sensor.estimate or not_scanning(time.time(), len(targets), "no scan yet"),
            model_version=live.version.number if live else 0,
            drift=sensor.drift,
            recent_errors=tuple(target.recent_error for target in targets),
            last_labs=tuple(target.last_lab for target in targets),
            scans=self.scans,
            missed_scans=self.missed_scans,
            store_problem=store_problem,
            problems=(*([loss.text] if loss else []), *filter(None, self.problems.values())),
            proposal=sensor.live.proposal if sensor.live else None,
        )

    def review_results(self) -> None:
        """Results that keep finding no scan teach nothing, and the quality cannot know of them."""
        live, text = self.sensor.state.live, ""
        for target in live.model.target_names if live else ():
            if record := self.sensor.history.unplaced(target):
                text = f"the last lab results for {target} were set aside, the newest because "
                text += (
                    f"{record.aside.text}; check the lab's clock and time zone, and the device's"
                )
        self.problems = self.problems | {"results": text}

    def unsaved(self) -> Changes:
        sensor = self.sensor
        if (units := tuple(self.gate.units.items())) != self._wiring.target_units:
            self._wiring = replace(self._wiring, target_units=units)
        # The scans first: evidence that is a scan ahead of them does no harm.
        rows, columns, memory = sensor.log.rows, sensor.log.columns, sensor.memory()
        if sensor.live is not self._looked_at and sensor.has_outgrown(self._at_milestone):
            self.milestone, self._at_milestone = self.milestone + 1, memory.standings
        self._at_milestone = {**memory.standings, **self._at_milestone}
        self._looked_at = sensor.live
        new = Changes(
            parts_of(
                Contents(sensor.state, memory, self._wiring, self.milestone, len(sensor.history))
            ),
            list(sensor.new_versions),
            dict(sensor.history.unsaved),
            self.journal.waiting(),
        )
        if rows.shape[1] == len(columns):  # else a scan is just now adding the first targets
            self._offered_rows = _extent(rows)
            buffer, count = self._saved_rows
            new.replace_scans = rows.base is not buffer()
            new.scans = [(columns, rows if new.replace_scans else rows[count:])]
        return new

    def saved(self, changes: Changes) -> None:
        """What the last call of `unsaved` gave is now on the disk."""
        self._saved_rows = self._offered_rows
        self.sensor.new_versions.clear()
        self.sensor.history.unsaved.clear()
        self.journal.saved(changes.events)

    def save_all_again(self) -> None:
        sensor, history = self.sensor, self.sensor.history
        history.unsaved |= {record.number: record for record in history.records()}
        sensor.new_versions.extend(filter(None, [sensor.state.live]))
        self._saved_rows = (lambda: None, 0)

    def _units(self, state: LearningState) -> dict[str, str]:
        """A model that states no unit for a target does not wipe the one that it has had."""
        targets = state.live.model.targets if state.live else ()
        return {each.name: each.unit for each in targets if each.unit} | dict(
            self._wiring.target_units
        )

    def _unmodelled(self, name: str) -> Variable:
        return Variable(name, self.config.units.get(name, ""), math.nan, math.nan)


def _extent(rows: Floats) -> tuple[Callable[[], object], int]:
    """Tells these rows of the scan log from later ones, without keeping them in memory."""
    return weakref.ref(rows.base), len(rows)
