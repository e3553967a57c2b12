"""When a challenger is grown, and what becomes of it and of the model that it replaced."""

from dataclasses import replace

from lgcn_runtime.base.records import Event
from lgcn_runtime.learning.adaptive_model import AdaptiveModel
from lgcn_runtime.learning.challenger import grow_challenger, results_to_grow_on
from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.target_learning import TargetLearning
from lgcn_runtime.learning.trial import TRIAL_MOST, Score, Verdict, judge_rival, score
from lgcn_runtime.learning.versions import WIRING_KEY, LearningState, Trial, Version, wiring_text
from lgcn_runtime.network.draws import PythonDraws
from lgcn_runtime.network.modelfile import encode_model
from lgcn_runtime.network.subset import with_inputs_of

Step = tuple[LearningState, list[Event]]  # the state to go on from, and what to say of it


def challenge(
    state: LearningState, history: LabHistory, live: TargetLearning, max_nodes: int, now: float
) -> Step:
    assert state.live
    adaptive = live.adaptive
    if not (numbers := results_to_grow_on(adaptive, state.attempted_at)):
        return state, []
    window = [record for record in live.believed(live.model) if record.number in numbers]
    rng = PythonDraws(f"{state.live.number} {state.attempts + 1}")
    grown = grow_challenger(history, adaptive, window, max_nodes, rng)
    tried = replace(state, attempts=state.attempts + 1, attempted_at=adaptive.latest)
    if grown is None:
        return tried, []
    model, note = grown
    provenance = {**model.provenance, "learned_from": state.live.trained_checksum}
    provenance[WIRING_KEY] = wiring_text(model, history.channels)
    data = encode_model(with_inputs_of(state.live.whole, replace(model, provenance=provenance)))
    trial = Trial(Version(0, data, origin="learned", note=note), live.target, adaptive.latest)
    text = "retraining: a retrained model is on trial beside the live one"
    return replace(tried, trial=trial), [Event(now, "drift", text)]


def trial_score(trial: Trial, live: AdaptiveModel, rival: AdaptiveModel) -> Score:
    """A challenger that waits for approval is judged on the latest results."""
    return score(live, rival, trial.after, TRIAL_MOST if trial.won else None)


def judge(
    state: LearningState, live: AdaptiveModel, rival: AdaptiveModel, approval: bool, now: float
) -> Step:
    trial = state.trial
    assert state.live
    assert trial
    result = trial_score(trial, live, rival)
    if trial.won and approval:
        verdict = Verdict.WAIT if result.rival < result.live else Verdict.END
    else:
        verdict = Verdict.END if approval and trial.rival.number else judge_rival(result)

    if verdict is Verdict.WAIT:
        return state, []
    if verdict is Verdict.END:
        said = [Event(now, "drift", f"the retrained model was dropped: {result}")]
        return replace(state, trial=None), [] if trial.rival.number else said
    if trial.rival.number:
        text = f"version {state.live.number} withdrawn, {trial.rival.number} is live again"
        back = replace(state, live=trial.rival, trial=None, attempts=1, attempted_at=live.latest)
        return back, [Event(now, "model", f"{text}: {result}")]
    if approval:
        text = f"a retrained model waits for approval: {result}"
        return replace(state, trial=replace(trial, won=True)), [Event(now, "drift", text)]
    new = promoted(state, result, now, "device")
    text = f"version {new.last_number} learned and live: {result}"
    probation = Trial(state.live, trial.target, live.latest)
    return replace(new, trial=probation), [Event(now, "model", text)]


def promoted(state: LearningState, result: Score, now: float, who: str) -> LearningState:
    """With the challenger live, as the next version."""
    assert state.live
    assert state.trial
    number, rival = state.last_number + 1, state.trial.rival
    note = f"{rival.note}; {result}"
    version = replace(rival, number=number, time=now, who=who, note=note, parent=state.live.number)
    return replace(state, live=version, last_number=number, trial=None, attempts=0)
