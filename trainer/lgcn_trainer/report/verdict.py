"""The report's opening: whether the sensor is worth having, in plain words."""

import math

from lgcn_trainer.report.figures import Score, amount

_SAME = 0.05  # errors that differ by a smaller share are the same for practical purposes
_ENOUGH_VALUES = 20  # an RMSE from fewer is easily off by a third


def verdict(score: Score, values: int, spread: float, linear: str) -> tuple[str, str, bool]:
    """A headline, the figures behind it, and whether it is good news.

    `spread` is the error of always giving the average; `linear` names the linear rival.
    """
    name, unit = score.name, score.unit
    if not math.isfinite(score.rmse):
        return f"No verdict on {name}.", "No lab value could be compared with an estimate.", False
    text = (
        f"On {values:,} lab values that it had not seen, the sensor's typical error (RMSE) in "
        f"{name} is {amount(score.rmse, unit)}. That is {_against(score.rmse, score.linear_rmse)} "
        f"{linear} ({amount(score.linear_rmse, unit)})"
    )
    if math.isfinite(score.hold_rmse):
        text += (
            f", and {_against(score.rmse, score.hold_rmse)} holding the last lab value "
            f"({amount(score.hold_rmse, unit)})."
        )
    else:
        text += ". The rows have no times, so holding the last lab value cannot be compared."
    if values < _ENOUGH_VALUES:
        return f"Too few lab values for a firm verdict on {name}.", text, False
    if score.rmse > (1 - _SAME) * score.hold_rmse:
        return f"The sensor does not beat holding the last lab value of {name}.", text, False
    if score.rmse > (1 - _SAME) * spread:
        text += f" Always giving the average would be off by {amount(spread, unit)}."
        return f"The sensor explains little of how {name} varies.", text, False
    if score.rmse > (1 + _SAME) * score.linear_rmse:
        return f"The sensor follows {name}, but {linear} does it better.", text, False
    return (
        f"The sensor estimates {name} with a typical error of {amount(score.rmse, unit)}.",
        text,
        True,
    )


def _against(error: float, rival: float) -> str:
    if abs(error - rival) <= _SAME * rival:
        return "about the same as with"
    if error < rival:
        return f"{min(1 - error / rival, 0.99):.0%} less than with"
    return f"{error / rival - 1:.0%} more than with" if error < 3 * rival else "far more than with"
