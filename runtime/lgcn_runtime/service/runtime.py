"""The running service: scans on a steady beat, and everything that works beside them."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.extras import require_extra
from lgcn_runtime.base.records import Event
from lgcn_runtime.device.device import Device
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.field.writeback import Writeback
from lgcn_runtime.labs.tags import LabTagWatch
from lgcn_runtime.learning.lab_history import LAB_TAG
from lgcn_runtime.serve import systemd
from lgcn_runtime.serve.local_requests import serve_local_requests
from lgcn_runtime.service.config import Config, SensorConfig
from lgcn_runtime.storage.store import Store
from lgcn_runtime.version import __version__

if TYPE_CHECKING:
    from lgcn_runtime.serve.opcua.server import OpcUaServer

_log = logging.getLogger(__name__)

SAVE_SECONDS = 60.0  # samples and events wait this long at most; lab results and models never do
_READ_SHARE = 0.7  # of the period; a source that takes longer is not waited for
_JUMP_SECONDS = 5.0  # between the clock and the monotonic clock, from one scan to the next
_LOCK_SECONDS = 5.0  # a local command may be holding the state folder for a moment


@asynccontextmanager
async def opened(
    config: Config, patience: float = 0.0, *, read_only: bool = False
) -> AsyncIterator[Device]:
    """The device on its state folder, with no scans and no servers."""
    with closing(Store(config.state_dir, patience, read_only=read_only)) as store:
        device = Device(config.sensors, store)
        try:
            yield device
        finally:
            await device.close()


async def run(config: Config, stop: asyncio.Event) -> None:
    """Serve until `stop` is set. Whatever ends the service, the tag is left Bad."""
    sensors = config.sensors.values()
    groups = [sensor.scan_tags() for sensor in sensors]
    groups += [lab.tags() for sensor in sensors for lab in sensor.lab_tags.values()]
    async with AsyncExitStack() as stack:
        poller = Poller(config.sources, groups)
        stack.push_async_callback(poller.close)
        device = await stack.enter_async_context(opened(config, _LOCK_SECONDS))
        server = await _start_servers(config, device, stack)

        origin = time.monotonic()  # one beat for all, so that their reads can be merged
        jobs: list[Coroutine[Any, Any, Any]] = [
            stop.wait(),
            _keep_saving(device),
            serve_local_requests(config.state_dir, device),
            systemd.feed_watchdog(device.problem),
        ]
        for sensor in sensors:
            writeback = Writeback(sensor.writeback, poller) if sensor.writeback else None
            if writeback:
                stack.push_async_callback(writeback.close)
            jobs.append(Scanner(sensor, poller, device, server, writeback).run(origin))
            jobs += [_watch_lab(sensor, name, poller, device) for name in sensor.lab_tags]
            if sensor.lab_folder:
                from lgcn_runtime.labs.folder import FolderWatch

                jobs.append(FolderWatch(sensor.lab_folder, sensor.name, device).run())

        device.record(Event(time.time(), "service", f"lightgcnet {__version__} started"))
        systemd.ready()
        await _until_one_ends(jobs)
        systemd.stopping()
        device.record(Event(time.time(), "service", "stopped"))


class Scanner:
    """Reads one sensor's tags, runs its core, and publishes the result."""

    def __init__(
        self,
        config: SensorConfig,
        poller: Poller,
        device: Device,
        server: "OpcUaServer | None" = None,
        writeback: Writeback | None = None,
    ) -> None:
        self._config, self._poller, self._device = config, poller, device
        self._server, self._writeback = server, writeback
        self._runner = device.runners[config.name]
        self._tags = config.scan_tags()
        self._clock_offset: float | None = None

    async def run(self, origin: float) -> None:
        async for missed in _beats(origin, self._config.period):
            self._runner.missed_scans += missed
            await self.scan()

    async def scan(self) -> None:
        readings = await self._poller.read(self._tags, _READ_SHARE * self._config.period)
        now = time.time()
        self._runner.scan(now, readings, self._clock_jump(now))
        status = self._device.status(self._config.name)
        if self._writeback:
            self._writeback.publish(status)
        if self._server:
            await self._server.publish(status)

    def _clock_jump(self, now: float) -> float:
        before, self._clock_offset = self._clock_offset, now - time.monotonic()
        if before is None or abs(jump := self._clock_offset - before) < _JUMP_SECONDS:
            return 0.0
        way = "forward" if jump > 0 else "back"
        text = f"the clock jumped {way} by {format_duration(round(abs(jump)))}"
        self._runner.journal.add([Event(now, "clock", text)])
        return jump


async def _beats(origin: float, period: float) -> AsyncIterator[int]:
    """Wakes once a period by the monotonic clock, and tells how many beats went by unused."""
    beat = math.floor((time.monotonic() - origin) / period)
    missed = 0
    while True:
        yield missed
        await asyncio.sleep(origin + (beat + 1) * period - time.monotonic())
        due = max(math.floor((time.monotonic() - origin) / period), beat + 1)
        missed, beat = due - beat - 1, due


async def _watch_lab(sensor: SensorConfig, target: str, poller: Poller, device: Device) -> None:
    """Apart from the scans, so that neither a dead analyser nor learning holds one up."""
    config = sensor.lab_tags[target]
    watch = LabTagWatch(target, config, sensor.period, partial(device.has_lab, sensor.name, target))
    async for _ in _beats(time.monotonic(), sensor.period):
        readings = await poller.read(config.tags(), _READ_SHARE * sensor.period)
        if results := watch.update(time.time(), time.monotonic(), readings):
            # With no model there is nothing to learn; a full disk is reported by the device.
            with suppress(InputError, OperationError):
                await device.labs(sensor.name, results, who=LAB_TAG)


async def _keep_saving(device: Device) -> None:
    while True:
        await asyncio.sleep(SAVE_SECONDS)
        await device.save()


async def _start_servers(
    config: Config, device: Device, stack: AsyncExitStack
) -> "OpcUaServer | None":
    """Imports a server only if it is configured: together they would double the memory."""
    if config.web:
        require_extra("web", "the [web] table")
        from lgcn_runtime.serve.web.server import WebServer

        web = WebServer(config.web, device)
        await web.start()
        stack.push_async_callback(web.stop)
        _log.info("status page at %s", config.web.url)
    if not config.opcua:
        return None
    require_extra("opcua", "the [opcua] table")
    from lgcn_runtime.serve.opcua.server import OpcUaServer

    server = OpcUaServer(config.opcua, config.state_dir, device)
    await server.start()
    stack.push_async_callback(server.stop)
    return server


async def _until_one_ends(jobs: list[Coroutine[Any, Any, Any]]) -> None:
    """A job that fails ends the service, for systemd to restart: half a service would mislead."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in done:
        task.result()
