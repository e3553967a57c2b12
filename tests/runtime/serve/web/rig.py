"""The real web server on a thread of its own, showing a device whose state a test sets."""

import asyncio
import contextlib
import http.client
import math
import threading
import time
from dataclasses import replace

from lgcn_runtime.base.records import (
    Drift,
    Estimate,
    Event,
    LabResult,
    Quality,
    Reading,
    SensorStatus,
    Trend,
    Variable,
)
from lgcn_runtime.core.quality import Evidence, judge
from lgcn_runtime.serve.web.config import WebConfig
from lgcn_runtime.serve.web.server import WebServer
from tests.support import free_port


def status(name="Mill1", target="PS", inputs=("feed", "current"), **changes):
    now = time.time()
    good = SensorStatus(
        name=name,
        period=3600.0,
        inputs=tuple(Variable(tag, "t/h", 60.0, 80.0) for tag in inputs),
        targets=(Variable(target, "%", 50.0, 66.0),),
        readings=(Reading(70.1),) * len(inputs),
        estimate=Estimate(now, (58.24,), (56.9,), (59.6,), Quality.GOOD, ""),
        model_version=2,
        drift=Drift.STEADY,
        recent_errors=(0.81,),
        last_labs=(LabResult(target, now - 900, 57.9),),
        scans=120,
        missed_scans=0,
        store_problem="",
    )
    return replace(good, **changes)


def bad(reason):
    return Estimate(time.time(), (math.nan,), (math.nan,), (math.nan,), Quality.BAD, reason)


class ShownDevice:
    def __init__(self, *sensors):
        self.sensors, self.stalled, self.trends_asked = list(sensors or [status()]), "", []
        now, target = time.time(), (self.sensors[0].targets or status().targets)[0].name
        estimates = [
            Estimate(now - 60 * age, (58.0 + age % 3,), (56.0,), (62.0,), Quality.GOOD, "")
            for age in reversed(range(40))
        ]
        estimates[20] = replace(bad("no answer"), time=estimates[20].time)
        labs = [
            (LabResult(target, now - 900, 57.9), ""),
            (LabResult(target, now - 300, 582), "wild"),
        ]
        self.past = Trend(estimates, labs, [Event(now - 600, "model", f"new model for {target}")])

    def statuses(self):
        return {sensor.name: sensor for sensor in self.sensors}

    def problem(self):
        return self.stalled

    async def trend(self, sensor, seconds):
        self.trends_asked.append((sensor, seconds))
        return self.past


@contextlib.contextmanager
def serving(device, port=None):
    config, loop = WebConfig("127.0.0.1", port or free_port()), asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    server = WebServer(config, device)
    try:
        asyncio.run_coroutine_threadsafe(server.start(), loop).result()
        yield config
    finally:
        asyncio.run_coroutine_threadsafe(server.stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def ask(config, path, method="GET", **options):
    with contextlib.closing(http.client.HTTPConnection(config.host, config.port, 60)) as client:
        client.request(method, path, **options)
        answer = client.getresponse()
        return answer.status, answer.read().decode()


def two_targets(**changes):
    """PS is Good, and the learning for Density is lost."""
    good, lost = judge(Evidence()), judge(Evidence(learning_lost=True))
    numbers = (58.2, 41.0), (57.0, 40.0), (59.4, 42.0)
    return status(
        targets=(Variable("PS", "%", 50.0, 66.0), Variable("Density", "%", 30.0, 50.0)),
        estimate=Estimate(time.time(), *numbers, lost.quality, lost.text, lost.code, (good, lost)),
        recent_errors=(0.8, math.nan),
        last_labs=(None, None),
        problems=("the state database was damaged",),
        **changes,
    )
