"""One model's run through one target's believed results: scored on each, then adapted to it.

Its state depends on nothing but the model and those results, in their order.
"""

import copy
import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist, median
from typing import ClassVar, NamedTuple

import numpy as np

from lgcn_runtime.learning.checkpoint import Items
from lgcn_runtime.learning.familiar import Familiar, Pattern
from lgcn_runtime.learning.kernel import Kernel, Learning
from lgcn_runtime.learning.posterior import Posterior
from lgcn_runtime.learning.predictor import RECENT, Predictor, Present
from lgcn_runtime.learning.results import Sample
from lgcn_runtime.learning.silence import DriftRate
from lgcn_runtime.learning.training_data import target_ranges
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model

COVERAGE = 0.9
WINDOW = 128  # results that the estimate rests on
SCORED = 512  # errors that are remembered, for the interval, trials and retraining
CHANGED = 5.5  # standard errors of a step in the errors, at which the process has changed
AGREES, CONFIRMATIONS = 3.0, 3  # so many results in a row within so many deviations confirm
_CLIP = 4.0  # deviations; for the volatility, a single error counts as no more
_CALMEST = 0.25  # the least volatility, for a lab that repeats the estimate exactly
# After a step another is expected, this share as large. That fades as fast, or as results agree.
_UNREST = 0.5
# Until there are results, the interval takes errors to be normal.
_NORMAL_RATIOS = [NormalDist().inv_cdf(0.5 + (n + 0.5) / (2 * RECENT)) for n in range(RECENT)]


def learned_key(target: int) -> str:
    """The provenance entry of a model grown here: the first sample time that it was fitted to."""
    return f"learned_since_{target}"


def learned_since(model: Model, target: int) -> float:
    since = model.provenance.get(learned_key(target))
    return since if isinstance(since, float) else -math.inf


class Scored(NamedTuple):
    """The errors on a result, made before learning from it."""

    number: int
    time: float
    error: float
    unadapted: float  # the network's alone


class Forecast(NamedTuple):
    """What was to be expected of a result."""

    estimate: float
    deviation: float
    unadapted: float  # the network's estimate alone

    def agrees(self, value: float) -> bool:
        return abs(value - self.estimate) < AGREES * self.deviation

    def cost(self, value: float) -> float:
        """The negative log likelihood, but for a constant."""
        return ((value - self.estimate) / self.deviation) ** 2 / 2 + math.log(self.deviation)


class _Recent(NamedTuple):
    time: float
    arrived: float
    volatility: float  # as it was before
    missed: float  # by what was published at its sample time


class _Projection(NamedTuple):
    sample: Sample
    point: Floats
    output: float
    v: Floats
    own: float


class AdaptiveModel:
    """estimate = network + the posterior mean of its error
    deviation = volatility × the posterior deviation
    half interval = deviation × the 90% quantile of past |error|/deviation

    The volatility is the RMS of the recent results' surprises. The one rule for "the process
    changed" is a step in the errors of `CHANGED` standard errors, beyond the wandering that the
    posterior has learned to expect. Once two results show it, it is taken into the estimate.
    """

    STATE: ClassVar[Items] = {
        **dict.fromkeys(("rate", "drifting", "confirmed_at", "latest", "count", "ranges")),
        **dict.fromkeys(("_window", "_volatility", "_unrest", "_untuned", "_ratios", "_agreeing")),
        "errors": Scored,
        "_recent": _Recent,
    }

    def __init__(self, model: Model, target: int, mode: Learning) -> None:
        self.model, self.target = model, target
        self.kernel = kernel = Kernel(model, target, mode)
        self.noise = kernel.unit
        self.inputs = np.empty((0, len(model.inputs)))  # of the window's results
        points, _ = kernel.points(np.empty((0, len(model.scale))), self.inputs)
        self.posterior = Posterior.of(kernel, kernel.prior, points, np.empty(0))
        self.ranges = target_ranges(model, target)  # what training and the results have covered
        self.rate = DriftRate()
        self.errors: deque[Scored] = deque(maxlen=SCORED)
        self.drifting = False  # the process changed, and no result has agreed since
        self.confirmed_at = self.latest = -math.inf
        self.count = self._untuned = 0
        self.adapts = mode is not Learning.OFF
        self._volatility, self._unrest = 1.0, 0.0
        self._ratios = deque(_NORMAL_RATIOS, maxlen=2 * WINDOW)
        self._recent: deque[_Recent] = deque(maxlen=RECENT)
        self._agreeing: deque[float] = deque(maxlen=CONFIRMATIONS)  # the latest sample times
        self._projection: _Projection | None = None

    def copy(self) -> "AdaptiveModel":
        """Arrays are never changed in place, so the two share them."""
        twin = copy.copy(self)
        vars(twin).update({k: v.copy() for k, v in vars(self).items() if isinstance(v, deque)})
        twin.rate = copy.deepcopy(self.rate)
        return twin

    @property
    def spread(self) -> float:
        """The usual deviation of a result from its forecast."""
        sharpness = self.posterior.inverse.diagonal()[-RECENT:].tolist()
        return self.noise * self._volatility / float(median(sharpness or [1.0]))

    def forecast(self, sample: Sample) -> Forecast:
        _, _, output, v, own = self._projected(sample)
        deviation = self.noise * self._volatility * math.sqrt(abs(own - v.dot(v)))
        estimate = output + self.noise * float(v.dot(self.posterior.surprises))
        return Forecast(estimate, deviation, output)

    def has_seen(self, unadapted: float) -> bool:
        """Whether the network alone has erred by as much, either way, within the window."""
        errors = self.posterior.errors
        return bool(len(errors) and errors.min() <= unadapted / self.noise <= errors.max())

    def predictor(self) -> Predictor:
        ratios, posterior, spread = sorted(self._ratios), self.posterior, self.spread
        ratio = ratios[math.ceil(COVERAGE * len(ratios)) - 1]
        gains = np.hypot(self.kernel.gains, posterior.learned_gains())
        low, high = self.ranges
        return Predictor(
            present=self._present(),
            half_width=self.noise * self._volatility * ratio,
            spread=spread,
            half_interval=spread * ratio,
            familiar=Familiar(low, high, gains, Pattern.of(self.model, self.inputs)),
            silence=self.rate.silence(min(self.noise, spread)),
            drifting=self.drifting,
            confirmed_at=self.confirmed_at,
        )

    def recent_error(self) -> float:
        return rms([each.missed for each in self._recent])

    def take(self, sample: Sample) -> None:
        """Samples come in order of time, but for a suspect one that a later one has borne out."""
        forecast, (_, point, output, v, own) = self.forecast(sample), self._projected(sample)
        error, unadapted = sample.value - forecast.estimate, sample.value - output
        self._score_published(sample, unadapted / self.noise, v, own)
        # With learning off the offset stays in the errors, so the noise shows in their changes.
        last = self.errors[-1].error if self.errors else 0.0
        surprise = (error if self.adapts else (error - last) / 2**0.5) / forecast.deviation
        self.errors.append(Scored(sample.number, sample.time, error, unadapted))
        self.rate.update(sample.time, sample.arrived, unadapted)
        self._confirm(sample.time, forecast.agrees(sample.value))

        inputs = self.kernel.limited(sample.inputs)
        self._unrest = min(_UNREST * self._unrest, (error / self.noise) ** 2)
        share = 1 / min(self.count + 1 + RECENT // 3, RECENT)
        self._volatility *= math.sqrt(1 + share * (min(abs(surprise), _CLIP) ** 2 - 1))
        self._volatility = max(self._volatility, _CALMEST)
        self._adapt(self.posterior.added(point, unadapted / self.noise, v, own))
        self.inputs = np.vstack([self.inputs, inputs])[-len(self.posterior.errors) :]
        if self.adapts or forecast.agrees(sample.value):
            low, high = self.ranges
            self.ranges = np.array([np.minimum(low, inputs), np.maximum(high, inputs)])
        self.latest, self._projection = max(self.latest, sample.time), None

    def _adapt(self, posterior: Posterior) -> None:
        after, size, score = posterior.likeliest_step(RECENT)
        # A calm spell may be chance, and the step itself has raised the volatility since.
        changed = score > CHANGED * max(self._recent[-after].volatility, 1.0)
        over = bool(self._agreeing) if self.adapts else score < AGREES * self._volatility
        self.drifting = changed or (self.drifting and not over)
        self.count, self._untuned = self.count + 1, self._untuned + 1
        # Tuning comes sooner while results are few, or while they surprise.
        due = min(RECENT / max(self._volatility, 1.0) ** 4, self.count // 8)
        if not self.adapts:
            kept = posterior.points[-RECENT:], posterior.errors[-RECENT:]
            posterior = Posterior.of(self.kernel, posterior.variances, *kept)
        elif changed and after > 1:  # one result may be a spike; the next will tell
            # The step explains these surprises, so they say nothing about the errors to come.
            self._volatility = self._recent[-after].volatility
            self._ratios = deque([*self._ratios][:-2], self._ratios.maxlen)
            size /= max(self._volatility, 1.0)
            self._unrest = (_UNREST * size) ** 2
            posterior, self._untuned = posterior.stepped(after, size).tuned(WINDOW), 0
        elif self._untuned >= due and not changed:
            posterior, self._untuned = posterior.tuned(WINDOW), 0
        self.posterior = posterior

    def _score_published(self, sample: Sample, error: float, v: Floats, own: float) -> None:
        """What was published at the sample time lacked the results that were still in the lab."""
        waiting = [each for each in self._recent if each.arrived > sample.time]
        known = v[: len(v) - len(waiting)]
        missed = error - float(known.dot(self.posterior.surprises[: len(known)]))
        volatility = waiting[0].volatility if waiting else self._volatility
        self._ratios.append(abs(missed) / (volatility * math.sqrt(abs(own - known.dot(known)))))
        self._recent.append(
            _Recent(sample.time, sample.arrived, self._volatility, missed * self.noise)
        )

    def _confirm(self, time: float, agrees: bool) -> None:
        self._agreeing.append(time)
        if not agrees:
            self._agreeing.clear()
        if len(self._agreeing) == CONFIRMATIONS:
            self.confirmed_at = self._agreeing[0]

    def _present(self) -> Present:
        gaps = [b.time - a.time for a, b in pairwise(self._recent) if b.time > a.time]
        return Present(self.posterior, self.latest, median(gaps or [0.0]), self._unrest)

    def _projected(self, sample: Sample) -> _Projection:
        """Kept, since a result is first judged and then learned."""
        if not self._projection or self._projection.sample is not sample:
            rows = sample.features[None], sample.inputs[None]
            points, outputs = self._present().points(*rows, sample.time)
            v, own = self.posterior.project(points)
            self._projection = _Projection(
                sample, points[0], float(outputs[0]), v[0], float(own[0])
            )
        return self._projection

    @property
    def _window(self) -> tuple[Floats, ...]:
        """What a checkpoint needs of the posterior."""
        posterior = self.posterior
        features, places = self.kernel.features(posterior.points), posterior.points[:, :2]
        return posterior.variances, posterior.errors, places, features, self.inputs

    @_window.setter
    def _window(self, window: Sequence[Floats]) -> None:
        variances, errors, places, features, self.inputs = window
        points, _ = self.kernel.points(features, self.inputs)
        points[:, :2] = places
        self.posterior, self._projection = (
            Posterior.of(self.kernel, variances, points, errors),
            None,
        )


def rms(errors: Sequence[float] | Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors)))) if len(errors) else math.nan
