"""The sections in which an engineer checks the model against the process."""

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_trainer.base.dataset import Gain, Training
from lgcn_trainer.read.table import counted
from lgcn_trainer.report.charts import Chart, bar_table, number_ticks, padded_range
from lgcn_trainer.report.figures import difference_unit
from lgcn_trainer.report.markup import section, with_unit
from lgcn_trainer.report.sentences import gain_sentence, sign_sentence

_CURVES = 9


def model_sections(training: Training, index: int, timed: bool) -> list[str]:
    target, gains = training.model.targets[index], training.gains[index]
    rows = [
        (
            (gain_sentence(gain, target), sign_sentence(gain, timed).removeprefix("its sign ")),
            gain.effect,
            gain.one_way and gain.agreeing == gain.blocks,
        )
        for gain in gains
    ]
    return [
        section(
            f"What each input does to {target.name}",
            bar_table(("a lasting rise, with the other inputs held", "sign"), rows) if rows else "",
            "The bar is the effect of the input's usual swing. Check the signs against what you "
            "know of the process. Inputs that move together share their effect in no particular "
            "way, so this describes the model, not cause and effect.",
            "wide gains",
        ),
        section(
            "Response curves",
            _curves(gains[:_CURVES], target),
            "The mean estimate with one input held at each value, and the others as they were."
            + (f" These are the {_CURVES} strongest inputs." if len(gains) > _CURVES else ""),
        ),
        _growth(training, index),
    ]


def _curves(gains: tuple[Gain, ...], target: Variable) -> str:
    """On one scale, so that a weak input looks flat."""
    shown, charts = [gain for gain in gains if np.ptp(gain.levels) > 0], []
    for gain in shown:
        across = float(gain.levels[0]), float(gain.levels[-1])
        chart = Chart(across, padded_range(*(other.response for other in shown)))
        chart.line(gain.levels, gain.response, "line")
        titles = with_unit(gain.name, gain.unit), with_unit(target.name, target.unit)
        charts.append(f"<div>{chart.html(*titles)}</div>")
    return f'<div class="curves">{"".join(charts)}</div>' if charts else ""


def _growth(training: Training, index: int) -> str:
    model, errors = training.model, training.error_by_nodes[:, index]
    if not model.beta[1 + len(model.scale) :, index].any() or len(errors) < 2:
        return ""
    target, nodes = model.targets[index], np.arange(len(errors), dtype=float)
    chart = Chart((-0.5, len(errors) - 0.5), (0, padded_range(errors, np.zeros(1))[1]))
    chart.line(nodes, errors, "line")
    chart.dots(nodes, errors, "guess")
    title = with_unit("RMSE", difference_unit(target.unit))
    mean = ", and may be the mean of several networks" * (model.provenance["method"] == "auto")
    return section(
        "Error against nodes",
        chart.html("hidden nodes", title, number_ticks(0, len(errors) - 0.5, 1)),
        f"The error as training added nodes to a network. The model has "
        f"{counted(model.nodes, 'node')} in all{mean}.",
    )
