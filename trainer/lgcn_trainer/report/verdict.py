"""The report's opening: whether the sensor is worth having, in plain words."""

import math
from dataclasses import dataclass

from lgcn_trainer.report.figures import Score, difference

_SAME = 0.05  # errors that differ by a smaller share are the same for practical purposes
_ENOUGH_VALUES = 20  # an RMSE from fewer is easily off by a third
_BETTER_INPUTS = (
    "check the lab's sample times, and add tags that bear on it or leave out bad periods with "
    "--exclude"
)


@dataclass(frozen=True)
class Verdict:
    headline: str
    figures: str
    next_step: str
    good: bool = False


def verdict(score: Score, *, replayed: bool, warned: bool = False) -> Verdict:
    """Of a backtest if `replayed`, else of a fit. `warned` if a warning may undo it."""
    name, error = score.name, difference(score.rmse, score.unit)
    if not math.isfinite(score.rmse):
        why = "No lab value could be compared with an estimate."
        return Verdict(f"No verdict on {name}.", why, "Next: give data with more lab results.")
    linear = "linear regression" + " corrected by the lab" * replayed
    text = (
        f"On {score.values:,} lab values that it had not seen, the sensor's typical error (RMSE) "
        f"in {name} is {error}. That is {_against(score.rmse, score.linear_rmse)} {linear} "
        f"({difference(score.linear_rmse, score.unit)})"
    )
    if math.isfinite(score.hold_rmse):
        text += (
            f", and {_against(score.rmse, score.hold_rmse)} holding the last lab value "
            f"({difference(score.hold_rmse, score.unit)})."
        )
    else:
        text += ". The rows have no times, so holding the last lab value cannot be compared."
    # A fit does not learn from the lab, so it may lose where a device would win.
    retry = _BETTER_INPUTS if replayed else "run lgcn-train backtest, which learns from the lab"
    good = False
    if score.values < _ENOUGH_VALUES:
        headline = f"Too few lab values for a firm verdict on {name}."
        step = f"give a longer history, so that {_ENOUGH_VALUES} values or more can be compared"
    elif score.rmse > (1 - _SAME) * score.hold_rmse:
        headline, step = f"The sensor does not beat holding the last lab value of {name}.", retry
    elif score.rmse > (1 - _SAME) * score.spread:
        text += (
            f" Always giving the average would be off by {difference(score.spread, score.unit)}."
        )
        headline, step = f"The sensor explains little of how {name} varies.", retry
    elif score.rmse > (1 + _SAME) * score.linear_rmse:
        headline = f"The sensor follows {name}, but {linear} does it better."
        step = "try again with --max-nodes 0" + ", and with --learning bias" * replayed
    else:
        headline, good = f"The sensor estimates {name} with a typical error of {error}.", True
        step = "check the gains against the process, and " + (
            "train on all the data with lgcn-train fit"
            if replayed
            else "write the device's config with lgcn-runtime init"
        )
    step = f"read the warnings. Then {step}" if warned else step
    return Verdict(headline, text, f"Next: {step}.", good)


def _against(error: float, rival: float) -> str:
    if abs(error - rival) <= _SAME * rival:
        return "about the same as with"
    if error < rival:
        return f"{min(1 - error / rival, 0.99):.0%} less than with"
    return f"{error / rival - 1:.0%} more than with" if error < 3 * rival else "far more than with"
