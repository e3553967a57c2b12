"""The sensors of one device over one store: all that can be asked of it or done to it.

Learning and saving run on one worker thread, in the order asked, so that a scan waits for neither.
"""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from lgcn_runtime.base.errors import InputError, OperationError, suggestion
from lgcn_runtime.base.records import Event, LabResult, SensorStatus, Trend
from lgcn_runtime.base.text import name_key
from lgcn_runtime.device import export
from lgcn_runtime.device.deployment import decide_push, decide_rollback
from lgcn_runtime.device.sensor_runner import Journal, SensorRunner
from lgcn_runtime.device.spec import SensorSpec
from lgcn_runtime.learning.learner import Outcome
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.storage.store import DEVICE, KEPT_EVENTS, Contents, Store

_Result = TypeVar("_Result")
Report = dict[str, Any]

_STALLED_SCANS, _STALLED_SECONDS = 3, 10.0  # periods and seconds with no scan, added together
_CONFIRM_SECONDS = 16.0  # the longest that a switch waits to see the next scan use it
_REMARKS = 10  # events about single results of one batch; every reason is stored with its result
_LATEST_TIME = 2.5e11  # the year 9892; dates end soon after


class Device:
    """Where a method takes a sensor's name, "" stands for the only one."""

    def __init__(self, sensors: Mapping[str, SensorSpec], store: Store) -> None:
        self._store = store
        self._journal = Journal(DEVICE)
        self._store_problem = ""
        stored = store.load(list(sensors))
        self.runners = {name: SensorRunner(each, stored[name]) for name, each in sensors.items()}
        self._started = time.monotonic()
        self._worker = ThreadPoolExecutor(1, "learning")

    def statuses(self) -> dict[str, SensorStatus]:
        return {name: self.status(name) for name in self.runners}

    def status(self, sensor: str) -> SensorStatus:
        return self._runner(sensor).status(self._store_problem)

    def problem(self) -> str:
        """Empty while every sensor's scans are running."""
        for name, runner in self.runners.items():
            silence = time.monotonic() - (runner.scanned_at or self._started)
            if silence > _STALLED_SCANS * runner.config.period + _STALLED_SECONDS:
                return f"{name} has stopped scanning"
        return ""

    def record(self, event: Event, sensor: str = DEVICE) -> None:
        """An event for the history of one sensor, or of all. Saving it starts at once."""
        (self.runners[sensor].journal if sensor else self._journal).add([event])
        with contextlib.suppress(RuntimeError):  # already closed
            self._worker.submit(self._try_save)

    async def save(self) -> None:
        """Save what is new. A failure shows in the statuses, and the next call tries again."""
        await self._work(self._try_save)

    async def close(self) -> None:
        await self.save()
        self._worker.shutdown()

    async def labs(
        self, sensor: str, results: Sequence[LabResult], *, who: str, resent: bool = False
    ) -> list[tuple[Outcome, str]]:
        """Learn from results, in order of sample time. Returns only once they are on the disk."""
        return await self._work(lambda: self._learn(self._runner(sensor), results, who, resent))

    async def lab(self, sensor: str, result: LabResult, *, who: str) -> Report:
        runner = self._runner(sensor)
        if not 0 < result.time < _LATEST_TIME:
            raise InputError("the sample time is not a usable date")
        target = _target_name(self._model(runner), result.target)
        ((outcome, reason),) = await self.labs(sensor, [replace(result, target=target)], who=who)
        what = (
            f"{runner.config.name}: {target} = {result.value:g} of {export.iso_time(result.time)}"
        )
        return {
            "sensor": runner.config.name,
            "target": target,
            "outcome": outcome.value,
            "reason": reason,
            "message": f"{what}: {outcome}" + (f" ({reason})" if reason else ""),
        }

    def has_lab(self, sensor: str, target: str, sampled: float) -> bool:
        return bool(self._runner(sensor).sensor.learner.book.get(target, round(sampled, 3)))

    async def push(
        self, sensor: str, data: bytes, *, who: str, force: bool = False, dry_run: bool = False
    ) -> Report:
        runner = self._runner(sensor)

        def job() -> Report:
            version, report = decide_push(
                runner.config, runner.sensor.learner, data, who, force=force, dry_run=dry_run
            )
            if version:
                self._switch(runner, version, f"pushed ({version.note})", who)
            elif report["outcome"] == "refused" and not dry_run:
                text = "a push was " + report["message"].removeprefix(f"{runner.config.name}: ")
                runner.journal.add([Event(time.time(), "service", text, who)])
                self._try_save()
            return report

        report = await self._work(job)
        if report["outcome"] == "switched":
            await self._confirm(runner, report)
        return report

    async def rollback(self, sensor: str, *, who: str, to: int | None = None) -> Report:
        runner = self._runner(sensor)
        name = runner.config.name

        def job() -> Report:
            self._try_save()
            live = runner.sensor.learner.state.live
            version = decide_rollback(runner.config, live, self._store.versions(name), to)
            text = "is already live; nothing changed"
            if live and version.number != live.number:
                self._switch(runner, version, f"rolled back from version {live.number}", who)
                text = f"is live again, in place of version {live.number}"
            message = f"{name}: version {version.number} {text}"
            return {"sensor": name, "version": version.number, "message": message}

        report = await self._work(job)
        await self._confirm(runner, report)
        return report

    async def history(self, sensor: str, limit: int = 100) -> Report:
        """All kept versions, and the last `limit` events; changes of quality give way first."""
        runner = self._runner(sensor)
        name, limit = runner.config.name, min(max(limit, 1), KEPT_EVENTS)

        def job() -> Report:
            self._try_save()
            live = runner.sensor.learner.state.live
            events = self._events(runner, limit)
            chosen = [event for event in events if event.kind != "quality"][-limit:]
            qualities = [event for event in events if event.kind == "quality"]
            chosen += qualities[::-1][: min(limit - len(chosen), max(limit // 10, 1))]
            versions = self._store.versions(name) + runner.sensor.learner.new_versions
            return {
                "sensor": name,
                "versions": [_describe(version, live) for version in versions],
                "events": [
                    {"time": export.iso_time(e.time), "kind": e.kind, "text": e.text, "who": e.who}
                    for e in sorted(chosen, key=lambda event: event.time)
                ],
                "message": f"{name}: {len(versions)} versions, {len(chosen)} events",
            }

        return await self._work(job)

    async def trend(self, sensor: str, seconds: float) -> Trend:
        runner, since = self._runner(sensor), time.time() - seconds

        def job() -> Trend:
            learner = runner.sensor.learner
            targets = learner.live.model.target_names if learner.live else []
            records = [record for name in targets for record in learner.book.records(name)]
            return Trend(
                export.trend_estimates(runner.sensor.samples, since),
                [(r.result, r.reason) for r in records if r.result.time >= since],
                [event for event in self._events(runner, 50) if event.time >= since],
            )

        return await self._work(job)

    async def live_model(self, sensor: str) -> bytes:
        """A model file with what has been learned; until then, the very file that was pushed."""
        runner = self._runner(sensor)

        def job() -> bytes:
            model, version = self._model(runner), runner.sensor.learner.state.live
            assert version
            return version.data if (model.beta == version.model.beta).all() else encode_model(model)

        return await self._work(job)

    async def samples_csv(self, sensor: str) -> bytes:
        runner = self._runner(sensor)

        def job() -> bytes:
            book = runner.sensor.learner.book
            records = self._store.labs(runner.config.name) + list(book.unsaved.values())
            latest = list({record.key: record for record in records}.values())
            return export.samples_csv(book.samples, latest, self._model(runner), book.tolerance)

        return await self._work(job)

    def _runner(self, sensor: str) -> SensorRunner:
        if not sensor and len(self.runners) == 1:
            return next(iter(self.runners.values()))
        if sensor not in self.runners:
            problem = f"there is no sensor {sensor!r}" if sensor else "name the sensor"
            raise InputError(f"{problem}; {suggestion(sensor, self.runners)}")
        return self.runners[sensor]

    def _model(self, runner: SensorRunner) -> Model:
        if not (live := runner.sensor.learner.live):
            raise InputError(f"{runner.config.name} has no model yet; push one")
        return live.model

    async def _work(self, job: Callable[[], _Result]) -> _Result:
        """A job that has been asked for is done whole, even if the asker goes away."""
        try:
            return await asyncio.shield(asyncio.wrap_future(self._worker.submit(job)))
        except sqlite3.Error as error:
            raise OperationError(f"cannot read the state database: {error}") from None

    async def _confirm(self, runner: SensorRunner, report: Report) -> None:
        """Wait for a scan on the new version, and add what it says to the report."""
        if runner.scanned_at is None:
            return
        scans, deadline = runner.scans, time.monotonic() + _CONFIRM_SECONDS
        while runner.scans == scans and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        if runner.scans > scans and (estimate := runner.sensor.estimate):
            report["message"] += f". The tag is {estimate.quality.word}: {estimate.reason}"

    # The rest runs on the worker thread.

    def _learn(
        self, runner: SensorRunner, results: Sequence[LabResult], who: str, resent: bool
    ) -> list[tuple[Outcome, str]]:
        self._model(runner)
        # Of two values for one sample in one batch the later counts, or a sheet that holds a
        # correction would undo and redo it each time it is sent.
        latest = {(result.target, result.time): result for result in results}
        outcomes, remarks = [], 0
        for result in sorted(latest.values(), key=lambda result: result.time):
            outcome, reason, events = runner.sensor.learner.learn(
                result, time.time(), resent=resent
            )
            for event in events:
                remarks += event.kind == "lab"
                if event.kind != "lab":
                    runner.journal.add([event])
                elif remarks <= _REMARKS:
                    runner.journal.add([replace(event, who=who)])
            outcomes.append((outcome, reason))
        try:
            self._save()
        except OperationError as error:
            raise OperationError(f"{error}; the result is in use but not safe yet") from None
        return outcomes

    def _switch(self, runner: SensorRunner, version: Version, how: str, who: str) -> None:
        """Saved first: whenever the power goes, what was live last is what comes back."""
        self._save()
        learner = runner.sensor.learner
        state = LearningState(version, max(learner.state.last_number, version.number))
        self._store.save({runner.config.name: Contents(state, [version])})
        learner.switch(state)
        text = f"version {version.number} is live: {how}"
        runner.journal.add([Event(time.time(), "model", text, who)])
        self._try_save()

    def _events(self, runner: SensorRunner, limit: int) -> list[Event]:
        stored = self._store.events(runner.config.name, limit)
        events = stored + self._journal.waiting() + runner.journal.waiting()
        return sorted(events, key=lambda event: event.time)

    def _try_save(self) -> None:
        with contextlib.suppress(OperationError):
            self._save()

    def _save(self) -> None:
        notices = self._store.database.notices
        self._journal.add(Event(time.time(), "store", notice) for notice in notices)
        notices.clear()
        changes = {name: runner.unsaved() for name, runner in self.runners.items()}
        changes[DEVICE] = Contents(events=self._journal.waiting())
        try:
            self._store.save(changes)
        except OperationError as error:
            if not self._store_problem:
                self._journal.add([Event(time.time(), "store", f"{error}; still estimating")])
            self._store_problem = str(error)
            raise
        for name, runner in self.runners.items():
            runner.saved(changes[name])
        self._journal.saved(changes[DEVICE].events)
        if self._store_problem:
            self._store_problem = ""
            self._journal.add([Event(time.time(), "store", "saving works again")])


def _target_name(model: Model, wanted: str) -> str:
    names = model.target_names
    if not wanted and len(names) == 1:
        return names[0]
    for name in names:
        if name == wanted or (wanted not in names and name_key(name) == name_key(wanted)):
            return name
    problem = f"there is no target {wanted!r}" if wanted else "name the target"
    raise InputError(f"{problem}; {suggestion(wanted, names)}")


def _describe(version: Version, live: Version | None) -> Report:
    return {
        "version": version.number,
        "time": export.iso_time(version.time),
        "origin": version.origin,
        "who": version.who,
        "note": version.note,
        "checksum": version.checksum,
        "live": bool(live and live.number == version.number),
    }
