"""Weighs what is wrong with a scan's inputs by how far it can move one target's estimate."""

import math
from dataclasses import dataclass

import numpy as np

from lgcn_runtime.core.inputs import Inputs
from lgcn_runtime.core.quality import Code, Evidence
from lgcn_runtime.learning.predictor import Predictor
from lgcn_runtime.learning.results import Footing

# In the estimate's usual errors:
NEGLIGIBLE = 0.25  # the model makes next to no use of an input whose usual swing moves it by less
UNFAMILIAR, FAMILIAR_AGAIN = 1.0, 0.5
RELAPSE_SCANS = 10

# What a fault does to the learning, and the swing from which it counts. The first applies.
_FAULTS = {
    Code.INPUT_FROZEN: (Footing.FROZEN, NEGLIGIBLE),
    Code.INPUT_REBUILT: (Footing.REBUILT, NEGLIGIBLE),
    Code.INPUT_UNCERTAIN: (Footing.SUSPECT, NEGLIGIBLE),
    Code.INPUT_SEEMS_FROZEN: (Footing.SUSPECT, UNFAMILIAR),  # it may be a set point at rest
    Code.GOOD: (Footing.RESTING, UNFAMILIAR),
}


def weigh_faults(inputs: Inputs, predictor: Predictor, evidence: Evidence) -> tuple[Footing, float]:
    """Adds the faults that matter to the evidence. Gives what the scan is worth to the learning,
    and the deviation that rebuilt inputs add to the estimate."""
    if not inputs.faults:
        return Footing.SOUND, 0.0
    gains, footings = predictor.familiar.gains, []
    swings = (gains * predictor.model.scale[: len(gains)]).tolist()
    for code, (footing, least) in _FAULTS.items():
        faults = [(swings[each.place], each.text) for each in inputs.faults if each.code is code]
        if math.hypot(*(swing for swing, _ in faults)) > least * predictor.spread:
            footings.append(footing)
            if code is not Code.GOOD:
                setattr(evidence, code.name.lower(), max(faults)[1])
    return next(iter(footings), Footing.SOUND), float(np.hypot.reduce(gains * inputs.deviations))


@dataclass(slots=True)
class Unfamiliarity:
    """Whether one target's inputs count as unfamiliar, with hysteresis. Its fields are stored.

    It begins at one usual error and ends at half of one. If it comes back within `RELAPSE_SCANS`,
    it ends only after as many calm scans: inputs on the edge would else make the quality chatter.
    """

    name: str = ""  # of the input that does most of it; empty while all are familiar
    outside: bool = False  # its range, and not only the pattern
    calm: int = RELAPSE_SCANS  # scans since the effect was last too large
    needed: int = 0  # such scans, to end it

    def update(self, inputs: Inputs, predictor: Predictor, evidence: Evidence) -> float:
        """Adds to the evidence. Gives how far inputs off their pattern may have put the estimate
        off; beyond the ranges, the predictor's own interval allows for that."""
        outside, off = predictor.familiar.effects(inputs.values)
        worst = max(outside, off)
        if worst.size > (FAMILIAR_AGAIN if self.name else UNFAMILIAR) * predictor.spread:
            if not self.name:
                self.needed = RELAPSE_SCANS if self.calm < RELAPSE_SCANS else 1
            self.name = predictor.model.inputs[worst.place].name
            self.outside, self.calm = worst is outside, 0
        else:
            self.calm = min(self.calm + 1, RELAPSE_SCANS)
            self.name = self.name if self.calm < self.needed else ""
        if self.outside:
            evidence.input_outside = self.name
        else:
            evidence.off_pattern = self.name
        return off.size


def is_unfamiliar(inputs: Inputs, predictor: Predictor, *, gone_back: bool) -> bool:
    """Once the tag has `gone_back` to an earlier estimate, it takes twice as much: inputs on the
    edge would else make it jump between the two."""
    limit = UNFAMILIAR / FAMILIAR_AGAIN if gone_back else UNFAMILIAR
    return max(predictor.familiar.effects(inputs.values)).size > limit * predictor.spread
