"""The lab results that a sensor keeps. The state database holds exactly these."""

import hashlib
import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Protocol

import numpy as np

from lgcn_runtime.learning.results import Aside, LabRecord, Position, Sample
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.stream import frame_of, steady_features

KEPT = 2000  # for each target, each source and each kind of result; see `_group`
_TRIM_EVERY = 50  # results
_FRAMES = 3  # a record keeps its features for the live model, its rival, and one to go back to
_DELIVERIES = 3
_BY_ITS_TIME = (Aside.FROM_THE_FUTURE, Aside.NO_INPUTS)
LAB_TAG = "lab tag"  # a source that begins so goes on with the tag's wiring

_position = attrgetter("position")


class Scans(Protocol):
    """The recent scans, which the core keeps."""

    def features_at(self, model: Model, times: Floats, inputs: Floats) -> list[Floats | None]:
        """The features of the scans with these rising times and inputs; None where one is gone."""

    def recent(self, model: Model, most: int) -> tuple[Floats, Floats]:
        """The times and raw inputs of those of the last `most` scans that the model can use."""

    def features(self, model: Model, start: float, end: float, most: int) -> tuple[Floats, Floats]:
        """The times and features of up to `most` scans, evenly spread."""


def frame_key(model: Model) -> str:
    """The part before the colon is shared by models that differ only in their ranges."""
    ranges = repr([(float(variable.low), float(variable.high)) for variable in model.inputs])
    parts = frame_of(model), ranges
    return ":".join(hashlib.sha256(part.encode()).hexdigest()[:12] for part in parts)


class LabHistory:
    def __init__(
        self, scans: Scans, channels: Mapping[str, str], records: Iterable[LabRecord] = ()
    ) -> None:
        """`channels` says where each input is read now. A result counts only for that wiring."""
        self.scans, self.channels = scans, channels
        self.lab_tags: Mapping[str, str] = {}  # by target: the source of its tag as wired now
        self.needed_frames: set[str] = set()  # those of the models that are being adapted
        self._matched: dict[str, list[LabRecord]] = defaultdict(list)  # by position
        self._unmatched: dict[str, dict[int, LabRecord]] = defaultdict(dict)  # by arrival
        self._by_time: dict[str, dict[float, LabRecord]] = defaultdict(dict)
        self.last_number = self._trimmed_at = 0
        self.unsaved: dict[int, LabRecord | None] = {}  # None for one that is no longer kept
        for record in records:
            self.add(record)
        self.unsaved.clear()

    def __len__(self) -> int:
        return sum(map(len, (*self._matched.values(), *self._unmatched.values())))

    def get(self, target: str, time: float) -> LabRecord | None:
        return self._by_time[target].get(time) if target in self._by_time else None

    def matched(self, target: str) -> list[LabRecord]:
        """In order of sample time. The list is the history's own."""
        return self._matched[target]

    def records(self) -> list[LabRecord]:
        found = [record for records in self._matched.values() for record in records]
        return found + [record for each in self._unmatched.values() for record in each.values()]

    def add(self, record: LabRecord) -> None:
        """It takes the place of an earlier record with its number."""
        target = record.result.target
        earlier = self.get(target, record.result.time)
        if earlier and earlier.number == record.number:
            self.remove(earlier)
        if record.matched:
            insort(self._matched[target], record, key=_position)
        else:
            self._unmatched[target][record.number] = record
        self._by_time[target][record.result.time] = record
        self.last_number = max(self.last_number, record.number)
        self.unsaved[record.number] = record

    def remove(self, record: LabRecord) -> None:
        target = record.result.target
        if record.matched:
            del self._matched[target][self.index(target, record.position)]
        else:
            del self._unmatched[target][record.number]
        if self.get(target, record.result.time) is record:
            del self._by_time[target][record.result.time]
        self.unsaved[record.number] = None

    def index(self, target: str, position: Position) -> int:
        """How many of the matched results come before a position."""
        return bisect_left(self._matched[target], position, key=_position)

    def mark(self, record: LabRecord, aside: Aside) -> None:
        if record.aside != aside:
            record.aside, self.unsaved[record.number] = aside, record

    def unplaced(self, target: str) -> LabRecord | None:
        """The last result, if it ends a run of deliveries none of which found its scan."""
        lost = [r for r in self._unmatched[target].values() if r.aside in _BY_ITS_TIME]
        if len(lost) < _DELIVERIES:
            return None
        placed = max((record.arrived for record in self._matched[target]), default=-math.inf)
        return (
            lost[-1]
            if len({r.arrived for r in lost if r.arrived > placed}) >= _DELIVERIES
            else None
        )

    def kept_since(self, target: str) -> dict[str, float]:
        """For each source whose used results fill their limit, the time of the oldest."""
        times = defaultdict(list)
        if len(self._matched[target]) >= KEPT:
            for record in self._matched[target]:
                if record.aside in (Aside.NO, Aside.FORGOTTEN):
                    times[record.source].append(record.at)
        return {source: each[0] for source, each in times.items() if len(each) >= KEPT}

    def trim(self, newest: int) -> None:
        """Drop the oldest results beyond `KEPT`. Those that found no scan were never learned, so
        they stay while they are of the last batch, which began with number `newest`."""
        if self.last_number < self._trimmed_at + _TRIM_EVERY:
            return
        self._trimmed_at = self.last_number
        groups, wired = defaultdict(list), frozenset(self.channels.values())
        current: dict[tuple[str, ...], bool] = {}
        for record in self.records():
            if record.channels not in current:
                current[record.channels] = wired.issuperset(record.channels)
            groups[_group(record, current[record.channels])].append(record)
        for records in groups.values():
            for record in records[:-KEPT]:
                if record.matched or record.number < newest:
                    self.remove(record)

    def usable(self, records: Iterable[LabRecord], model: Model) -> list[LabRecord]:
        """Those that hold all the model's inputs, as they are wired now."""
        columns = _Columns(self.channels, model)
        return [record for record in records if columns.of(record) is not None]

    def inputs(self, records: Sequence[LabRecord], model: Model) -> Floats:
        """The model's raw inputs at usable records, (n, d)."""
        columns = _Columns(self.channels, model)
        rows = [record.inputs[columns.of(record)] for record in records]
        return np.array(rows).reshape(len(rows), len(model.inputs))

    def samples(self, records: Sequence[LabRecord], model: Model, *, keep: bool) -> list[Sample]:
        """`records` are usable, and in order. With `keep`, they remember the features."""
        inputs = self.inputs(records, model)
        settled = steady_features(model, inputs)
        exact = self._features(records, inputs, model, keep) if model.remembers else list(settled)
        samples = []
        for record, row, features, fallback in zip(records, inputs, exact, settled, strict=True):
            value = record.result.value
            if features is None:
                value, features = value + record.unsettled, fallback
            samples.append(
                Sample(
                    record.number,
                    record.at,
                    record.arrived,
                    value,
                    row,
                    features,
                    record.footing,
                    record.source,
                )
            )
        return samples

    def _features(
        self, records: Sequence[LabRecord], inputs: Floats, model: Model, keep: bool
    ) -> list[Floats | None]:
        frame = frame_key(model)
        found = [(record.features or {}).get(frame) for record in records]
        missing = [index for index, features in enumerate(found) if features is None]
        times = np.array([records[index].at for index in missing])
        rebuilt = self.scans.features_at(model, times, inputs[missing]) if missing else []
        for index, features in zip(missing, rebuilt, strict=True):
            record = records[index]
            if features is None:
                features = _with_other_ranges(record, inputs[index], model, frame)
            found[index] = features
            if keep and features is not None:
                kept = {**(record.features or {}), frame: features}
                spare = [key for key in kept if key != frame and key not in self.needed_frames]
                for key in spare[: max(len(kept) - _FRAMES, 0)]:
                    del kept[key]
                record.features, self.unsaved[record.number] = kept, record
        return found


def _group(record: LabRecord, current: bool) -> tuple[object, ...]:
    """Results compete for room only with those that give the same answer here."""
    kind = record.aside if record.aside in (Aside.NO, Aside.FROM_THE_FUTURE) else None
    if record.aside is Aside.FORGOTTEN:
        kind = Aside.NO
    return record.result.target, record.source, record.matched, current, kind


class _Columns:
    """Finds a model's inputs among those of a record."""

    def __init__(self, channels: Mapping[str, str], model: Model) -> None:
        self._wanted = [channels[name] for name in model.input_names]
        self._places: dict[tuple[str, ...], list[int] | None] = {}

    def of(self, record: LabRecord) -> list[int] | None:
        channels = record.channels
        if channels not in self._places:
            whole = set(channels).issuperset(self._wanted)
            self._places[channels] = list(map(channels.index, self._wanted)) if whole else None
        return self._places[channels]


def _with_other_ranges(record: LabRecord, raw: Floats, model: Model, frame: str) -> Floats | None:
    """Features of a model that differs only in its ranges, if those did not clamp the inputs."""
    for other, features in (record.features or {}).items():
        same_layout = other.partition(":")[0] == frame.partition(":")[0]
        if same_layout and (features[: raw.size] == raw).all():
            return model.clamp(features.reshape(-1, raw.size)).ravel()
    return None
