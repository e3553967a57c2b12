"""A real device and store on a made-up clock, beside a plant whose right values are known.

The plant is y = 50 + 3·x0 − 2·x1 and z = 30 + x0 + x1, each plus an offset. Inputs run from 0 to
10, and the lab's noise is 0.2.
"""

import asyncio
import contextlib
import csv
import io
import math
import os
import random
import resource
import time
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from lgcn_runtime.base.records import LabResult, Quality, Reading
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.service.config import load_config
from lgcn_runtime.service.runtime import opened
from tests.support import small_model

START, PERIOD, HOUR, DAY = 1.75e9, 60.0, 3600.0, 86400.0
NOISE = 0.2
FORMULAS = {"y": (50.0, 3.0, -2.0), "z": (30.0, 1.0, 1.0)}


@cache
def model_file(targets=("y",), history=(), inputs=2, bias=0.0, unit="°C", together=False):
    """The plant's own formulas, plus `bias`. With `together`, x1 followed x0 in training."""
    names = tuple(f"x{n}" for n in range(inputs))
    base = small_model(names, targets, history=history, rmse=NOISE)
    width = len(base.scale)
    beta = np.zeros_like(base.beta)
    beta[1:] = 1e-6  # so that every input is in use
    for index, name in enumerate(targets):
        level, *slopes = FORMULAS[name]
        beta[0, index] = level + 5 * sum(slopes) + bias
        beta[1 : 1 + min(inputs, 2), index] = 2.5 * np.array(slopes[:inputs])
    root = np.eye(1 + width)
    if together:
        root[1, 2], root[2, 2] = 1.0, 0.05
    model = replace(
        base,
        inputs=tuple(replace(each, low=0.0, high=10.0) for each in base.inputs),
        targets=tuple(replace(each, unit=unit, low=30.0, high=80.0) for each in base.targets),
        offset=np.full(width, 5.0),
        scale=np.full(width, 2.5),
        beta=beta,
        linear_beta=beta,
        moment_root=root,
    )
    return encode_model(model)


@contextlib.contextmanager
def no_room():
    """Every write to a file fails, as on a disk with no block to spare."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


class Shown(NamedTuple):
    value: float
    half: float
    good: bool
    reason: str
    truth: float

    @property
    def is_right(self):
        return abs(self.value - self.truth) <= self.half + 2 * NOISE

    @property
    def misleads(self):
        return self.good and not self.is_right


class Plant:
    """Inputs wander slowly, as real ones do."""

    def __init__(self, seed=0, inputs=2):
        self.rng = random.Random(seed)
        self.time = START
        self.inputs = [5.0] * inputs
        self.offsets = dict.fromkeys(FORMULAS, 0.0)

    def advance(self, seconds=PERIOD):
        self.time += seconds
        moved = (x + 0.1 * (5 - x) + self.rng.gauss(0, 0.8) for x in self.inputs)
        self.inputs = [9.9 - abs(9.8 - abs(x - 0.1)) for x in moved]

    def truth(self, target="y"):
        level, first, second = FORMULAS[target]
        return level + first * self.inputs[0] + second * self.inputs[1] + self.offsets[target]

    def sample(self, target="y"):
        return LabResult(target, self.time, self.truth(target) + self.rng.gauss(0, NOISE))


class Site(contextlib.ExitStack):
    def __init__(self, folder, plant=None, **model):
        super().__init__()
        self.folder, self.options = folder, model
        self.plant = plant or Plant(inputs=model.get("inputs", 2))
        self.targets = model.get("targets", ("y",))
        self.clock_error = self._jump = 0.0
        self.disk = contextlib.nullcontext
        self.device = self._running = None
        self._loop = self.enter_context(asyncio.Runner())
        self.enter_context(mock.patch.object(time, "time", new=partial(getattr, self, "now")))
        self.callback(self.stop)
        (folder / "model.msgpack").write_bytes(model_file(**model))
        os.utime(folder / "model.msgpack", (self.now, self.now))
        self.configure()

    @property
    def now(self):
        return self.plant.time + self.clock_error

    @property
    def runner(self):
        return next(iter(self.device.runners.values()))

    def configure(self, name="Mill1", unit=1, first="", keys="", rest="", inputs=None):
        """Write the config. `first` adds keys to the first input's tag."""
        names = inputs or [f"x{n}" for n in range(len(self.plant.inputs))]
        tags = "\n".join(
            f'{each} = {{ source = "plc", address = "hr:{n}", type = "uint16"'
            f"{'' if n else first} }}"
            for n, each in enumerate(names)
        )
        path = self.folder / "sensor.toml"
        path.write_text(f"""
            [sources.plc]
            url = "modbus-tcp://127.0.0.1:1"
            unit = {unit}
            [sensors.{name}]
            model = "model.msgpack"
            period = "60s"
            {keys}
            [sensors.{name}.inputs]
            {tags}
            {rest}
        """)
        self.config = load_config(path)

    def wait(self, job):
        with self.disk():
            return self._loop.get_loop().run_until_complete(job)

    def start(self, **options):
        running = opened(self.config, **options)
        self.device, self._running, self._jump = self.wait(running.__aenter__()), running, 0.0
        return self

    def stop(self):
        if running := self._running:
            self.device = self._running = None
            self.wait(running.__aexit__(None, None, None))

    def restart(self, after=0.0, **config):
        """With `config`, that is written in between."""
        self.stop()
        self.plant.time += after
        if config:
            self.configure(**config)
        return self.start()

    def set_clock(self, by):
        self.clock_error += by
        self._jump += by

    def scan(self, reads=None):
        """`reads` turns the plant's inputs into what the device reads."""
        inputs = reads(*self.plant.inputs) if reads else self.plant.inputs
        count = len(self.runner.config.settings.inputs)
        self.runner.scan(self.now, [Reading(value) for value in inputs[:count]], self._jump)
        self.runner.scanned_at, self._jump = None, 0.0  # no scan is to be waited for

    def shown(self, target="y"):
        estimate, index = self.device.status("").estimate, self.targets.index(target)
        value, reason = estimate.values[index], estimate.reason_of(index)
        good = reason.quality is Quality.GOOD
        return Shown(
            value, estimate.highs[index] - value, good, reason.text, self.plant.truth(target)
        )

    def watch(self, scans, reads=None, target="y", step=PERIOD):
        """What so many more scans show."""
        seen = []
        for _ in range(scans):
            self.plant.advance(step)
            self.scan(reads)
            seen.append(self.shown(target))
        return seen

    def samples(self, count, every=1, target="y", reads=None):
        """Scans, and a result for the last of `every`, which the device is not yet given."""
        results = []
        for _ in range(count):
            self.watch(every, reads)
            results.append(replace(self.plant.sample(target), time=self.now))
        return results

    def teach(self, count, every=1, target="y", reads=None, who="lab"):
        results = []
        for _ in range(count):
            results += self.samples(1, every, target, reads)
            self.send(results[-1:], who)
        return results

    def send(self, results, who="lab"):
        answers = self.wait(self.device.labs("", results, who=who, resent=who == "lab folder"))
        return [outcome for outcome, _ in answers]

    def push(self, dry_run=False, **model):
        data = model_file(**self.options | model)
        return self.wait(self.device.push("", data, who="engineer", force=True, dry_run=dry_run))

    def pulled(self):
        """The rows of `pull`, with NaN for an empty cell."""
        text = self.wait(self.device.samples_csv("")).decode()
        rows = list(csv.DictReader(io.StringIO(text)))[1:]
        return [{k: float(v or "nan") for k, v in row.items() if k != "time"} for row in rows]

    def results_pulled(self, target="y"):
        return sum(not math.isnan(row[target]) for row in self.pulled())
