"""One sensor's learning: takes lab results, adapts the live model, and runs its rival's trial."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from lgcn_runtime.base.records import Drift, Event, LabResult, Variable
from lgcn_runtime.learning import outliers
from lgcn_runtime.learning.adaptive_model import AdaptiveModel, run_track
from lgcn_runtime.learning.challenger import grow_challenger, troubled_windows
from lgcn_runtime.learning.kalman import Learning
from lgcn_runtime.learning.lab_history import CAPACITY, LabHistory, LabRecord
from lgcn_runtime.learning.scan_log import STATE, State
from lgcn_runtime.learning.trial import Verdict, judge_challenger, judge_former, score
from lgcn_runtime.learning.versions import LearningState, Trial, Version
from lgcn_runtime.network.draws import PythonDraws
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import encode_model

_RESULTS_BETWEEN_ATTEMPTS = 8
_DISAGREEMENT = 2  # results in a row that were doubted: either they or the estimate are wrong
_CORRECTIONS = 4  # former values that a result remembers


class Outcome(StrEnum):
    USED = "used"
    RECORDED = "recorded"  # scored, with learning off
    CORRECTED = "corrected"
    REPEATED = "repeated"
    SET_ASIDE = "set aside"


@dataclass(frozen=True)
class Live:
    """All that a scan needs. It is replaced whole, so a scan never waits for learning."""

    version: int
    model: Model  # with the adapted β
    half_intervals: tuple[float, ...]
    plausible: tuple[tuple[float, float], ...]  # the range in which each estimate can be Good
    drift: Drift
    doubt: str  # why the lab results make the estimate Uncertain, if they do
    confirmed_at: float  # inputs that moved before this time are vouched for by the lab
    recent_errors: tuple[float, ...]
    last_labs: tuple[LabResult | None, ...]


class Learner:
    def __init__(
        self,
        book: LabHistory,
        state: LearningState,
        mode: Learning,
        max_nodes: int | None,  # None never grows a challenger
        valid_ranges: Mapping[str, tuple[float, float]],
    ) -> None:
        self.book = book
        self.mode = mode
        self.state = state if mode is Learning.FULL else replace(state, trial=None)
        self.live: Live | None = None
        self.tracks: list[AdaptiveModel] = []
        self.new_versions: list[Version] = []  # for the owner to save and clear
        self._max_nodes = max_nodes
        self._valid_ranges = valid_ranges
        self._rival: AdaptiveModel | None = None
        if state.live:
            self.switch(self.state)

    def switch(self, state: LearningState) -> None:
        """Go on from another state, with its version live."""
        assert state.live
        self.state = state
        targets = range(len(state.live.model.targets))
        self.tracks = [run_track(self.book, state.live.model, i, self.mode) for i in targets]
        self._set_trial(state.trial)
        self._publish()

    def learn(
        self, result: LabResult, now: float, *, resent: bool = False
    ) -> tuple[Outcome, str, list[Event]]:
        """Take a result for one of the live model's targets. Also gives any reason to doubt it.

        A source that may have `resent` it cannot bring back a value that was corrected.
        """
        assert self.live
        target = self.live.model.target_names.index(result.target)
        result = replace(result, time=round(result.time, 3))
        earlier = self.book.get(result.target, result.time)
        if earlier and earlier.reason == outliers.FROM_THE_FUTURE and result.time <= now:
            earlier = None
        if earlier:
            known = (earlier.result.value, *(earlier.corrected if resent else ()))
            if any(_same_value(value, result.value) for value in known):
                return Outcome.REPEATED, earlier.reason, []
            if outliers.is_blank(result.value, self.live.model.targets[target]):
                return Outcome.SET_ASIDE, outliers.BLANK, []

        was_drifting = self.tracks[target].watch.drifting
        alarms = self.tracks[target].watch.alarms
        if earlier and not earlier.reason:
            self._undo(earlier, target)
        record = self._match(result, now, earlier)
        if earlier:
            record.corrected = (*earlier.corrected, earlier.result.value)[-_CORRECTIONS:]
        self.book.put(record)
        believed = self._screen(record, target) if not record.reason else []
        if believed:
            self._take(believed, target)

        texts = [("lab", _describe(record, earlier, believed))]
        watch = self.tracks[target].watch
        if watch.drifting and not was_drifting:
            texts.append(("drift", f"drift flagged: the lab errors of {result.target} changed"))
        elif not watch.drifting and was_drifting and watch.alarms >= alarms:
            texts.append(("drift", f"drift corrected: {result.target} agrees with the lab again"))
        if believed and self.mode is Learning.FULL:
            texts += self._judge(now) if self.state.trial else self._challenge(target)
        self._publish()

        if record.reason:
            outcome = Outcome.SET_ASIDE
        elif earlier:
            outcome = Outcome.CORRECTED
        else:
            outcome = Outcome.RECORDED if self.mode is Learning.OFF else Outcome.USED
        return outcome, record.reason, [Event(now, kind, text) for kind, text in texts if text]

    def _match(self, result: LabResult, now: float, earlier: LabRecord | None) -> LabRecord:
        record = LabRecord(result, arrived=now)
        row = self.book.samples.at(result.time, self.book.tolerance)
        if earlier and earlier.inputs:
            record = replace(earlier, result=result, reason="")
        elif result.time > now + outliers.CLOCK_SLACK:
            record.reason = outliers.FROM_THE_FUTURE
        elif row is None or self._forgotten(result):
            record.reason = outliers.NO_INPUTS
        elif row[STATE] != State.USABLE:
            record.reason = outliers.BY_STATE[State(int(row[STATE]))]
        else:
            record.inputs = self.book.samples.input_values(row)
        valid = self._valid_ranges.get(result.target)
        record.reason = outliers.check_value(result.value, valid) or record.reason
        return record

    def _forgotten(self, result: LabResult) -> bool:
        """Older than all in a full book, so there is no telling whether it was counted before."""
        used = self.book.used(result.target)
        return len(used) >= CAPACITY and result.time < used[0].result.time

    def _screen(self, record: LabRecord, target: int) -> list[LabRecord]:
        """The records to learn from now: this one, none, or this and others that it bears out."""
        track = self.tracks[target]
        estimate = track.estimate(self.book, record)
        if math.isnan(estimate):
            record.reason = outliers.NO_INPUTS
            return []
        variable = track.model.targets[target]
        record.reason = outliers.doubt(record.result.value, estimate, track.spread, variable)
        if not record.reason:
            return [record]
        recent = [r for r in self._judged(target) if r.result.time <= record.result.time]
        recent = recent[-outliers.LOOK_BACK :]
        opinions = [
            outliers.Opinion(
                r.result.value, r.result.value - track.estimate(self.book, r), r.reason
            )
            for r in recent
        ]
        believed = [recent[index] for index in outliers.borne_out(opinions, variable)]
        for other in believed:
            other.reason = ""
            self.book.touch(other)
        return believed

    def _plausible(self, target: Variable) -> tuple[float, float]:
        return self._valid_ranges.get(target.name) or outliers.plausible_range(target)

    def _judged(self, target: int) -> list[LabRecord]:
        """The results that were held against the estimate, whether believed or doubted."""
        records = self.book.records(self.tracks[target].model.targets[target].name)
        return [record for record in records if record.reason in ("", *outliers.DOUBTED)]

    def _take(self, records: list[LabRecord], target: int) -> None:
        trial = self.state.trial
        rival = [self._rival] if self._rival and trial and trial.target == target else []
        tracks = [self.tracks[target], *rival]
        latest = max(self.book.rewired_at, *(max(track.latest, track.since) for track in tracks))
        if records[0].result.time <= latest:
            self._rerun(target)
            return
        for track in tracks:
            for record in records:
                track.take(self.book, record)

    def _undo(self, record: LabRecord, target: int) -> None:
        record.reason = outliers.WILD  # any reason leaves it out, until its correction replaces it
        trial = self.state.trial
        challenged = trial and not trial.rival.number and trial.target == target
        if trial and challenged and record.result.time <= trial.after:
            self._set_trial(None)  # its nodes were chosen to fit the wrong value
        self._rerun(target)

    def _rerun(self, target: int) -> None:
        self.tracks[target] = run_track(self.book, self.tracks[target].model, target, self.mode)
        if self.state.trial and self.state.trial.target == target:
            self._set_trial(self.state.trial)

    def _set_trial(self, trial: Trial | None) -> None:
        self.state = replace(self.state, trial=trial)
        self._rival = None
        if trial:
            self._rival = run_track(self.book, trial.rival.model, trial.target, self.mode)

    def _challenge(self, target: int) -> list[tuple[str, str]]:
        track, state = self.tracks[target], self.state
        assert state.live
        fresh = sum(time > state.attempted_at for time, _ in track.errors)
        if self._max_nodes is None or fresh < _RESULTS_BETWEEN_ATTEMPTS:
            return []
        windows = troubled_windows(self.book, track, target)
        if not windows:
            return []
        self.state = replace(state, attempts=state.attempts + 1, attempted_at=track.latest)
        window = windows[state.attempts % len(windows)]
        rng = PythonDraws(f"{state.live.number} {state.attempts}")
        grown = grow_challenger(self.book, track, target, window, self._max_nodes, rng)
        if grown is None:
            return []
        model, note = grown
        provenance = {**model.provenance, "learned_from": state.live.trained_checksum}
        data = encode_model(replace(model, provenance=provenance))
        self._set_trial(Trial(Version(0, data, origin="learned", note=note), target, track.latest))
        return [("drift", f"retraining: a challenger is on trial ({note})")]

    def _judge(self, now: float) -> list[tuple[str, str]]:
        state, trial = self.state, self.state.trial
        assert state.live
        assert trial
        assert self._rival
        track = self.tracks[trial.target]
        result = score(track, self._rival, trial.after)
        if trial.rival.number:
            verdict = judge_former(result)
        else:
            verdict = judge_challenger(result, trial.rival.model.inputs != track.model.inputs)

        if verdict is Verdict.WAIT:
            return []
        if verdict is Verdict.END:
            self._set_trial(None)
            return [] if trial.rival.number else [("drift", f"challenger dropped: {result}")]
        if trial.rival.number:
            self.switch(LearningState(trial.rival, state.last_number, None, 1, track.latest))
            text = f"version {state.live.number} withdrawn, {trial.rival.number} is live again"
            return [("model", f"{text}: {result}")]
        number, note = state.last_number + 1, f"{trial.rival.note}; {result}"
        version = replace(trial.rival, number=number, time=now, note=note, parent=state.live.number)
        self.new_versions.append(version)
        self.switch(LearningState(version, number, Trial(state.live, trial.target, track.latest)))
        return [("model", f"version {number} learned and live: {note}")]

    def _publish(self) -> None:
        version, trial = self.state.live, self.state.trial
        assert version
        drifting = any(track.watch.drifting for track in self.tracks)
        drift = Drift.DRIFTING if drifting else Drift.STEADY
        doubt = "drift not yet corrected" if drifting else ""
        last_labs = []
        for target, track in enumerate(self.tracks):
            judged = self._judged(target)
            if sum(bool(record.reason) for record in judged[-_DISAGREEMENT:]) == _DISAGREEMENT:
                doubt = "the last lab results are far from the estimate"
            last_labs.append(next((r.result for r in reversed(judged) if not r.reason), None))
            if self.mode is not Learning.OFF:
                # What was learned before is gone, be it a real drift or the old tag's fault.
                lost = any(not r.reason and r.result.time < self.book.rewired_at for r in judged)
                if lost and track.confirmed_at < self.book.rewired_at:
                    doubt = "an input's tag was changed, and no lab results vouch for it yet"
                elif track.skewed:
                    doubt = doubt or "it has learned from an input far outside its range"
        self.live = Live(
            version=version.number,
            model=replace(version.model, beta=np.column_stack([t.beta for t in self.tracks])),
            half_intervals=tuple(track.half_interval() for track in self.tracks),
            plausible=tuple(map(self._plausible, version.model.targets)),
            drift=Drift.RETRAINING if trial and not trial.rival.number else drift,
            doubt=doubt,
            confirmed_at=min(track.confirmed_at for track in self.tracks),
            recent_errors=tuple(track.recent_error() for track in self.tracks),
            last_labs=tuple(last_labs),
        )


def _same_value(one: float, other: float) -> bool:
    """Equal but for the rounding of a float32 register."""
    return math.isclose(one, other, rel_tol=1e-6) or (math.isnan(one) and math.isnan(other))


def _describe(record: LabRecord, earlier: LabRecord | None, believed: list[LabRecord]) -> str:
    """Nothing for an ordinary result: those are kept in the book, not among the events."""
    remarks = []
    if earlier:
        remarks.append(f"corrects {earlier.result.value:g}")
    if record.reason:
        remarks.append(f"set aside: {record.reason}")
    if len(believed) > 1:
        remarks.append(f"bears out {len(believed) - 1} set aside before; taken as a real change")
    name, value = record.result.target, record.result.value
    return f"lab result {name} = {value:g} " + "; ".join(remarks) if remarks else ""
