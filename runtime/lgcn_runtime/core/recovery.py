"""Keeps a target Uncertain after an input's fault, for as long as that fault may still tell."""

import math
from dataclasses import dataclass, field

import numpy as np

from lgcn_runtime.core.effects import RELAPSE_SCANS, UNFAMILIAR
from lgcn_runtime.core.inputs import Inputs
from lgcn_runtime.core.quality import Code, Evidence
from lgcn_runtime.learning.predictor import Predictor
from lgcn_runtime.network.history import Floats


@dataclass(slots=True)
class Recovery:
    """For one target. Its fields are stored.

    The step with which an input comes back shows how wrong it was. That error is still on its way
    through the input's dead time, and then fades from the model's averages. And a fault that comes
    back within `RELAPSE_SCANS` ends only after as many calm scans, or the quality would chatter.
    """

    doubted: dict[str, list[float]] = field(default_factory=dict)  # since when, and the last value
    name: str = ""  # of the input that is waited for
    until: float = -math.inf
    calm: int = RELAPSE_SCANS  # scans since the last fault that mattered
    flickering: str = ""

    def remembers_fault(
        self, now: float, speed: float, inputs: Inputs, features: Floats, predictor: Predictor
    ) -> bool:
        """Once a scan."""
        model, familiar, before = predictor.model, predictor.familiar, self.doubted
        if not model.remembers:
            self.doubted = {}
            return False
        doubted = familiar.far_outside(inputs.values)
        if not (before or inputs.faults or doubted.any()):
            return now < self.until
        doubted[[each.place for each in inputs.faults if each.code is not Code.GOOD]] = True
        # An input that comes back from an excursion by degrees makes no step in these.
        values, still = model.clamp(inputs.values[None])[0].tolist(), {}
        for place, (name, value) in enumerate(zip(model.input_names, values, strict=True)):
            since, last = before.get(name, (now, value))
            if doubted[place] or (name in before and value != inputs.values[place]):
                still[name] = [since, value]
            elif wait := _lingers(place, last - value, (now - since) * speed, features, predictor):
                self.until, self.name = max((self.until, self.name), (now + wait / speed, name))
        self.doubted = still  # whole, since another thread may be storing it
        return now < self.until

    def flickers(self, inputs: Inputs, evidence: Evidence, predictor: Predictor) -> str:
        """Once a scan. The name of an input whose fault keeps coming back."""
        if text := evidence.input_rebuilt or evidence.input_frozen or evidence.input_uncertain:
            if 0 < self.calm < RELAPSE_SCANS:
                place = next(each.place for each in inputs.faults if each.text == text)
                self.flickering = predictor.model.inputs[place].name
            self.calm = 0
        else:
            self.calm = min(self.calm + 1, RELAPSE_SCANS)
            self.flickering = self.flickering if self.calm < RELAPSE_SCANS else ""
        return self.flickering


def _lingers(
    place: int, error: float, lasted: float, features: Floats, predictor: Predictor
) -> float:
    """The plant's seconds until an input's past error is worth less than a usual error."""
    model, limit = predictor.model, UNFAMILIAR * predictor.spread
    if abs(error) * predictor.familiar.gains[place] <= limit:
        return 0.0
    wait = model.delays[place] if model.delays else 0.0
    if model.history:
        width, rows = len(model.inputs), np.vstack([features, features])
        rows[1, width + place :: width] -= error * np.expm1(-lasted / np.array(model.history))
        moved = float(np.ptp(predictor.estimate(rows, predictor.present.latest)))
        wait += max(model.history) * math.log(max(moved / limit, 1.0))
    return wait
