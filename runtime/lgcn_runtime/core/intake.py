"""Takes lab results in: tells new ones from repeats and corrections, and finds each one's scan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lgcn_runtime.base.records import Event, LabResult
from lgcn_runtime.core.clock import SteadyClock
from lgcn_runtime.core.scan_log import FOOTING, TIME, ScanLog
from lgcn_runtime.learning import outliers
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.learner import Learner, describe
from lgcn_runtime.learning.results import Aside, Footing, LabRecord, Outcome
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.stream import steady_features

CLOCK_SLACK = 60.0  # seconds that the lab's clock may be ahead of ours
_LARGEST = 1e30  # historians use numbers beyond this for "no value", and their squares overflow
LATEST_TIME = 2.5e11  # the year 9892; dates end soon after
_CORRECTIONS = 4  # former values that a result remembers
_BATCH = 1000  # results whose inputs are held at a time
_BY_FOOTING = {
    Footing.BAD: Aside.INPUT_BAD,
    Footing.STOPPED: Aside.STOPPED,
    Footing.FROZEN: Aside.INPUT_FROZEN,
}

Answer = tuple[Outcome, str]  # with the reason, if the result is set aside


class Intake:
    def __init__(self, learner: Learner, log: ScanLog, clock: SteadyClock, tolerance: float):
        self._learner, self._history = learner, learner.history
        self._log, self._clock, self._tolerance = log, clock, tolerance

    def take(
        self, results: Sequence[LabResult], now: float, source: str, resent: bool
    ) -> tuple[list[Answer], list[Event]]:
        """An answer for each distinct sample, in order of time."""
        # Of two values for one sample in one batch the later counts, or a sheet that holds a
        # correction would undo and redo it each time it is sent.
        dated = [replace(r, time=round(r.time, 3)) for r in results if abs(r.time) < LATEST_TIME]
        latest = {(result.time, result.target): result for result in dated}
        ordered = [latest[key] for key in sorted(latest)]
        answers = [(Outcome.SET_ASIDE, Aside.NO_INPUTS.text)] * (len(results) - len(dated))
        events: list[Event] = []
        first = self._history.last_number + 1
        for start in range(0, len(ordered), _BATCH):
            answers += self._batch(ordered[start : start + _BATCH], now, source, resent, events)
            for learning in self._learner.targets if len(ordered) > _BATCH else ():
                learning.move_checkpoint()  # past the results that are about to be dropped
            self._history.trim(first)
        self._learner.publish()
        return answers, events

    def _batch(
        self, results: list[LabResult], now: float, source: str, resent: bool, events: list[Event]
    ) -> list[Answer]:
        history, names = self._history, [each.name for each in self._learner.targets]
        kept_since = cache(history.kept_since)
        entries: list[tuple[LabRecord, Outcome]] = []
        matched: dict[str, list[LabRecord]] = {name: [] for name in names}
        for result in results:
            history.last_number += 1
            record = self._match(LabRecord(history.last_number, result, source), now)
            if record.matched and record.at < kept_since(result.target).get(source, -math.inf):
                record = LabRecord(record.number, result, source, Aside.TOO_OLD)
            record, outcome = self._against_earlier(record, names.index(result.target), resent)
            entries.append((record, outcome))
            if outcome in (Outcome.USED, Outcome.CORRECTED) and record.matched:
                matched[result.target].append(record)
            elif outcome in (Outcome.USED, Outcome.CORRECTED):
                history.add(record)
        for target, records in enumerate(matched.values()):
            if records:
                events += self._learn(target, sorted(records, key=lambda r: r.position), now)
        events += [Event(now, "lab", text) for entry in entries if (text := _remark(*entry))]
        return [self._answer(record, outcome, names) for record, outcome in entries]

    def _match(self, record: LabRecord, now: float) -> LabRecord:
        """The record with its scan, or with the reason why it has none."""
        result, log = record.result, self._log
        # Just after the last scan, which was made without it.
        record.arrived = math.nextafter(self._clock.last, math.inf)
        if not abs(result.value) < _LARGEST:
            return replace(record, aside=Aside.NOT_A_NUMBER)
        if result.time > now + CLOCK_SLACK:
            return replace(record, aside=Aside.FROM_THE_FUTURE)
        row = self._scan_of(result.time)
        if isinstance(row, Aside):
            return replace(record, aside=row)
        footing = Footing(int(row[FOOTING]))
        if footing in _BY_FOOTING:
            return replace(record, aside=_BY_FOOTING[footing])
        channels, inputs = log.read_at(row)
        found = replace(
            record, at=float(row[TIME]), footing=footing, channels=channels, inputs=inputs
        )
        if self._history.usable([found], self._learner.targets[0].model):
            return found
        rewired = not set(channels).isdisjoint(log.former)
        return (
            replace(found, aside=Aside.OTHER_WIRING)
            if rewired
            else replace(record, aside=Aside.NO_INPUTS)
        )

    def _scan_of(self, sampled: float) -> Floats | Aside:
        """A time from before the clock was set may be by the old clock or by the right one."""
        shown, meant = self._clock.readings_of(sampled)
        rows = [row for time in shown if (row := self._log.at(time, self._tolerance)) is not None]
        other = self._log.at(meant, self._tolerance)
        if other is not None and (rows or self._clock.in_this_run(meant)):
            rows.append(other)
        if not rows:
            return Aside.NO_INPUTS
        times = [row[TIME] for row in rows]
        return rows[0] if max(times) - min(times) <= self._tolerance else Aside.CLOCK_SET

    def _against_earlier(
        self, record: LabRecord, target: int, resent: bool
    ) -> tuple[LabRecord, Outcome]:
        """A source that may have `resent` a result cannot bring back a value that was corrected."""
        result = record.result
        if not (earlier := self._history.get(result.target, result.time)):
            return record, Outcome.USED
        same = _same_value(earlier.result.value, result.value)
        if not same and resent and any(_same_value(v, result.value) for v in earlier.corrected):
            return earlier, Outcome.REPEATED
        if same and (earlier.matched or not record.matched):
            return earlier, Outcome.REPEATED
        blank = outliers.is_blank(result.value, self._learner.targets[0].model.targets[target])
        if not same and (blank or record.aside is Aside.NOT_A_NUMBER):
            return replace(record, aside=Aside.BLANK if blank else record.aside), Outcome.SET_ASIDE

        before = (*earlier.corrected, *([] if same else [earlier.result.value]))[-_CORRECTIONS:]
        if not earlier.matched:
            self._history.remove(earlier)
            return replace(record, corrected=before), Outcome.USED if same else Outcome.CORRECTED
        if record.matched and record.at > earlier.at + self._tolerance:
            # The clock was set back, and has shown this time twice.
            return replace(record, corrected=before), Outcome.USED
        new = replace(earlier, result=result, source=record.source, aside=Aside.NO)
        if not self._history.usable([new], self._learner.targets[0].model):
            new.aside = Aside.OTHER_WIRING
        return replace(new, corrected=before), Outcome.CORRECTED

    def _learn(self, target: int, records: list[LabRecord], now: float) -> list[Event]:
        learner = self._learner
        learning = learner.targets[target]
        model, new = learning.model, [r for r in records if r.features is None and not r.corrected]
        if model.remembers and (new := self._history.usable(new, model)):
            samples = learning.samples(new)
            moving = model.outputs(np.array([sample.features for sample in samples]))
            settled = model.outputs(steady_features(model, self._history.inputs(new, model)))
            for record, change in zip(new, (settled - moving)[:, target].tolist(), strict=True):
                record.unsettled = change
        return learner.learn(target, records, now)

    def _answer(self, record: LabRecord, outcome: Outcome, names: list[str]) -> Answer:
        if outcome is not Outcome.REPEATED and record.aside:
            outcome = Outcome.SET_ASIDE
        elif outcome is Outcome.USED:
            learning = self._learner.targets[names.index(record.result.target)]
            if self._learner.policy.mode is Learning.OFF or learning.passes_over(record):
                outcome = Outcome.RECORDED
        return outcome, record.aside.text


def _same_value(one: float, other: float) -> bool:
    """Equal but for the rounding of a float32 register."""
    return math.isclose(one, other, rel_tol=1e-6) or (math.isnan(one) and math.isnan(other))


def _remark(record: LabRecord, outcome: Outcome) -> str:
    """Nothing for an ordinary result: those are kept in the lab history, not among the events."""
    remarks = []
    if outcome is Outcome.CORRECTED:
        remarks.append(f"corrects {record.corrected[-1]:g}")
    if record.aside and outcome is not Outcome.REPEATED and record.aside is not Aside.REPEATS:
        remarks.append(f"set aside: {record.aside.text}")
    return f"{describe(record.result)} " + "; ".join(remarks) if remarks else ""
