"""A sensor core on a made-up plant, and config files for a device."""

import copy
import struct
import time
from dataclasses import replace

import numpy as np

from lgcn_runtime.base.records import LabResult, Reading
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.core.settings import Settings
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.service.config import load_config
from lgcn_runtime.storage.model_files import save_model
from tests.support import small_model

START = 1.75e9
PERIOD = 60.0


def linear(a, b):
    """What `small_model()` estimates."""
    return 50 + 0.1 * (a - 50) + 0.1 * (b - 50)


def bent(a, b):
    return linear(a, b) + 4 * np.tanh((a - b) / 10)


def state_of(model, number=1):
    return LearningState(Version(number, encode_model(model)), number)


class Bench:
    """Steps a core a minute at a time."""

    def __init__(self, model=None, seed=0, **settings):
        self.model = model or small_model()
        self.settings = Settings(("a", "b"), PERIOD, **settings)
        self.sensor = Sensor(self.settings, state_of(self.model))
        self.rng = np.random.default_rng(seed)
        self.time = START
        self.events = []

    def scan(self, a=None, b=None, **options):
        self.time += PERIOD
        drawn = self.rng.uniform(5, 95, 2).tolist()
        self.inputs = [drawn[i] if value is None else value for i, value in enumerate((a, b))]
        readings = [x if isinstance(x, Reading) else Reading(x) for x in self.inputs]
        estimate, events = self.sensor.scan(self.time, readings, **options)
        self.events += events
        return estimate

    def lab(self, value, at=None, target="PS", **options):
        result = LabResult(target, self.time if at is None else at, value)
        (answer,), events = self.sensor.learn([result], self.time, **options)
        self.events += events
        return answer

    def restart(self):
        """With all that the device would have saved."""
        sensor, log = self.sensor, self.sensor.log
        labs = copy.deepcopy(sensor.history.records())
        memory = replace(sensor.memory(), scans=[(log.columns, log.rows)], labs=labs)
        self.sensor = Sensor(self.settings, sensor.state, memory)

    def run(self, results, truth=linear, offset=0.0, noise=0.5, a=None):
        """A scan and its lab result, so many times. Gives the RMSE against the truth."""
        errors = []
        for _ in range(results):
            estimate = self.scan(a and self.rng.uniform(*a))
            value = truth(*self.inputs) + offset
            errors.append(estimate.values[0] - value)
            self.lab(value + self.rng.normal(0, noise))
        return np.sqrt(np.mean(np.square(errors)))

    def said(self, words):
        return [event for event in self.events if words in event.text]

    @property
    def beta(self):
        return self.sensor.adapted_model().beta


def write_config(folder, model=None, url="modbus-tcp://127.0.0.1:1", sensor="", rest="", **keys):
    """A config for Mill1, whose inputs are float64 from hr:0 on."""
    model = model or small_model()
    save_model(model, folder / "model.msgpack")
    inputs = "\n".join(
        f'"{name}" = {{ source = "plc", address = "hr:{4 * index}", type = "float64" }}'
        for index, name in enumerate(model.input_names)
    )
    path = folder / "sensor.toml"
    path.write_text(f"""
[sources.plc]
url = "{url}"
timeout = "{keys.get("timeout", "30s")}"
[sensors.Mill1]
model = "model.msgpack"
period = "{keys.get("period", "60s")}"
{sensor}
[sensors.Mill1.inputs]
{inputs}
{rest}
""")
    return path


def configured(folder, *args, **options):
    return load_config(write_config(folder, *args, **options))


def serve_values(peer, values, address=0):
    words = struct.unpack(f">{4 * len(values)}H", struct.pack(f">{len(values)}d", *values))
    peer.registers.update(enumerate(words, address))


def fill(device, scans, seed=0, end=None):
    """Scans a minute apart that end about now. Gives each one's time and inputs."""
    rng = np.random.default_rng(seed)
    first = round((end or time.time()) - scans * PERIOD)
    rows = [(first + n * PERIOD, *rng.uniform(5, 95, 2).tolist()) for n in range(scans)]
    for now, *inputs in rows:
        device.runners["Mill1"].scan(now, [Reading(value) for value in inputs])
    device.runners["Mill1"].scanned_at = None  # no further scan is to be waited for
    return rows


def results_for(rows, truth=linear, offset=0.0, seed=0):
    noise = np.random.default_rng(seed).normal(offset, 0.5, len(rows))
    return [LabResult("PS", t, truth(a, b) + e) for (t, a, b), e in zip(rows, noise, strict=True)]
