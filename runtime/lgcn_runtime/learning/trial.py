"""The rules by which a challenger goes live, and is withdrawn again."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from lgcn_runtime.learning.adaptive_model import AdaptiveModel, rms

_TRIAL_FEWEST, TRIAL_MOST = 10, 48  # results
_CLEARLY = 0.85  # the ratio of errors that counts as a clear win
_CONFIDENT = 2.0  # Student's t; it is looked at after every result, so it is laxer than it seems


class Verdict(Enum):
    WAIT = auto()
    SWAP = auto()  # the rival goes live
    END = auto()  # the live model stays


@dataclass(frozen=True)
class Score:
    """Two models' errors on the same results, each made before the model learned from it."""

    results: int
    live: float
    rival: float
    confidence: float  # Student's t of the paired squared errors; positive where the rival leads

    def __str__(self) -> str:
        return f"RMSE {self.rival:.3g} against {self.live:.3g} on {self.results} lab results"


def score(
    live: AdaptiveModel, rival: AdaptiveModel, after: float, last: int | None = None
) -> Score:
    """Over the results sampled after a time, or the `last` so many of them."""
    known = {each.number: each.error for each in live.errors}
    pairs = [
        (known[e.number], e.error) for e in rival.errors if e.time > after and e.number in known
    ]
    ours, theirs = np.array(pairs[-(last or len(pairs)) :]).reshape(-1, 2).T
    gains = ours**2 - theirs**2
    scatter = float(gains.std(ddof=1)) / math.sqrt(len(gains)) if len(gains) > 1 else 0.0
    confidence = float(gains.mean()) / max(scatter, 1e-300) if len(gains) > 1 else 0.0
    return Score(len(gains), rms(ours), rms(theirs), confidence)


def judge_rival(score: Score) -> Verdict:
    """For a challenger, and for the model that it replaced, which runs on unseen for a while."""
    if score.results < _TRIAL_FEWEST:
        return Verdict.WAIT
    if score.rival < score.live * _CLEARLY and score.confidence > _CONFIDENT:
        return Verdict.SWAP
    hopeless = score.results >= TRIAL_MOST or score.confidence < -_CONFIDENT / 2
    return Verdict.END if hopeless else Verdict.WAIT
