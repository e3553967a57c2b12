"""The sensor core: readings and lab results in; estimates and events out.

It has no clock and no I/O. The service and the backtest both drive it.

`scan` may run on one thread and all else on another: the learning only reads the scan log, and a
scan only reads one immutable snapshot of what has been learned.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import astuple, replace
from operator import attrgetter

import numpy as np

from lgcn_runtime.base.records import Drift, Estimate, Event, LabResult, Quality, Reading, Reason
from lgcn_runtime.core.clock import SteadyClock
from lgcn_runtime.core.effects import Unfamiliarity, is_unfamiliar, weigh_faults
from lgcn_runtime.core.inputs import Inputs, InputWatch
from lgcn_runtime.core.intake import Answer, Intake
from lgcn_runtime.core.memory import Memory
from lgcn_runtime.core.model_run import ModelRun
from lgcn_runtime.core.quality import Evidence, judge
from lgcn_runtime.core.recovery import Recovery
from lgcn_runtime.core.scan_log import FOOTING, TIME, ScanLog
from lgcn_runtime.core.settings import Settings
from lgcn_runtime.learning import retraining
from lgcn_runtime.learning.comparison import Comparison, compare
from lgcn_runtime.learning.continuity import LONG_AGO, Loss, Standing, departure
from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.learner import Learner, Live, LiveTarget, Policy
from lgcn_runtime.learning.predictor import Predictor
from lgcn_runtime.learning.results import SOUND_FOOTINGS, Footing
from lgcn_runtime.learning.versions import LearningState, Version
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

_NORMAL_90 = 1.645  # deviations in the half of a 90% interval
_SILENCE_LIMIT = 2.0  # Uncertain once the unseen drift may be this many usual half intervals
_WORST_FIRST = Footing.FROZEN, Footing.REBUILT, Footing.SUSPECT, Footing.RESTING, Footing.UNFAMILIAR


class Sensor:
    def __init__(
        self,
        settings: Settings,
        state: LearningState,
        memory: Memory | None = None,
        channels: Mapping[str, str] | None = None,
        lab_tags: Mapping[str, str] | None = None,
    ) -> None:
        """`channels` names each input's wiring: what was learned holds only for the same.
        `lab_tags` has, for a target with a tag for its results, the source that they come under."""
        memory = memory or Memory()
        channels = {name: channels[name] if channels else name for name in settings.inputs}
        self.settings = settings
        self.log = ScanLog(channels, settings.speed)
        if state.live:
            self.log.set_targets(state.live.model.target_names)
        self.log.load(memory.scans)
        self.history = LabHistory(self.log, channels, memory.labs)
        self.history.lab_tags = lab_tags or {}
        times = self.log.rows[-1:, TIME].tolist() or [r.at for r in memory.labs if r.matched]
        self.clock = SteadyClock(settings.period, max(times, default=-math.inf), memory.epochs)
        loss = memory.loss
        if loss and math.isnan(loss.since):
            loss = loss._replace(since=self._after_all())
        budget = settings.max_nodes if settings.retrain else None
        policy = Policy(settings.learning, budget, settings.approval, settings.valid_ranges)
        self._learner = Learner(
            self.history,
            policy,
            state,
            memory.checkpoints,
            memory.standings,
            loss,
        )
        self._intake = Intake(self._learner, self.log, self.clock, settings.tolerance)
        self._watch = InputWatch(settings, self.log, memory.watch)
        stored = memory.watch.get("unfamiliar", {})
        self._unfamiliar = {name: Unfamiliarity(*each) for name, each in stored.items()}
        stored = memory.watch.get("recovery", {})
        self._recovery = {name: Recovery(*each) for name, each in stored.items()}
        self._run: ModelRun | None = None
        self._reasons: tuple[Reason, ...] = ()
        self._off_pattern = False
        self.estimate: Estimate | None = None
        self.drift = Drift.STEADY
        self.scanned_with = self.live  # what the last scan used

    def scan(
        self,
        time: float,
        readings: Sequence[Reading],
        running: Reading | None = None,
        clock_jump: float = 0.0,
    ) -> tuple[Estimate, list[Event]]:
        """`running` reads 0 while the plant is down. `clock_jump` is how far the clock was set
        since the last scan, in seconds."""
        live, last = self._learner.live, self.clock.last
        now = self.clock.advance(time, clock_jump)
        if live and (not self._run or live is not self.scanned_with):
            self._follow(live)
        self.scanned_with = live
        familiar = live.targets[0].predictor.familiar if live else None
        evidence, inputs = self._watch.read(now - last, readings, running, familiar)
        raw = [r.value if r.quality is not Quality.BAD else math.nan for r in readings]
        footing = (
            Footing.STOPPED
            if evidence.stopped
            else Footing.BAD
            if live or evidence.running_bad
            else Footing.SOUND
        )
        evidence.no_model = not live

        events: list[Event] = []
        values = halves = (math.nan,) * (len(live.targets) if live else 0)
        findings = [evidence] * max(len(values), 1)
        if live and self._run and inputs is not None:
            findings = [evidence, *(copy(evidence) for _ in live.targets[1:])]
            footing, values, halves = self._estimate(live, self._run, now, inputs, findings)
            for fault in inputs.faults:
                raw[self._watch.places[fault.place]] = float(inputs.values[fault.place])
            odd = next((each.off_pattern for each in findings if each.off_pattern), "")
            if odd and not self._off_pattern:
                text = f"drift flagged: {judge(Evidence(off_pattern=odd)).sentence}"
                events.append(Event(time, "drift", text))
            self._off_pattern = bool(odd)
        if live:
            moved = self._off_pattern and live.drift is Drift.STEADY
            self.drift = Drift.INPUTS if moved else live.drift

        reasons = tuple(map(judge, findings))
        if reasons != self._reasons:
            events += self._changes(time, live, reasons)
        worst = max(reasons, key=attrgetter("quality"))
        lows = tuple(value - half for value, half in zip(values, halves, strict=True))
        highs = tuple(value + half for value, half in zip(values, halves, strict=True))
        self.estimate = Estimate(
            time, values, lows, highs, worst.quality, worst.text, worst.code, reasons[: len(values)]
        )
        self.log.append([now, footing, worst.quality, *raw, *values, *halves])
        return self.estimate, events

    def learn(
        self, results: Sequence[LabResult], now: float, *, source: str = "", resent: bool = False
    ) -> tuple[list[Answer], list[Event]]:
        """Take results for the live model's targets. One `source` cannot crowd out another's, and
        one that may have `resent` a result cannot bring back a value that was corrected."""
        return self._intake.take(results, now, source, resent)

    @property
    def state(self) -> LearningState:
        return self._learner.state

    @property
    def live(self) -> Live | None:
        return self._learner.live

    @property
    def loss(self) -> Loss | None:
        return self._learner.loss

    @property
    def new_versions(self) -> list[Version]:
        """Those learned here, for the owner to save and clear."""
        return self._learner.new_versions

    def adapted_model(self) -> Model:
        """The live model's file, fitted to the estimates that the last scan would have given."""
        return self._learner.adapted_model(self._was_sound(), self.clock.last)

    def compare(self, version: Version) -> Comparison:
        """It changes nothing."""
        return compare(self._learner, version)

    def switch(self, state: LearningState) -> None:
        self._learner.switch(state)

    def proposed(self, now: float, who: str) -> Version | None:
        """The retrained model that waits for approval, as the next version."""
        trial, score = self.state.trial, self._learner.trial_score()
        if not (trial and trial.won and score):
            return None
        return retraining.promoted(self.state, score, now, who).live

    def forget(self, version: Version, since: float | None) -> int:
        """Go on with `version`, without the results sampled since a time by the present clock.
        Gives their number. With no time it is a fresh start, and no loss counts any more."""
        state, start = LearningState(version, self.state.last_number), -math.inf
        if since is not None:
            times = (record.at for record in self.history.records() if record.matched)
            start = min((at for at in times if self.clock.date(at) >= since), default=math.inf)
            state = replace(self.state, live=version, trial=None)
        return self._learner.forget(state, start, self._after_all())

    def memory(self) -> Memory:
        """All but the scans and results, which `log` and `history` give as they change."""
        for each in self._learner.targets:
            each.move_checkpoint()
        unfamiliar = {name: astuple(each) for name, each in self._unfamiliar.items()}
        recovery = {name: astuple(each) for name, each in self._recovery.items()}
        return Memory(
            checkpoints={each.name: each.checkpoint for each in self._learner.targets},
            standings=dict(self._learner.standings),
            loss=self._learner.loss,
            epochs=self.clock.epochs,
            watch={**self._watch.stored(), "unfamiliar": unfamiliar, "recovery": recovery},
        )

    def has_outgrown(self, standings: Mapping[str, Standing]) -> bool:
        """Whether going back to the state that these witnessed could show a wrong value as Good."""
        if not (live := self.live):
            return False
        for name, each in zip(live.version.model.target_names, live.targets, strict=True):
            witness = standings.get(name, Standing()).witness
            moved = departure(witness, each.predictor) if witness else 0.0
            if (
                each.disagrees
                or each.predictor.drifting
                or moved > each.predictor.half_interval / 2
            ):
                return True
        return False

    def _was_sound(self) -> bool:
        return not len(self.log.rows) or self.log.rows[-1, FOOTING] in SOUND_FOOTINGS

    def _after_all(self) -> float:
        return math.nextafter(max(self.clock.last, LONG_AGO), math.inf)

    def _follow(self, live: Live) -> None:
        if self._run and self._run.version is live.version:
            return
        first, before = not self._run, self.estimate
        self.log.set_targets(live.version.model.target_names)
        self._run = run = ModelRun(live.version, self.settings, self.log)
        self._watch.follow(live.version.model)
        names, known = live.version.model.target_names, self._unfamiliar
        self._unfamiliar = {name: known.get(name) or Unfamiliarity() for name in names}
        self._recovery = {name: self._recovery.get(name) or Recovery() for name in names}
        if first and self.clock.gap_is_unknown and live.version.model.remembers:
            run.unseen = 1.0
        # The models are compared on the last scan, so what the plant did since shows at once.
        seen = len(self.log.rows) and run.last_time == self.log.rows[-1, TIME]
        if before and before.quality is not Quality.BAD and run.features is not None and seen:
            new = [each.predictor.estimate(run.features, run.last_time) for each in live.targets]
            run.start_ramp((np.array(before.values) - np.concatenate(new)).tolist())

    def _estimate(
        self, live: Live, run: ModelRun, now: float, inputs: Inputs, findings: list[Evidence]
    ) -> tuple[Footing, tuple[float, ...], tuple[float, ...]]:
        """What the scan is worth to the learning, and each target's value and half interval. It
        adds to each one's evidence."""
        features, ramp = run.step(now, inputs.values), run.ramp()
        footing, rebuilt = _footing(live, inputs, findings, self._was_sound())
        if self._recovers(live, now, inputs, features, findings) and footing in SOUND_FOOTINGS:
            footing = Footing.UNFAMILIAR if footing is Footing.SOUND else Footing.REBUILT
        values, halves = [], []
        rows = zip(live.targets, findings, self._unfamiliar.values(), strict=True)
        for index, (target, evidence, unfamiliarity) in enumerate(rows):
            predictor, value, half = _by_the_lab(target, features, inputs, now, footing, evidence)
            off_pattern = unfamiliarity.update(inputs, predictor, evidence)
            half = math.hypot(half, _NORMAL_90 * rebuilt[index], off_pattern)
            evidence.history_filling = run.filling
            if ramp:
                offset, step = ramp[index]
                value += offset
                if abs(offset) > half:
                    evidence.new_model = (abs(offset) - half) / step * self.settings.period
                half = math.hypot(half, offset)
            low, high = target.plausible
            if not math.isfinite(value + half):
                evidence.no_number, value, half = True, math.nan, math.nan
            elif not low <= value <= high:
                name = live.version.model.targets[index].name
                limits = f"{low:.4g} to {high:.4g}"
                evidence.implausible = f"{name} is outside its plausible range of {limits}"
            values.append(value)
            halves.append(half)
        return footing, tuple(values), tuple(halves)

    def _recovers(
        self, live: Live, now: float, inputs: Inputs, features: Floats, findings: list[Evidence]
    ) -> bool:
        """Whether the features still hold a fault that matters. It adds to each one's evidence."""
        tainted = False
        rows = zip(live.targets, findings, self._recovery.values(), strict=True)
        for target, evidence, recovery in rows:
            before = target.bookmark or target.predictor
            evidence.input_recovering = recovery.flickers(inputs, evidence, before)
            if recovery.remembers_fault(now, self.settings.speed, inputs, features, before):
                evidence.input_recovering, tainted = recovery.name, True
        return tainted

    def _changes(self, time: float, live: Live | None, reasons: tuple[Reason, ...]) -> list[Event]:
        """One event for each change of cause. It names the target unless it holds for all."""
        before, self._reasons = self._reasons, reasons
        names = live.version.model.target_names if live else [""]
        changed = [
            (name, new)
            for index, (name, new) in enumerate(zip(names, reasons, strict=True))
            if len(before) != len(reasons) or before[index].sentence != new.sentence
        ]
        if len(changed) == len(reasons) and len(set(reasons)) == 1:
            return [Event(time, "quality", f"{reasons[0].quality.word}: {reasons[0].text}")]
        return [Event(time, "quality", f"{n} is {r.quality.word}: {r.text}") for n, r in changed]


def _footing(
    live: Live, inputs: Inputs, findings: list[Evidence], was_sound: bool
) -> tuple[Footing, list[float]]:
    """The worst of the targets'; and for each, the deviation that rebuilt inputs add."""
    footings, rebuilt = {Footing.FROZEN} if findings[0].all_frozen else set(), []
    for target, evidence in zip(live.targets, findings, strict=True):
        # What was learned provisionally makes a fault neither familiar nor negligible.
        before = target.bookmark or target.predictor
        footing, deviation = weigh_faults(inputs, before, evidence)
        footings.add(footing)
        rebuilt.append(deviation)
        if is_unfamiliar(inputs, before, gone_back=was_sound and target.goes_back):
            footings.add(Footing.UNFAMILIAR)
    footing = next((each for each in _WORST_FIRST if each in footings), Footing.SOUND)
    if inputs.deviations.any() and footing is not Footing.FROZEN:
        footing = Footing.SOUND_ENOUGH if footing is Footing.SOUND else Footing.REBUILT
    return footing, rebuilt


def _by_the_lab(
    target: LiveTarget,
    features: Floats,
    inputs: Inputs,
    now: float,
    footing: Footing,
    evidence: Evidence,
) -> tuple[Predictor, float, float]:
    """The state that counts, its value and its half interval. Where two states are possible, the
    interval takes in both."""
    predictor, gap, row = target.predictor, target.gap, inputs.values[None]
    value, half = map(float, np.ravel(predictor.with_interval(features, row, now)))
    evidence.setup_changed = gap > predictor.half_interval
    if target.bookmark and footing in SOUND_FOOTINGS:
        old, old_half = map(float, np.ravel(target.bookmark.with_interval(features, row, now)))
        apart = abs(value - old)
        evidence.input_recovered, gap = apart > old_half, max(gap, apart)
        if target.goes_back:
            predictor, value, half = target.bookmark, old, old_half
    unseen = _NORMAL_90 * target.silence.deviation(now)
    drifted = unseen > _SILENCE_LIMIT * predictor.half_interval
    evidence.lab_silent = drifted and target.silence.is_overdue(now)
    evidence.learning_lost, evidence.drifting = target.lost, predictor.drifting
    evidence.lab_disagrees, evidence.lab_repeats = target.disagrees, target.repeats
    return predictor, value, math.hypot(half, unseen, gap if gap < math.inf else 0.0)
