"""An adaptive model behind the checks on what it may learn.

Each result is judged against the estimate as the results sampled before it left it. So neither the
order in which results arrive nor a restart changes a verdict.
"""

import math
from collections import deque
from typing import ClassVar, NamedTuple

from lgcn_runtime.learning import outliers
from lgcn_runtime.learning.adaptive_model import AGREES, AdaptiveModel
from lgcn_runtime.learning.checkpoint import Items, restore, state_of
from lgcn_runtime.learning.kalman import Learning
from lgcn_runtime.learning.lab_history import KEPT
from lgcn_runtime.learning.results import Aside, Footing, Sample
from lgcn_runtime.network.model import Model

DISAGREEMENT = 2  # suspect results in a row: either they or the estimate are wrong

Verdicts = dict[int, Aside]  # by the number of a result


class _Judged(NamedTuple):
    aside: int
    sample: list[object]  # empty once it is believed


class ScreenedModel:
    """What is learned while an input may be faulty goes behind a bookmark: the state from before.

    The first result on sound inputs then shows which of the two is right.
    """

    STATE: ClassVar[Items] = {
        **dict.fromkeys(("adaptive", "_bookmarked", "_provisional", "_repeating", "_suspects")),
        "_recent": _Judged,
    }

    def __init__(
        self, model: Model, target: int, mode: Learning, valid: tuple[float, float] | None
    ) -> None:
        self.adaptive = AdaptiveModel(model, target, mode)
        self._mode, self._valid, self._variable = mode, valid, model.targets[target]
        self._recent: deque[_Judged] = deque(maxlen=outliers.LOOK_BACK)
        self._suspects = 0  # in a row
        self._bookmarked: dict[str, object] | None = None
        self._provisional: deque[int] = deque(maxlen=KEPT)
        self._repeating: list[tuple[str, float]] = []  # each stuck source, and since when

    @property
    def disagrees(self) -> bool:
        return self._suspects >= DISAGREEMENT

    @property
    def repeats(self) -> bool:
        """A source is stuck, and no other has confirmed the estimate since."""
        return any(self.adaptive.confirmed_at < since for _, since in self._repeating)

    @property
    def provisional(self) -> bool:
        return self._bookmarked is not None

    def bookmark(self) -> AdaptiveModel | None:
        if self._bookmarked is None:
            return None
        before = AdaptiveModel(self.adaptive.model, self.adaptive.target, self._mode)
        restore(before, self._bookmarked)
        return before

    def pass_over(self, sample: Sample) -> None:
        """A result that only repeats its source's last value."""
        if all(source != sample.source for source, _ in self._repeating):
            self._repeating.append((sample.source, sample.time))

    def take(self, sample: Sample) -> Verdicts:
        """The verdict on this result, and on any earlier one that it changes."""
        self._repeating = [each for each in self._repeating if each[0] != sample.source]
        sound = sample.footing == Footing.SOUND
        verdicts = self._settle(sample) if sound else {}
        adaptive = self.adaptive
        estimate = adaptive.estimate(sample)
        agrees = abs(sample.value - estimate) < AGREES * adaptive.spread
        if self._valid and not self._valid[0] <= sample.value <= self._valid[1]:
            self._suspects += not agrees
            return verdicts | {sample.number: Aside.OUT_OF_RANGE}
        if sample.footing == Footing.SUSPECT or not (sound or agrees):
            self._bookmarked = self._bookmarked or state_of(adaptive)
        if self._bookmarked and not sound:
            self._provisional.append(sample.number)

        aside = outliers.suspicion(sample.value, estimate, adaptive.spread, self._variable)
        self._recent.append(_Judged(aside, list(sample) if aside else []))
        believed = self._borne_out() if aside else [sample]
        self._suspects = 0 if believed else self._suspects + 1
        for each in believed:
            adaptive.take(each)
        return verdicts | {sample.number: aside} | {each.number: Aside.NO for each in believed}

    def _borne_out(self) -> list[Sample]:
        samples = [Sample._make(each.sample) if each.aside else None for each in self._recent]
        opinions = [
            outliers.Opinion(one.value, one.value - self.adaptive.estimate(one), Aside(aside))
            if one
            else outliers.Opinion(math.nan, 0.0, Aside.NO)
            for one, (aside, _) in zip(samples, self._recent, strict=True)
        ]
        chosen = outliers.borne_out(opinions, self._variable)
        for index in chosen:
            self._recent[index] = _Judged(Aside.NO, [])
        return [sample for index in chosen if (sample := samples[index])]

    def _settle(self, sample: Sample) -> Verdicts:
        """Go back to the bookmark or drop it, if this result tells which."""
        if not (before := self.bookmark()):
            return {}
        old, new = (abs(sample.value - each.estimate(sample)) for each in (before, self.adaptive))
        verdicts = {}
        if old < AGREES * before.spread:
            self.adaptive = before
            self._recent.clear()
            verdicts = dict.fromkeys(self._provisional, Aside.INPUT_FAULT)
        elif not new < min(old, AGREES * self.adaptive.spread):
            return {}
        self._bookmarked = None
        self._provisional.clear()
        return verdicts
