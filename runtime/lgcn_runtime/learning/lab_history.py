"""The lab results that a sensor remembers, each with the inputs of its sample time."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from lgcn_runtime.base.records import LabResult
from lgcn_runtime.learning.scan_log import TIME, ScanLog
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

# For each target: this many used results, and as many set aside. Six weeks at one in 2 h.
CAPACITY = 512
# A record keeps its features for the live model, its rival, and one to go back to.
_FRAMES = 3

Key = tuple[str, float]


@dataclass(slots=True, eq=False)
class LabRecord:
    result: LabResult
    reason: str = ""  # why it is set aside; empty if it is used
    inputs: dict[str, float] = field(default_factory=dict)  # empty if it could not be matched
    features: dict[str, Floats] = field(default_factory=dict)  # by `frame_of` a model
    arrived: float = -np.inf  # when the device first heard of it
    corrected: tuple[float, ...] = ()  # the values that it has had before

    @property
    def key(self) -> Key:
        return self.result.target, self.result.time


def frame_of(model: Model) -> str:
    """Models with one frame turn the same scans into the same features.

    The part before the colon is shared by models that differ only in their ranges.
    """
    layout = repr((model.input_names, [float(constant) for constant in model.history]))
    ranges = repr([(float(variable.low), float(variable.high)) for variable in model.inputs])
    return ":".join(hashlib.sha256(part.encode()).hexdigest()[:12] for part in (layout, ranges))


class LabHistory:
    def __init__(self, samples: ScanLog, tolerance: float, rewired_at: float) -> None:
        self.samples = samples
        self.rewired_at = rewired_at  # earlier results go with inputs that were read otherwise
        self.tolerance = tolerance  # seconds that a scan may be older than the sample it stands for
        self.unsaved: dict[Key, LabRecord] = {}
        self._records: dict[str, dict[float, LabRecord]] = {}

    def load(self, records: Iterable[LabRecord]) -> None:
        for record in records:
            self._records.setdefault(record.result.target, {})[record.result.time] = record
        for target in self._records:
            self._tidy(target)

    def get(self, target: str, time: float) -> LabRecord | None:
        return self._records.get(target, {}).get(time)

    def records(self, target: str) -> list[LabRecord]:
        """In order of sample time."""
        return list(self._records.get(target, {}).values())

    def used(self, target: str, since: float = -np.inf) -> list[LabRecord]:
        since = max(since, self.rewired_at)
        return [r for r in self.records(target) if not r.reason and r.result.time >= since]

    def put(self, record: LabRecord) -> None:
        target, time = record.key
        self._records.setdefault(target, {})[time] = record
        self._tidy(target)
        self.touch(record)

    def touch(self, record: LabRecord) -> None:
        self.unsaved[record.key] = record

    def features(self, record: LabRecord, model: Model, frame: str) -> Floats | None:
        """The model's features at the sample time, or None if the scans of then are gone."""
        if frame not in record.features:
            found = self._rebuilt(record, model)
            if found is None:
                found = _borrowed(record, model, frame)
            if found is None:
                return None
            record.features[frame] = found
            while len(record.features) > _FRAMES:
                del record.features[next(iter(record.features))]
            self.touch(record)
        record.features[frame] = record.features.pop(frame)  # the least recently used goes first
        return record.features[frame]

    def _rebuilt(self, record: LabRecord, model: Model) -> Floats | None:
        time = record.result.time
        row = self.samples.at(time, self.tolerance)
        if row is None:
            return None
        times, features = self.samples.features(model, row[TIME], time, 1)
        return features[-1] if len(times) and time - times[-1] <= self.tolerance else None

    def _tidy(self, target: str) -> None:
        """Sort, and forget the oldest. Results set aside never crowd out the used ones."""
        records = sorted(self._records[target].values(), key=lambda record: record.result.time)
        kept = {record.result.time: record for record in records}
        for used in (True, False):
            for record in [r for r in records if (not r.reason) == used][:-CAPACITY]:
                del kept[record.result.time]
        self._records[target] = kept


def _borrowed(record: LabRecord, model: Model, frame: str) -> Floats | None:
    """Features from what the record itself holds, where that is enough."""
    if not set(model.input_names) <= record.inputs.keys():
        return None
    raw = np.array([[record.inputs[name] for name in model.input_names]])
    if not np.isfinite(raw).all():
        return None
    if not model.history:
        return model.clamp(raw).ravel()
    for other, features in record.features.items():
        same_layout = other.partition(":")[0] == frame.partition(":")[0]
        if same_layout and (features[: raw.size] == raw).all():  # that is, it was not clamped
            return model.clamp(features.reshape(-1, raw.size)).ravel()
    return None
