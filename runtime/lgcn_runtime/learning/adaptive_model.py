"""One model's run through one target's believed results: scored on each, then adapted to it.

Its state depends on nothing but the model and those results, in their order.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from lgcn_runtime.learning import kalman
from lgcn_runtime.learning.checkpoint import Items
from lgcn_runtime.learning.drift import ErrorWatch
from lgcn_runtime.learning.kalman import FilterBank, Learning
from lgcn_runtime.learning.results import Sample
from lgcn_runtime.learning.silence import DriftRate, Silence
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

COVERAGE = 0.9
CLIP = 4.0  # deviations; a single error counts as no more than this
STEP = 4.0  # two errors in a row this many deviations to one side are a step in the process
AGREES, CONFIRMATIONS = 3.0, 3  # so many results in a row within so many deviations confirm
SCORED = 512  # errors that are remembered, for trials and retraining
_SPREAD_MEMORY = 25  # results
_RATIO_MEMORY = 200  # results behind the interval's quantile
_LARGEST_RATIO = 10.0  # of an error to the spread, so that a step leaves no absurd interval
_IN_THE_LAB = 24  # results that may be under way at once and still be allowed for
_RECENT = 20  # results behind the recent error
# Until there are results, the interval takes errors to be normal.
_SIZES = [step / 100 for step in range(300)]
_NORMAL_RATIOS: list[float] = np.interp(
    np.arange(0.5, 20) / 20, [math.erf(size / 2**0.5) for size in _SIZES], _SIZES
).tolist()


def learned_keys(target: int) -> tuple[str, str]:
    """A model grown here has two provenance entries for a target: the first sample time that it
    was fitted to, and the prior variance of its weights."""
    return f"learned_since_{target}", f"learned_doubt_{target}"


def learned_since(model: Model, target: int) -> float:
    since = model.provenance.get(learned_keys(target)[0])
    return since if isinstance(since, float) else -math.inf


class Scored(NamedTuple):
    """The error on a result, made before learning from it."""

    number: int
    time: float
    error: float
    clamped: bool


class _Moment(NamedTuple):
    """The weights as they were until a result arrived."""

    ended: float
    beta: Floats
    spread: float


@dataclass(frozen=True)
class Predictor:
    """One target's estimate as the last result left it. It never changes, so scans can share it."""

    model: Model  # with this target's adapted β alone
    half_interval: float  # while results come as usual
    silence: Silence
    drifting: bool
    confirmed_at: float  # the lab has confirmed the estimates since this time

    def estimate(self, features: Floats, time: float) -> Floats:
        """(n, f) -> (n,)."""
        return self.model.outputs(features)[:, 0]


class AdaptiveModel:
    STATE: ClassVar[Items] = {
        **dict.fromkeys(("bank", "watch", "rate", "beta", "spread", "confirmed_at", "latest")),
        **dict.fromkeys(("_ratios", "_missed", "_count", "_last_ratio", "_agreeing")),
        "errors": Scored,
        "_past": _Moment,
    }

    def __init__(self, model: Model, target: int, mode: Learning) -> None:
        variable = model.targets[target]
        span = variable.high - variable.low or 1.0
        self.model, self.target = model, target
        self.noise = max(float(model.held_out_rmse[target]), 1e-4 * span)
        given = model.provenance.get(learned_keys(target)[1])
        doubt = kalman.bounded_doubt(given if isinstance(given, float) else 0.0)
        self.bank = FilterBank(model, target, mode, self.noise, doubt)
        self.watch = ErrorWatch(self.noise, gets_used_to_drift=mode is not Learning.OFF)
        self.rate = DriftRate()
        self.beta = self.bank.beta
        self.spread = self.noise  # the size of recent errors, as a standard deviation
        self.errors: deque[Scored] = deque(maxlen=SCORED)
        self.confirmed_at = self.latest = -math.inf
        self._unadapted = model.beta[:, target]
        self._ratios = deque(_NORMAL_RATIOS, maxlen=_RATIO_MEMORY)
        self._missed: deque[float] = deque(maxlen=_RECENT)
        self._past: deque[_Moment] = deque(maxlen=_IN_THE_LAB)
        self._count = kalman.PRIOR_RESULTS
        self._last_ratio = 0.0
        self._agreeing: deque[float] = deque(maxlen=CONFIRMATIONS)  # the latest sample times

    def estimate(self, sample: Sample) -> float:
        return float(self.model.basis(sample.features[None])[0] @ self.beta)

    def predictor(self) -> Predictor:
        ratios = sorted(self._ratios)
        ratio = ratios[min(math.ceil(COVERAGE * (len(ratios) + 1)), len(ratios)) - 1]
        return Predictor(
            replace(self.model, beta=self.beta[:, None]),
            self.spread * ratio,
            self.rate.silence(min(self.noise, self.spread)),
            self.watch.drifting,
            self.confirmed_at,
        )

    def recent_error(self) -> float:
        return rms(list(self._missed))

    def take(self, sample: Sample) -> None:
        """Samples come in order of time, but for a suspect one that a later one has borne out."""
        time, value = sample.time, sample.value
        basis = self.model.basis(sample.features[None])[0]
        error = value - float(basis @ self.beta)
        unadapted = value - float(basis @ self._unadapted)
        ratio = error / self.spread
        agreed = min(abs(ratio), abs(self._last_ratio)) if ratio * self._last_ratio > 0 else 0.0
        limit = CLIP * self.spread

        # What was published at the sample time lacked the results that were still in the lab.
        self._past.append(_Moment(sample.arrived, self.beta, self.spread))
        published = next((moment for moment in self._past if moment.ended > time), self._past[-1])
        missed = value - float(basis @ published.beta)
        self._ratios.append(min(abs(missed) / published.spread, _LARGEST_RATIO))
        self._missed.append(missed)

        alarm = self.watch.update(unadapted, error)
        if agreed > STEP and not alarm:
            self.watch.raise_alarm(unadapted)
        if alarm or agreed > STEP:
            # A step goes straight into the bias, or the filters would bend their slopes to it.
            self.bank.shift(math.copysign(agreed * self.spread, error) if agreed > STEP else 0.0)
        self.bank.update(basis, value, limit)
        self.beta = self.bank.beta
        self.rate.update(time, sample.arrived, unadapted)

        clamped = bool((self.model.clamp(sample.inputs) != sample.inputs).any())
        self.errors.append(Scored(sample.number, time, error, clamped))
        self.latest = max(self.latest, time)
        self._confirm(time, abs(ratio) < AGREES)
        self._last_ratio = ratio
        self._count = min(self._count + 1, _SPREAD_MEMORY)
        variance = self.spread**2 + (min(abs(error), limit) ** 2 - self.spread**2) / self._count
        self.spread = max(math.sqrt(variance), 0.05 * self.noise)

    def _confirm(self, time: float, agrees: bool) -> None:
        self._agreeing.append(time)
        if not agrees:
            self._agreeing.clear()
        if len(self._agreeing) == CONFIRMATIONS:
            self.confirmed_at = self._agreeing[0]


def rms(errors: list[float] | Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors)))) if len(errors) else math.nan
