"""An adaptive model behind the checks on what it may learn.

Each result is judged against the estimate as the results sampled before it left it. So neither the
order in which results arrive nor a restart changes a verdict.
"""

import math
from collections import deque
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from lgcn_runtime.base.records import Variable
from lgcn_runtime.learning import outliers
from lgcn_runtime.learning.adaptive_model import AGREES, AdaptiveModel
from lgcn_runtime.learning.checkpoint import Items, restore, state_of
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.lab_history import KEPT
from lgcn_runtime.learning.results import SOUND_FOOTINGS, Aside, Footing, Sample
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
        "_extremes": None,
        "_recent": _Judged,
    }

    def __init__(
        self, model: Model, target: int, mode: Learning, valid: tuple[float, float] | None
    ) -> None:
        self.adaptive = AdaptiveModel(model, target, mode)
        self._valid, self._variable = valid, model.targets[target]
        self._recent: deque[_Judged] = deque(maxlen=outliers.LOOK_BACK)
        self._extremes = self._variable.low, self._variable.high  # of training and believed results
        self._suspects = 0  # in a row
        self.bookmark: AdaptiveModel | None = None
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
    def doubts_itself(self) -> bool:
        """Whether the bookmark is the likelier state for sound inputs. A single result from
        unfamiliar inputs is mostly a real upset, and the best news that there is of it."""
        return len(self._provisional) > 1

    @property
    def plausible(self) -> tuple[float, float]:
        """The range in which the estimate can be Good."""
        span, (low, high) = self._variable.high - self._variable.low, self._extremes
        return self._valid or (low - span, high + span)

    def pass_over(self, sample: Sample) -> None:
        """A result that only repeats its source's last value."""
        if all(source != sample.source for source, _ in self._repeating):
            self._repeating.append((sample.source, sample.time))

    def take(self, sample: Sample) -> Verdicts:
        """The verdict on this result, and on any earlier one that it changes."""
        self._repeating = [each for each in self._repeating if each[0] != sample.source]
        sound = sample.footing in SOUND_FOOTINGS
        verdicts = self._settle(sample) if sound else {}
        adaptive = self.adaptive
        forecast = adaptive.forecast(sample)
        if self._valid and not self._valid[0] <= sample.value <= self._valid[1]:
            self._suspects += not forecast.agrees(sample.value)
            return verdicts | {sample.number: Aside.OUT_OF_RANGE}
        if not sound:
            as_usual = abs(sample.value - forecast.estimate) < AGREES * adaptive.spread
            if sample.footing in (Footing.SUSPECT, Footing.REBUILT) or not as_usual:
                self.bookmark = self.bookmark or adaptive.copy()
            if self.bookmark:
                self._provisional.append(sample.number)

        seen = adaptive.has_seen(sample.value - forecast.unadapted)
        aside = outliers.suspicion(sample.value, forecast, seen, self._variable)
        self._recent.append(_Judged(aside, list(sample) if aside else []))
        believed = self._borne_out() if aside else [sample]
        self._suspects = 0 if believed else self._suspects + 1
        changed = False
        for each in believed:
            adaptive.take(each)
            self._cover(each.value)
            changed |= adaptive.drifting
        adaptive.drifting |= changed  # results that only bear each other out confirm nothing
        return verdicts | {sample.number: aside} | {each.number: Aside.NO for each in believed}

    def _covered(self) -> Variable:
        return replace(self._variable, low=self._extremes[0], high=self._extremes[1])

    def _cover(self, value: float) -> None:
        """A target may move far, step by step. A lab that jumps to another unit covers nothing."""
        (low, high), (least, most) = self._extremes, outliers.plausible_range(self._covered())
        if least <= value <= most:
            self._extremes = min(low, value), max(high, value)

    def _borne_out(self) -> list[Sample]:
        samples = [Sample._make(each.sample) if each.aside else None for each in self._recent]
        opinions = [
            outliers.Opinion(
                one.value, one.value - self.adaptive.forecast(one).estimate, Aside(aside)
            )
            if one
            else outliers.Opinion(math.nan, 0.0, Aside.NO)
            for one, (aside, _) in zip(samples, self._recent, strict=True)
        ]
        chosen = outliers.borne_out(opinions, self._covered(), bounded=bool(self._valid))
        for index in chosen:
            self._recent[index] = _Judged(Aside.NO, [])
        return [sample for index in chosen if (sample := samples[index])]

    def _settle(self, sample: Sample) -> Verdicts:
        """Go back to the bookmark or drop it, if this result tells which. What is false shows on
        sound inputs as a shift or as scatter; if neither shows, what was learned is kept."""
        if not (before := self.bookmark):
            return {}
        old, new = (each.forecast(sample) for each in (before, self.adaptive))
        scattered, value = new.deviation > AGREES * old.deviation, sample.value
        keeps = new.agrees(value) and new.cost(value) < old.cost(value) + 1 and not scattered
        if not (keeps or scattered or old.agrees(value) or self._suspects):
            return {}  # it may be a typing slip
        verdicts = {}
        if not keeps:
            self.adaptive, self._suspects = before, int(not old.agrees(value))
            self._recent.clear()
            verdicts = dict.fromkeys(self._provisional, Aside.INPUT_FAULT)
        self.bookmark = None
        self._provisional.clear()
        return verdicts

    @property
    def _bookmarked(self) -> dict[str, Any] | None:
        return state_of(self.bookmark) if self.bookmark else None

    @_bookmarked.setter
    def _bookmarked(self, state: dict[str, Any] | None) -> None:
        self.bookmark = self.adaptive.copy() if state else None
        if self.bookmark and state:
            restore(self.bookmark, state)
