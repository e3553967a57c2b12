"""The part of the ARM check that runs on each platform, with nothing but the base install.

    python on_device.py MODEL STREAM.npz

Drives the sensor core over a stream with late lab results, and prints what it published.
"""

import json
import platform
import sys
from pathlib import Path

import numpy as np

from lgcn_runtime.base.records import LabResult, Reading
from lgcn_runtime.core.sensor import Sensor
from lgcn_runtime.core.settings import Settings
from lgcn_runtime.learning.versions import LearningState, Version

PERIOD = 60.0
LAB_EVERY, LAB_DELAY = 3, 5  # in scans


def main(model_path, stream_path):
    first = Version(1, Path(model_path).read_bytes())
    stream = np.load(stream_path)
    inputs, truth = stream["inputs"].tolist(), stream["truth"].tolist()
    sensor = Sensor(Settings(tuple(first.model.input_names), PERIOD), LearningState(first, 1))
    values, versions = [], []
    for row, readings in enumerate(inputs):
        sampled = row - LAB_DELAY
        if sampled >= 0 and sampled % LAB_EVERY == 0:
            sensor.learn([LabResult("PS", sampled * PERIOD, truth[sampled])], row * PERIOD)
        estimate, _ = sensor.scan(row * PERIOD, [Reading(value) for value in readings])
        values.append([*estimate.values, *estimate.lows, *estimate.highs])
        versions.append(sensor.live.version.number)
    facts = {"machine": platform.machine(), "numpy": np.__version__}
    print(json.dumps({**facts, "values": values, "versions": versions}))


if __name__ == "__main__":
    main(*sys.argv[1:])
