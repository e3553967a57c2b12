"""The sensors of one device over one store: all that can be asked of it or done to it.

Learning and saving run on one worker thread, in the order asked, so that a scan waits for neither.
"""

import asyncio
import contextlib
import math
import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lgcn_runtime.base.errors import InputError, OperationError, suggestion
from lgcn_runtime.base.records import Event, LabResult, SensorStatus, Trend
from lgcn_runtime.base.text import name_key, storable
from lgcn_runtime.core.intake import LATEST_TIME, Answer
from lgcn_runtime.device import export
from lgcn_runtime.device.deployment import decide_forget, decide_push, decide_rollback
from lgcn_runtime.device.losses import Losses
from lgcn_runtime.device.saving import Saver
from lgcn_runtime.device.sensor_runner import SensorRunner
from lgcn_runtime.device.spec import SensorSpec
from lgcn_runtime.learning.lab_history import LAB_TAG
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.storage.contents import Changes
from lgcn_runtime.storage.store import DEVICE, KEPT_EVENTS, Store

_Result = TypeVar("_Result")
Report = dict[str, Any]

_STALLED_SCANS, _STALLED_SECONDS = 3, 10.0  # periods and seconds with no scan, added together
_CONFIRM_SECONDS = 16.0  # the longest that a switch waits to see the next scan use it
_REMARKS = 10  # events about single results of one batch; every reason is stored with its result


class Device:
    """Where a method takes a sensor's name, "" stands for the only one."""

    def __init__(self, sensors: Mapping[str, SensorSpec], store: Store) -> None:
        self._store = store
        losses = Losses(store, sensors)
        self.runners = {name: SensorRunner(each, store, losses) for name, each in sensors.items()}
        self._saver = Saver(store, self.runners, losses)
        self._started = time.monotonic()
        self._worker = ThreadPoolExecutor(1, "learning")

    def statuses(self) -> dict[str, SensorStatus]:
        return {name: self.status(name) for name in self.runners}

    def status(self, sensor: str) -> SensorStatus:
        return self._runner(sensor).status(self._saver.problem)

    def problem(self) -> str:
        """Empty while every sensor's scans are running."""
        for name, runner in self.runners.items():
            silence = time.monotonic() - (runner.scanned_at or self._started)
            if silence > _STALLED_SCANS * runner.config.period + _STALLED_SECONDS:
                return f"{name} has stopped scanning"
        return ""

    def set_problem(self, sensor: str, topic: str, text: str) -> None:
        """Show what needs an engineer, until the same topic is set to ""."""
        self.runners[sensor].problems = self.runners[sensor].problems | {topic: text}

    def record(self, event: Event, sensor: str = DEVICE) -> None:
        """An event for the history of one sensor, or of all. Saving it starts at once."""
        (self.runners[sensor].journal if sensor else self._saver.journal).add([event])
        with contextlib.suppress(RuntimeError):  # already closed
            self._worker.submit(self._saver.try_save)

    async def save(self) -> None:
        """Save what is new. A failure shows in the statuses, and the next call tries again."""
        await self._work(self._saver.try_save)

    async def close(self) -> None:
        await self.save()
        self._worker.shutdown()

    async def labs(
        self, sensor: str, results: Sequence[LabResult], *, who: str, resent: bool = False
    ) -> list[Answer]:
        """Learn from results, in order of sample time. Returns only once they are on the disk."""
        return await self._work(lambda: self._learn(self._runner(sensor), results, who, resent))

    async def lab(self, sensor: str, result: LabResult, *, who: str) -> Report:
        runner = self._runner(sensor)
        if not 0 < result.time < LATEST_TIME:
            raise InputError("the sample time is not a usable date")
        target = _target_name(self._live(runner).model, result.target)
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
        return bool(self._runner(sensor).sensor.history.get(target, round(sampled, 3)))

    async def push(
        self, sensor: str, data: bytes, *, who: str, force: bool = False, dry_run: bool = False
    ) -> Report:
        runner = self._runner(sensor)

        def job() -> Report:
            pushed = Version(0, data, time.time(), "pushed", who)
            version, report = decide_push(
                runner.gate, runner.sensor, pushed, force=force, dry_run=dry_run
            )
            if version:
                self._switch(runner, version, f"pushed ({version.note})", who)
            elif report["outcome"] == "refused" and not dry_run:
                text = "a push was " + report["message"].removeprefix(f"{runner.config.name}: ")
                runner.journal.add([Event(time.time(), "service", text, who)])
                self._saver.try_save()
            return report

        report = await self._work(job)
        return await self._confirmed(runner, report) if report["outcome"] == "switched" else report

    async def rollback(self, sensor: str, *, who: str, to: int | None = None) -> Report:
        runner = self._runner(sensor)
        name = runner.config.name

        def job() -> Report:
            live = self._live(runner)
            version = decide_rollback(runner.gate, live, self._versions(runner), to)
            text = "is already live; nothing changed"
            if version.number != live.number:
                self._switch(runner, version, f"rolled back from version {live.number}", who)
                text = f"is live again, in place of version {live.number}"
            message = f"{name}: version {version.number} {text}"
            return {"sensor": name, "version": version.number, "message": message}

        return await self._confirmed(runner, await self._work(job))

    async def approve(self, sensor: str, *, who: str) -> Report:
        """Make the retrained model live that waits for approval."""
        runner = self._runner(sensor)
        name = runner.config.name

        def job() -> Report:
            if not (version := runner.sensor.proposed(time.time(), who)):
                raise InputError(f"{name} has no model that waits for approval; see status")
            self._switch(runner, version, f"approved ({version.note})", who)
            message = f"{name}: version {version.number} is approved and live"
            return {"sensor": name, "version": version.number, "message": message}

        return await self._confirmed(runner, await self._work(job))

    async def forget(self, sensor: str, *, who: str, since: float | None = None) -> Report:
        """Drop what was learned, all of it or from the results sampled since a time."""
        runner = self._runner(sensor)
        name = runner.config.name
        if since is not None and not 0 < since <= time.time():
            raise InputError("the time to forget from must lie in the past, by the device's clock")

        def job() -> Report:
            version = decide_forget(self._live(runner), self._versions(runner), since)
            count = runner.sensor.forget(version, since)
            self.set_problem(name, "store", "")
            span = "" if since is None else f" since {export.iso_time(since)}"
            text = f"forgot what was learned{span}, from {count} lab results"
            text += f"; the results are kept, and version {version.number} is live"
            runner.journal.add([Event(time.time(), "model", text, who)])
            self._save("it is forgotten, but a restart would bring it back")
            report = {"sensor": name, "version": version.number, "lab_results": count}
            return report | {"message": f"{name}: {text}"}

        return await self._confirmed(runner, await self._work(job))

    async def history(self, sensor: str, limit: int = 100) -> Report:
        """All kept versions, and the last `limit` events; changes of quality give way first."""
        runner = self._runner(sensor)
        name, limit = runner.config.name, min(max(limit, 1), KEPT_EVENTS)

        def job() -> Report:
            live = runner.sensor.state.live
            events = self._events(runner, limit)
            chosen = [event for event in events if event.kind != "quality"][-limit:]
            qualities = [event for event in events if event.kind == "quality"]
            chosen += qualities[::-1][: min(limit - len(chosen), max(limit // 10, 1))]
            versions = self._versions(runner)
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
            return Trend(
                export.trend_estimates(runner.sensor, since),
                export.trend_labs(runner.sensor, since),
                [event for event in self._events(runner, 50) if event.time >= since],
            )

        return await self._work(job)

    async def live_model(self, sensor: str) -> bytes:
        """A model file with what has been learned; until then, the very file that was pushed."""
        runner = self._runner(sensor)

        def job() -> bytes:
            version, model = self._live(runner), runner.sensor.adapted_model()
            return (
                version.data
                if np.array_equal(model.beta, version.whole.beta)
                else encode_model(model)
            )

        return await self._work(job)

    async def samples_csv(self, sensor: str) -> bytes:
        return (await self.samples_page(sensor, -math.inf, math.inf))[0]

    async def samples_page(
        self, sensor: str, after: float, size: float
    ) -> tuple[bytes, float | None]:
        runner = self._runner(sensor)
        return await self._work(
            lambda: export.samples_page(runner.sensor, self._live(runner).whole, after, size)
        )

    def _runner(self, sensor: str) -> SensorRunner:
        if not sensor and len(self.runners) == 1:
            return next(iter(self.runners.values()))
        if sensor not in self.runners:
            problem = f"there is no sensor {sensor!r}" if sensor else "name the sensor"
            raise InputError(f"{problem}; {suggestion(sensor, self.runners)}")
        return self.runners[sensor]

    def _live(self, runner: SensorRunner) -> Version:
        if not (live := runner.sensor.state.live):
            raise InputError(f"{runner.config.name} has no model yet; push one")
        return live

    async def _work(self, job: Callable[[], _Result]) -> _Result:
        """A job that has been asked for is done whole, even if the asker goes away."""
        try:
            return await asyncio.shield(asyncio.wrap_future(self._worker.submit(job)))
        except sqlite3.Error as error:
            raise OperationError(f"cannot read the state database: {error}") from None

    async def _confirmed(self, runner: SensorRunner, report: Report) -> Report:
        """Wait for a scan on the new version, and add what it says to the report."""
        if runner.scanned_at is None:
            return report
        scans, deadline = runner.scans, time.monotonic() + _CONFIRM_SECONDS
        while runner.scans == scans and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        if runner.scans > scans and (estimate := runner.sensor.estimate):
            report["message"] += f". The tag is {estimate.quality.word}: {estimate.reason}"
        return report

    # The rest runs on the worker thread.

    def _learn(
        self, runner: SensorRunner, results: Sequence[LabResult], who: str, resent: bool
    ) -> list[Answer]:
        targets = self._live(runner).model.target_names
        for unknown in {result.target for result in results}.difference(targets):
            raise InputError(f"there is no target {unknown!r}; {suggestion(unknown, targets)}")
        tag = who == LAB_TAG and results and runner.config.lab_sources.get(results[0].target)
        answers, events = runner.sensor.learn(
            results, time.time(), source=tag or who, resent=resent
        )
        runner.review_results()
        remarks = [replace(event, who=who) for event in events if event.kind == "lab"]
        runner.journal.add(remarks[:_REMARKS] + [event for event in events if event.kind != "lab"])
        self._save("the result is in use but not safe yet")
        return answers

    def _save(self, otherwise: str) -> None:
        try:
            self._saver.save()
        except OperationError as error:
            raise OperationError(f"{error}; {otherwise}") from None

    def _switch(self, runner: SensorRunner, version: Version, how: str, who: str) -> None:
        """Saved first: whenever the power goes, what was live last is what comes back."""
        self._saver.save()
        state = LearningState(version, max(runner.sensor.state.last_number, version.number))
        event = Event(
            time.time(), "model", f"version {version.number} is live: {how}", storable(who)
        )
        self._store.save(
            {runner.config.name: Changes({"models": state}, [version], events=[event])}
        )
        runner.journal.log(event)
        runner.sensor.switch(state)
        self._saver.try_save()

    def _versions(self, runner: SensorRunner) -> list[Version]:
        known = self._store.versions(runner.config.name) + runner.sensor.new_versions
        return list({version.number: version for version in known}.values())

    def _events(self, runner: SensorRunner, limit: int) -> list[Event]:
        stored = self._store.events(runner.config.name, limit)
        events = stored + self._saver.journal.waiting() + runner.journal.waiting()
        return sorted(events, key=lambda event: event.time)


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
