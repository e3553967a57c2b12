"""One sensor's learning: each target's, the trial of a rival, and what the scans need of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from lgcn_runtime.base.records import Drift, Event, LabResult, Proposal
from lgcn_runtime.learning import continuity, retraining
from lgcn_runtime.learning.adaptive_model import AdaptiveModel
from lgcn_runtime.learning.checkpoint import Checkpoint
from lgcn_runtime.learning.continuity import Loss, Standing
from lgcn_runtime.learning.distil import distilled
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.lab_history import LabHistory, frame_key
from lgcn_runtime.learning.predictor import Predictor
from lgcn_runtime.learning.results import Aside, Footing, LabRecord
from lgcn_runtime.learning.silence import Silence
from lgcn_runtime.learning.stuck_source import mark_repeats
from lgcn_runtime.learning.target_learning import TargetLearning
from lgcn_runtime.learning.trial import Score
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.subset import with_inputs_of

_MAY_BE_STUCK = (Footing.RESTING, Footing.SUSPECT, Footing.REBUILT)


@dataclass(frozen=True)
class Policy:
    """What the config allows the learning."""

    mode: Learning = Learning.FULL
    max_nodes: int | None = None  # None never grows a challenger
    approval: bool = False  # a challenger that has won waits for a person
    valid_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by target


@dataclass(frozen=True)
class LiveTarget:
    """One target's estimate, and what the lab has to say about it."""

    predictor: Predictor
    bookmark: Predictor | None  # as it was before an input became suspect
    goes_back: bool  # to the bookmark, on sound inputs
    plausible: tuple[float, float]  # the range in which the estimate can be Good
    disagrees: bool
    repeats: bool
    gap: float  # how far it may be off for a change of wiring or model
    lost: bool
    silence: Silence
    recent_error: float
    last_lab: LabResult | None


@dataclass(frozen=True)
class Live:
    """All that a scan needs. It is replaced whole, so a scan never waits for learning."""

    version: Version
    targets: tuple[LiveTarget, ...]
    drift: Drift
    proposal: Proposal | None


class Learner:
    def __init__(
        self,
        history: LabHistory,
        policy: Policy,
        state: LearningState,
        checkpoints: Mapping[str, Checkpoint],
        standings: Mapping[str, Standing],
        loss: Loss | None,
    ) -> None:
        self.history, self.policy, self.loss = history, policy, loss
        self.state = state if policy.mode is Learning.FULL else replace(state, trial=None)
        self.standings = dict(standings)
        self.live: Live | None = None
        self.targets: list[TargetLearning] = []
        self.new_versions: list[Version] = []  # for the owner to save and clear
        self._rival: AdaptiveModel | None = None
        self._questioned: set[str] = set()  # targets that are still held against their witness
        if state.live:
            self.switch(self.state, checkpoints)

    def switch(
        self, state: LearningState, checkpoints: Mapping[str, Checkpoint] | None = None
    ) -> None:
        """Go on from another state, with its version live. Every change of model comes here."""
        self._rebuild(state, checkpoints or {})
        self.publish()

    def learn(self, target: int, records: Sequence[LabRecord], now: float) -> list[Event]:
        """Take matched results, in order. One with the number of an earlier result corrects it.

        Those that were sampled before the newest known one cost a single replay between them.
        """
        try:
            return self._learn(target, records, now)
        except (ArithmeticError, LookupError, ValueError) as error:
            # Else these results would stop every later replay, and so every start.
            for record in records:
                self.history.add(record)
                self.history.mark(record, Aside.FAILED)
            self._rebuild(self.state, {})
            return [Event(now, "store", f"the learning failed on a lab result: {error!r}")]

    def _learn(self, target: int, records: Sequence[LabRecord], now: float) -> list[Event]:
        history, learning = self.history, self.targets[target]
        drifting, repeats = learning.adaptive.drifting, learning.screened.repeats
        rewired = [record for record in records if record.aside is Aside.OTHER_WIRING]
        if rewired:
            self._questioned.add(learning.name)
        known = [record.position for record in history.matched(learning.name)[-1:] + rewired[-1:]]
        late = [record for record in records if known and record.position <= max(known)]
        events = []
        if late:
            self._insert(target, late, late[0])
            events += self._retrain(target, late[-1], now)
        fresh = records[len(late) :]
        samples = {each.number: each for each in learning.samples(fresh)}
        for index, record in enumerate(fresh):
            if self.targets[target] is not learning:  # another version has gone live
                learning = self.targets[target]
                samples = {each.number: each for each in learning.samples(fresh[index:])}
            history.add(record)
            marked = mark_repeats(history, record, learning.model, target)
            if marked and marked[0] is not record:
                self._insert(target, fresh[index + 1 :], marked[0])
                break
            verdicts = learning.take(record, samples[record.number])
            if (borne_out := sum(not aside for aside in verdicts.values()) - 1) > 0:
                text = f"bears out {borne_out} set aside before; taken as a real change"
                events.append(Event(now, "lab", f"{describe(record.result)} {text}"))
            if self._rival and self._rival.target == target and len(verdicts) > 1:
                self._run_rival()
            elif self._rival and self._rival.target == target and not record.aside:
                usable = history.usable([record], self._rival.model)
                for sample in history.samples(usable, self._rival.model, keep=True):
                    self._rival.take(sample)
            events += self._retrain(target, record, now)

        screened, name = self.targets[target].screened, learning.name
        if screened.adaptive.drifting and not drifting:
            events.append(Event(now, "drift", f"drift flagged: the lab errors of {name} changed"))
        elif drifting and not screened.adaptive.drifting:
            events.append(Event(now, "drift", f"drift corrected: {name} agrees with the lab again"))
        if screened.repeats and not repeats:
            text = f"the results for {name} repeat one value while the inputs move; is it stuck?"
            events.append(Event(now, "drift", text))
        return events

    def forget(self, state: LearningState, since: float, now: float) -> int:
        """Start again from `state` without the results since a time. Gives their number.

        From the beginning of time it is a fresh start, and no loss or change counts any more.
        """
        history, fresh = self.history, since == -math.inf
        if fresh:
            self.loss, self.standings, self._questioned = None, {}, set()
        for name in () if fresh else (each.name for each in self.targets):
            left = [r.at for r in history.matched(name) if r.at < since][-1:] or [-math.inf]
            if since <= max(history.kept_since(name).values(), default=-math.inf):
                self.loss = Loss("`forget` went back beyond the lab results that are kept", now)
            elif left[0] <= self.standings[name].doubted_until:
                text = "`forget` dropped the lab results that had confirmed the estimate"
                self.loss = self.loss or Loss(f"{text} after a loss or a change", now)
        records = [r for r in history.records() if r.at >= since and r.aside is not Aside.FORGOTTEN]
        for record in records:
            history.mark(record, Aside.FORGOTTEN)
        for name, (witness, _, doubted_until) in self.standings.items():
            self.standings[name] = Standing(
                witness if name in self._questioned else None, Silence(), doubted_until
            )
        self.switch(state)
        return len(records)

    def trial_score(self) -> Score | None:
        if not (self.state.trial and self._rival):
            return None
        live = self.targets[self._rival.target].adaptive
        return retraining.trial_score(self.state.trial, live, self._rival)

    def adapted_model(self, sound: bool, time: float) -> Model:
        """For `sound` inputs or for suspect ones."""
        assert self.state.live
        best = [
            (sound and each.screened.doubts_itself and each.screened.bookmark) or each.adaptive
            for each in self.targets
        ]
        model = distilled(best, time, self.policy.max_nodes or 0)
        return with_inputs_of(self.state.live.whole, model)

    def publish(self) -> None:
        assert self.state.live
        targets = tuple(map(self._live_target, self.targets))
        confirmed = zip(
            self.targets, (each.predictor.confirmed_at for each in targets), strict=True
        )
        if self.loss and not any(self.loss.is_open(each.name, time) for each, time in confirmed):
            self.loss = None
        trial, proposal = self.state.trial, None
        drift = Drift.DRIFTING if any(t.predictor.drifting for t in targets) else Drift.STEADY
        if trial and trial.won and (result := self.trial_score()):
            name = self.targets[trial.target].name
            proposal = Proposal(name, result.results, result.live, result.rival)
        elif trial and not trial.rival.number:
            drift = Drift.RETRAINING
        self.live = Live(self.state.live, targets, drift, proposal)

    def _rebuild(self, state: LearningState, checkpoints: Mapping[str, Checkpoint]) -> None:
        assert state.live
        self.state = state
        self.history.needed_frames = {frame_key(state.live.model)}
        mode, valid = self.policy.mode, self.policy.valid_ranges
        self.targets = [
            TargetLearning(
                self.history, state.live, index, mode, valid.get(name), checkpoints.get(name)
            )
            for index, name in enumerate(state.live.model.target_names)
        ]
        self._questioned = {name for name, each in self.standings.items() if each.witness}
        self._run_rival()

    def _run_rival(self) -> None:
        self._rival = None
        if self.state.live and (trial := self.state.trial):
            self.history.needed_frames = {
                frame_key(v.model) for v in (self.state.live, trial.rival)
            }
            self._rival = self.targets[trial.target].rival(trial.rival.model, keep=True)

    def _insert(self, target: int, records: Sequence[LabRecord], first: LabRecord) -> None:
        """Add results, and learn again from the `first` that has changed."""
        history, trial = self.history, self.state.trial
        for record in records:
            earlier = history.get(record.result.target, record.result.time)
            if earlier and earlier.number == record.number and not earlier.aside:
                fitted = trial and not trial.rival.number and trial.target == target
                if trial and fitted and earlier.at <= trial.after:  # to the wrong value
                    self.state, self._rival = replace(self.state, trial=None), None
            history.add(record)
        changed = [first]
        for record in records:
            if record.aside is not Aside.REPEATS:
                changed += mark_repeats(history, record, self.targets[target].model, target)[:1]
        self.targets[target].replay(min(record.position for record in changed))
        if self._rival and self._rival.target == target:
            self._run_rival()

    def _retrain(self, target: int, record: LabRecord, now: float) -> list[Event]:
        """No node is grown on, and no trial decided by, what a stuck input may have caused."""
        state, policy, live = self.state, self.policy, self.targets[target]
        stuck = record.footing in _MAY_BE_STUCK and live.screened.bookmark
        if record.aside or stuck or policy.mode is not Learning.FULL:
            return []
        if self._rival:
            rival, adaptive = self._rival, self.targets[self._rival.target].adaptive
            new, events = retraining.judge(state, adaptive, rival, policy.approval, now)
        elif policy.max_nodes is not None:
            new, events = retraining.challenge(state, self.history, live, policy.max_nodes, now)
        else:
            return []
        if new.live is not state.live:
            if new.live and new.last_number > state.last_number:
                self.new_versions.append(new.live)
            self._rebuild(new, {})
            self._questioned.clear()  # the trial has just shown which of the two is right
        else:
            self.state = new
            if bool(new.trial) != bool(state.trial):
                self._run_rival()
        return events

    def _live_target(self, learning: TargetLearning) -> LiveTarget:
        name, screened, history = learning.name, learning.screened, self.history
        predictor, before = screened.adaptive.predictor(), screened.bookmark
        bookmark = before.predictor() if before else None
        witness, silence, doubted_until = self.standings.get(name, Standing())
        gap, loss, sound = 0.0, self.loss, bookmark or predictor
        if witness and name in self._questioned:
            unchosen = self.state.standing_in or bool(loss)
            gap = continuity.open_gap(history, name, witness, sound, unchosen)
        if not gap:
            self._questioned.discard(name)
            witness = continuity.witness_of(history, name, sound)
        lost = bool(loss and not loss.rescued and loss.is_open(name, predictor.confirmed_at))
        if lost or gap > predictor.half_interval:
            doubted_until = max((r.at for r in history.matched(name)[-1:]), default=-math.inf)
        earlier = silence
        silence = earlier if sound.silence.results < earlier.results else sound.silence
        self.standings[name] = Standing(witness, silence, doubted_until)
        return LiveTarget(
            predictor=predictor,
            bookmark=bookmark,
            goes_back=screened.doubts_itself,
            plausible=screened.plausible,
            disagrees=screened.disagrees,
            repeats=screened.repeats,
            gap=gap,
            lost=lost,
            silence=predictor.silence.after(earlier),
            recent_error=screened.adaptive.recent_error(),
            last_lab=next((r.result for r in reversed(history.matched(name)) if not r.aside), None),
        )


def describe(result: LabResult) -> str:
    return f"lab result {result.target} = {result.value:g}"
