"""The device's state in Prometheus's text format."""

import math
from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from lgcn_runtime.base.records import Drift, Quality, SensorStatus
from lgcn_runtime.version import __version__

_SENSOR, _TARGET, _INPUT = ("sensor",), ("sensor", "target"), ("sensor", "input")
_FAMILIES = {
    "info": (("version",), "The version of lightgcnet."),
    "scanning": ((), "1 while every sensor's scans are running."),
    "quality": (_SENSOR, "0 Good, 1 Uncertain, 2 Bad."),
    "problems": (_SENSOR, "How many things need an engineer; the status page names them."),
    "model_proposed": (_SENSOR, "1 while a retrained model waits for approval."),
    "drift": (("sensor", "state"), "1 for the sensor's present drift state."),
    "model_version": (_SENSOR, "The live model's number; 0 with no model."),
    "store_failing": (_SENSOR, "1 while results and versions cannot be saved."),
    "scan_timestamp_seconds": (_SENSOR, "When the last scan was made."),
    "scans_total": (_SENSOR, "Scans since the service started."),
    "missed_scans_total": (_SENSOR, "Scans that were skipped because the device was late."),
    "target_quality": (_TARGET, "0 Good, 1 Uncertain, 2 Bad."),
    "reason_code": (_TARGET, "The reason for the target's quality; 0 while Good."),
    "estimate": (_TARGET, "The estimate, in the target's unit; absent while Bad."),
    "estimate_low": (_TARGET, "The lower end of the 90% interval."),
    "estimate_high": (_TARGET, "The upper end of the 90% interval."),
    "recent_error": (_TARGET, "RMSE on recent lab results, in the target's unit."),
    "lab_value": (_TARGET, "The last lab result."),
    "lab_timestamp_seconds": (_TARGET, "When the last lab sample was taken."),
    "input": (_INPUT, "The input's value; absent while Bad."),
    "input_quality": (_INPUT, "0 Good, 1 Uncertain, 2 Bad."),
    "input_out_of_range": (_INPUT, "1 while the input is outside its training range."),
}
_Sample = tuple[str, tuple[str, ...], float]  # the family, its labels' values, and the number


def render(statuses: Sequence[SensorStatus], problem: str) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    samples: list[_Sample] = [("info", (__version__,), 1), ("scanning", (), not problem)]
    registry.register(_Snapshot(samples + [s for status in statuses for s in _samples(status)]))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, samples: list[_Sample]) -> None:
        self._samples = samples

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, (labels, meaning) in _FAMILIES.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families[name] = kind(f"lgcn_{name}", meaning, labels=labels)
        for name, values, number in self._samples:
            if not math.isnan(number):
                families[name].add_metric(values, number)
        yield from families.values()


def _samples(status: SensorStatus) -> Iterator[_Sample]:
    sensor, estimate = (status.name,), status.estimate
    yield "quality", sensor, estimate.quality
    yield "problems", sensor, len(status.problems)
    yield "model_proposed", sensor, bool(status.proposal)
    for state in Drift:
        yield "drift", (status.name, state.value), state is status.drift
    yield "model_version", sensor, status.model_version
    yield "store_failing", sensor, bool(status.store_problem)
    yield "scan_timestamp_seconds", sensor, estimate.time
    yield "scans_total", sensor, status.scans
    yield "missed_scans_total", sensor, status.missed_scans
    for index, target in enumerate(status.targets):
        labels = (status.name, target.name)
        yield "target_quality", labels, estimate.reason_of(index).quality
        yield "reason_code", labels, estimate.reason_of(index).code
        yield "estimate", labels, estimate.values[index]
        yield "estimate_low", labels, estimate.lows[index]
        yield "estimate_high", labels, estimate.highs[index]
        yield "recent_error", labels, status.recent_errors[index]
        if lab := status.last_labs[index]:
            yield "lab_value", labels, lab.value
            yield "lab_timestamp_seconds", labels, lab.time
    for variable, reading in zip(status.inputs, status.readings, strict=True):
        labels = (status.name, variable.name)
        yield "input_quality", labels, reading.quality
        if reading.quality is not Quality.BAD:
            yield "input", labels, reading.value
            outside = reading.value < variable.low or reading.value > variable.high
            yield "input_out_of_range", labels, outside
