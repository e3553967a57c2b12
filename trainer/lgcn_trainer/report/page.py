"""Puts the report together. Every name and note passes through `escape`."""

import math
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

import numpy as np

from lgcn_runtime.base.records import Quality, Variable
from lgcn_runtime.network.history import Floats
from lgcn_runtime.network.model import Model
from lgcn_runtime.version import __version__
from lgcn_trainer.base.dataset import Dataset, Training
from lgcn_trainer.evaluate.backtest import Backtest
from lgcn_trainer.read.findings import WARNING
from lgcn_trainer.read.selection import Selection
from lgcn_trainer.read.table import Table, counted
from lgcn_trainer.report.charts import Chart, bar_table, date_ticks, number_ticks, padded_range
from lgcn_trainer.report.figures import Score, amount, held_out_scores
from lgcn_trainer.report.influence import influences
from lgcn_trainer.report.verdict import verdict

_RIVALS = {
    "device": "This sensor, learning from the lab",
    "frozen": "Its first model, never updated",
    "net_bias": "That model with a bias from the lab",
    "linear_bias": "Linear regression with such a bias",
    "hold_last_lab": "Holding the last lab value",
}
_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))
_LISTED = 25  # lab results that were set aside, and events
_INFLUENCE_ROWS = 100_000  # the latest; enough for every operating point, and quick


def fit_report(selection: Selection, training: Training) -> str:
    data, rows = selection.dataset, training.held_out_rows
    places = rows.astype(np.float64) + 1 if data.times is None else data.times[rows]
    openings, details = [], []
    for index, score in enumerate(held_out_scores(data, training)):
        target, estimates = training.model.targets[index], training.held_out_estimates[:, index]
        truth = np.where(np.isnan(estimates), np.nan, data.targets[rows, index])
        rivals = {"This sensor": score.rmse, "Linear regression": score.linear_rmse}
        if math.isfinite(score.hold_rmse):
            rivals["Holding the last lab value"] = score.hold_rmse
        openings.append(_opening(score, truth, "linear regression", rivals))
        chart = Chart(_extent(places), padded_range(truth, estimates))
        draw = chart.dots if data.times is None else chart.line
        draw(places, estimates, "guess" if data.times is None else "line", "estimate")
        chart.dots(places, truth, "lab", "lab")
        details += [
            _section(
                "Trend on the held-out rows", _over_time(chart, selection.table, places, target)
            ),
            *_error_sections(truth, estimates, target),
            *_model_sections(data, training, index),
        ]
    sections = [*openings, *_warnings(selection), *details, _data_section(selection, training)]
    return _document(training.model, "Training", sections)


def backtest_report(selection: Selection, training: Training, test: Backtest) -> str:
    data, model = selection.dataset, training.model
    trained = data.head(len(data.inputs) - len(test.times))
    openings, details = [], []
    for index, target in enumerate(model.targets):
        errors = {key: float(values[index]) for key, values in test.rmse.items()}
        score = Score(
            target.name,
            target.unit,
            errors["device"],
            errors["linear_bias"],
            errors["hold_last_lab"],
        )
        estimates = test.estimates["device"][:, index]
        truth = np.where(np.isnan(estimates), np.nan, test.truth[:, index])
        rivals = {label: errors[key] for key, label in _RIVALS.items()}
        linear = "linear regression corrected by the lab"
        openings.append(_opening(score, truth, linear, rivals, _honesty(test, index)))
        details += [
            _section(
                "Trend after the training rows",
                _backtest_trend(selection.table, test, index, target),
            ),
            *_error_sections(truth, estimates, target),
            *_model_sections(trained, training, index),
        ]
    sections = [*openings, *_warnings(selection), *details, _data_section(selection, training)]
    return _document(model, "Backtest", sections + _device_sections(selection.table, test))


def _document(model: Model, kind: str, sections: Iterable[str]) -> str:
    title = escape(f"{kind} report: soft sensor for {', '.join(model.target_names)}")
    style = (files(__package__) / "report.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title>\n<style>\n{style}</style></head>\n<body><h1>{title}</h1><main>\n"
        + "\n".join(sections)
        + f"\n</main><footer>Made by lightgcnet {__version__}</footer></body></html>\n"
    )


def _section(title: str, body: str, explanation: str = "", style: str = "wide") -> str:
    text = f'<p class="quiet">{escape(explanation)}</p>' if explanation else ""
    return f'<section class="{style}"><h2>{escape(title)}</h2>{text}{body}</section>'


def _list(items: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _with_unit(text: str, unit: str) -> str:
    return f"{text}, {unit}" if unit else text


def _unbroken(text: str, unit: str) -> str:
    """So that no line ends between a number and its unit."""
    return re.sub(rf"(?<=\d) (?={re.escape(unit)})", "\xa0", text) if unit else text


def _warnings(selection: Selection) -> list[str]:
    """What may undo the verdict stands right below it."""
    found = [note.removeprefix(WARNING) for note in selection.notes if note.startswith(WARNING)]
    title = "This may be too good to be true."
    return [_section(title, _list(found), style="wide verdict doubtful")] if found else []


def _opening(
    score: Score, truth: Floats, linear: str, rivals: dict[str, float], more: str = ""
) -> str:
    known = truth[~np.isnan(truth)]
    spread = float(known.std()) if len(known) else math.nan
    headline, text, good = verdict(score, len(known), spread, linear)
    headline, text = _unbroken(headline, score.unit), _unbroken(text, score.unit)
    rows = [
        ((label, amount(error, score.unit)), error, place == 0)
        for place, (label, error) in enumerate(rivals.items())
    ]
    body = f"<p>{escape(f'{text} {more}'.strip())}</p>" + bar_table(("", "typical error"), rows)
    return _section(headline, body, style="wide verdict" if good else "wide verdict doubtful")


def _honesty(test: Backtest, index: int) -> str:
    good = float(np.mean(test.qualities == Quality.GOOD))
    text = f"Its quality was Good {good:.0%} of the time."
    if math.isfinite(coverage := test.coverage[index]):
        text += f" Its 90% interval held {coverage:.0%} of the values."
    return text


def _extent(places: Floats) -> tuple[float, float]:
    margin = 0.01 * float(places[-1] - places[0]) or 1.0
    return float(places[0]) - margin, float(places[-1]) + margin


def _over_time(chart: Chart, table: Table, places: Floats, target: Variable) -> str:
    (start, end), title = _extent(places), _with_unit(target.name, target.unit)
    if table.dated:
        days = dict.fromkeys(table.time_text(time)[:10] for time in (places[0], places[-1]))
        return chart.html(f"time, {' to '.join(days)}", title, date_ticks(start, end, table.zone))
    if table.times is None:
        return chart.html("row", title)
    unit, name = (86400, "days") if end - start > 3 * 86400 else (3600, "hours")
    ticks = [(at * unit, text) for at, text in number_ticks(start / unit, end / unit)]
    return chart.html(f"{name} from the start", title, ticks)


def _backtest_trend(table: Table, test: Backtest, index: int, target: Variable) -> str:
    estimates, lows, highs = (
        part[:, index] for part in (test.estimates["device"], test.lows, test.highs)
    )
    chart = Chart(_extent(test.times), padded_range(estimates, lows, highs, test.truth[:, index]))
    chart.band(test.times, lows, highs, "90% interval")
    chart.line(test.times, estimates, "line", "estimate")
    chart.rules([event.time for event in test.events if event.kind == "model"], "model change")
    for style, label, aside in (("lab", "lab", False), ("aside", "lab, set aside", True)):
        labs = [lab for lab, why in test.labs if lab.target == target.name and bool(why) == aside]
        times, values = np.array([(lab.time, lab.value) for lab in labs]).reshape(-1, 2).T
        chart.dots(times, values, style, label)
    return _over_time(chart, table, test.times, target)


def _error_sections(truth: Floats, estimates: Floats, target: Variable) -> list[str]:
    errors = (estimates - truth)[~np.isnan(truth)]
    if not len(errors):
        return []
    both = padded_range(truth, estimates[~np.isnan(truth)])
    scatter = Chart(both, both)
    scatter.line(np.array(both), np.array(both), "rule")
    scatter.dots(truth, estimates, "guess")
    reach = padded_range(np.abs(errors))[1]
    bins = int(np.clip(math.sqrt(len(errors)), 5, 20)) * 2 + 1
    counts, edges = np.histogram(np.clip(errors, -reach, reach), bins, (-reach, reach))
    shares = 100 * counts / len(errors)
    spread = Chart((-reach, reach), (0, 1.1 * shares.max()))
    spread.bars(edges, shares)
    spread.rules([0])
    name, unit, most = target.name, target.unit, float(np.quantile(np.abs(errors), 0.9))
    summary = (
        f"Nine in ten errors are within ±{amount(most, unit)}; "
        f"their mean is {amount(float(errors.mean()), unit)}."
    )
    return [
        _section(
            "Estimate against lab",
            scatter.html(_with_unit(f"lab {name}", unit), _with_unit("estimate", unit)),
            "A perfect sensor would have every point on the line.",
            "half",
        ),
        _section(
            "Distribution of the error",
            spread.html(_with_unit("estimate minus lab", unit), "% of values"),
            _unbroken(summary, unit),
            "half",
        ),
    ]


def _model_sections(data: Dataset, training: Training, index: int) -> list[str]:
    model, errors = training.model, training.error_by_nodes[:, index]
    unit, nodes = model.targets[index].unit, np.arange(len(errors), dtype=float)
    extent = (-0.5, max(len(errors) - 1, 1) + 0.5)
    growth = Chart(extent, (0, padded_range(errors, np.zeros(1))[1]))
    growth.line(nodes, errors, "line")
    growth.dots(nodes, errors, "guess")
    if model.nodes < len(errors):
        growth.rules([model.nodes], "this model")
    whole = np.flatnonzero(np.isfinite(data.inputs).all(axis=1))[-_INFLUENCE_ROWS:]
    features = model.features(data.inputs[whole], None if data.times is None else data.times[whole])
    rows = []
    for one in influences(model, features, index):
        effect = ("±", "+", "−")[one.direction] + amount(one.effect, unit)
        rows.append(((one.name, effect, _rough_duration(one.lag)), one.effect, True))
    size = f"has {counted(model.nodes, 'node')}" if model.nodes else "needs none: it is linear"
    return [
        _section(
            "Error against nodes",
            growth.html("hidden nodes", _with_unit("RMSE", unit), number_ticks(0, extent[1], 1)),
            f"The error as training added nodes to the network. The model {size}.",
            "half",
        ),
        _section(
            "Influence and lag of each input",
            bar_table(("input", "effect", "lag"), rows),
            "How the estimate moves when an input rises by its usual swing (one standard "
            "deviation), and how much later; ± means either way. This describes the model, not "
            "cause and effect.",
            "half",
        ),
    ]


def _when(table: Table, time: float) -> str:
    return table.time_text(time)[:16].replace("T", " ")


def _rough_duration(seconds: float) -> str:
    unit, size = next(pair for pair in _TIME_UNITS if seconds >= 2 * pair[1] or pair[0] == "s")
    return f"{float(f'{seconds / size:.2g}'):g} {unit}" if seconds else "none"


def _data_section(selection: Selection, training: Training) -> str:
    table, data = selection.table, selection.dataset
    summary = counted(len(table), "row")
    if table.dated and table.times is not None:
        summary += f" from {_when(table, table.times[0])} to {_when(table, table.times[-1])}"
    for name, values in zip(data.target_names, data.targets.T, strict=True):
        summary += f", {counted(int(np.isfinite(values).sum()), 'value')} of {name}"
    notes = [note for note in selection.notes if not note.startswith(WARNING)]
    body = _list([*notes, *training.notes, *table.sources])
    return _section("The data: what was left out, and why", body, summary + ".")


def _device_sections(table: Table, test: Backtest) -> list[str]:
    def when(time: float) -> str:
        return (
            _when(table, time)
            if table.dated
            else f"row {test.times.searchsorted(time) + 1:,} of the test"
        )

    aside = [
        f"{when(lab.time)}: {lab.target} = {lab.value:g}, {why}" for lab, why in test.labs if why
    ]
    events = [f"{when(e.time)}: {e.text}" for e in test.events if e.kind in ("model", "drift")]
    return [
        _section(
            title,
            _list(items[:_LISTED]),
            f"The first {_LISTED} of {len(items):,}." if len(items) > _LISTED else "",
        )
        for title, items in (
            ("Lab results that were set aside", aside),
            ("Drift and retraining", events),
        )
        if items
    ]
