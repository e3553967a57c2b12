"""Puts the report together. Every name and note passes through `escape`."""

import math
from html import escape

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_runtime.core.quality import Code
from lgcn_runtime.network.history import Floats
from lgcn_trainer.base.dataset import Dataset, Training
from lgcn_trainer.evaluate.backtest import Backtest
from lgcn_trainer.read.findings import WARNING
from lgcn_trainer.read.selection import Selection
from lgcn_trainer.read.table import Table, counted
from lgcn_trainer.report.charts import Chart, bar_table, date_ticks, number_ticks, padded_range
from lgcn_trainer.report.figures import (
    Score,
    backtest_scores,
    difference,
    difference_unit,
    held_out_scores,
)
from lgcn_trainer.report.markup import bullets, document, section, unbroken, with_unit
from lgcn_trainer.report.model_sections import model_sections
from lgcn_trainer.report.sentences import period_notes, replay_sentence, spells, when
from lgcn_trainer.report.verdict import Verdict, verdict

_RIVALS = {
    "device": "This sensor, learning from the lab",
    "exported": "The same, exported to a controller",
    "frozen": "Its first model, never updated",
    "net_bias": "That model with a bias from the lab",
    "linear_bias": "Linear regression with such a bias",
    "hold_last_lab": "Holding the last lab value",
}
_LISTED = 25  # lab results that were set aside, and events


def fit_report(selection: Selection, training: Training) -> str:
    data, rows, warnings = selection.dataset, training.held_out_rows, _warnings(selection, training)
    places = _places(data)[rows]
    openings, details = [], []
    for index, score in enumerate(held_out_scores(data, training)):
        target, estimates = training.model.targets[index], training.held_out_estimates[:, index]
        truth = training.held_out_values[:, index]
        rivals = {"This sensor": score.rmse, "Linear regression": score.linear_rmse}
        if math.isfinite(score.hold_rmse):
            rivals["Holding the last lab value"] = score.hold_rmse
        judged = verdict(score, replayed=False, warned=bool(warnings))
        openings.append(_opening(score, judged, rivals))
        chart = Chart(_extent(places), padded_range(truth, estimates))
        draw = chart.dots if data.times is None else chart.line
        draw(places, estimates, "guess" if data.times is None else "line", "estimate")
        chart.dots(places, truth, "lab", "lab")
        trend = _over_time(chart, selection.table, places, target)
        details += [
            section("Trend on the held-out rows", trend),
            *_error_sections(truth, estimates, target),
            *model_sections(training, index, data.times is not None),
        ]
    sections = [*openings, warnings, *details, *_data_sections(selection, data, training)]
    return document(_title("Training", training), sections)


def backtest_report(selection: Selection, training: Training, test: Backtest) -> str:
    table, warnings = selection.table, _warnings(selection, training)
    trained = selection.dataset.head(len(training.stopped))
    openings, details = [], []
    for index, score in enumerate(backtest_scores(training.model, test)):
        target, estimates = training.model.targets[index], test.estimates["device"][:, index]
        truth = np.where(np.isnan(estimates), np.nan, test.truth[:, index])
        rivals = {name: float(test.rmse[k][index]) for k, name in _RIVALS.items()}
        more = f"{_honesty(test, index)} {replay_sentence(training, test)}"
        judged = verdict(score, replayed=True, warned=bool(warnings))
        openings.append(_opening(score, judged, rivals, more))
        details += [
            section("Trend after the training rows", _backtest_trend(table, test, index, target)),
            *_error_sections(truth, estimates, target),
            *model_sections(training, index, trained.times is not None),
        ]
    sections = [*openings, warnings, *details, *_data_sections(selection, trained, training)]
    return document(_title("Backtest", training), sections + _device_sections(table, test))


def _title(kind: str, training: Training) -> str:
    return f"{kind} report: soft sensor for {', '.join(training.model.target_names)}"


def _warnings(selection: Selection, training: Training) -> str:
    """What may undo the verdict stands right below it."""
    notes = (*selection.notes, *training.notes)
    found = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
    found = [note[0].upper() + note[1:] for note in found]
    return section("Check this first.", bullets(found), style="wide verdict doubtful")


def _opening(score: Score, judged: Verdict, rivals: dict[str, float], more: str = "") -> str:
    unit = difference_unit(score.unit)
    rows = [
        ((label, difference(error, score.unit)), error, place == 0)
        for place, (label, error) in enumerate(rivals.items())
    ]
    body = (
        f"<p>{escape(unbroken(f'{judged.figures} {more}'.strip(), unit))}</p>"
        + bar_table(("", "typical error"), rows)
        + f'<p class="next">{escape(judged.next_step)}</p>'
    )
    style = "wide verdict" if judged.good else "wide verdict doubtful"
    return section(unbroken(judged.headline, unit), body, style=style)


def _places(data: Dataset) -> Floats:
    return np.arange(1.0, len(data.inputs) + 1) if data.times is None else data.times


def _honesty(test: Backtest, index: int) -> str:
    good = test.share_good(test.codes == Code.GOOD)[index]
    text = f"Its quality was Good {good:.0%} of the {'' if test.running.all() else 'running '}time."
    if math.isfinite(coverage := test.coverage[index]):
        text += f" Its 90% interval held {coverage:.0%} of the values."
    return text


def _extent(places: Floats) -> tuple[float, float]:
    margin = 0.01 * float(places[-1] - places[0]) or 1.0
    return float(places[0]) - margin, float(places[-1]) + margin


def _over_time(chart: Chart, table: Table, places: Floats, target: Variable) -> str:
    (start, end), title = _extent(places), with_unit(target.name, target.unit)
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
        f"Nine in ten errors are within ±{difference(most, unit)}; "
        f"their mean is {difference(float(errors.mean()), unit)}."
    )
    return [
        section(
            "Estimate against lab",
            scatter.html(with_unit(f"lab {name}", unit), with_unit("estimate", unit)),
            "A perfect sensor would have every point on the line.",
            "half",
        ),
        section(
            "Distribution of the error",
            spread.html(with_unit("estimate minus lab", difference_unit(unit)), "% of values"),
            unbroken(summary, difference_unit(unit)),
            "half",
        ),
    ]


def _data_sections(selection: Selection, trained: Dataset, training: Training) -> list[str]:
    table, data = selection.table, selection.dataset
    summary = counted(len(table), "row")
    if table.dated and table.times is not None:
        summary += f" from {when(table, table.times[0])} to {when(table, table.times[-1])}"
    for name, values in zip(data.target_names, data.targets.T, strict=True):
        summary += f", with {counted(int(np.isfinite(values).sum()), 'value')} of {name} in all"
    notes = [note for note in (*selection.notes, *training.notes) if not note.startswith(WARNING)]
    periods = bullets(period_notes(table, trained, training))
    return [
        section("Stops and excluded periods", _periods_chart(table, trained, training) + periods),
        section("The data, and what training chose", bullets(notes + table.sources), summary + "."),
    ]


def _periods_chart(table: Table, data: Dataset, training: Training) -> str:
    """The tag that shows the stops, or else the first target, with the periods shaded."""
    excluded = np.zeros(len(data.inputs), bool) if data.excluded is None else data.excluded
    if not (training.stopped | excluded).any():
        return ""
    places, condition = _places(data), data.running or training.stop_signal
    name, values = data.target_names[0], data.targets[:, 0]
    if tagged := condition is not None and condition.name in data.input_names:
        assert condition
        name, values = condition.name, data.inputs[:, data.input_names.index(condition.name)]
    chart = Chart(_extent(places), padded_range(values, np.zeros(len(values) // 20 * tagged)))
    for marked, style in ((training.stopped, "stop"), (excluded, "excluded")):
        chart.spans([(places[first], places[last]) for first, last in spells(marked)], style, style)
    (chart.line if tagged else chart.dots)(places, values, "line" if tagged else "lab")
    return _over_time(chart, table, places, Variable(name, data.units.get(name, ""), 0, 0))


def _device_sections(table: Table, test: Backtest) -> list[str]:
    def at(time: float) -> str:
        return (
            when(table, time)
            if table.dated
            else f"row {test.times.searchsorted(time) + 1:,} of the test"
        )

    aside = [
        f"{at(lab.time)}: {lab.target} = {lab.value:g}, {why}" for lab, why in test.labs if why
    ]
    events = [f"{at(e.time)}: {e.text}" for e in test.events if e.kind in ("model", "drift")]
    return [
        section(
            title,
            bullets(items[:_LISTED]),
            f"The first {_LISTED} of {len(items):,}." if len(items) > _LISTED else "",
        )
        for title, items in (
            ("Lab results that were set aside", aside),
            ("Drift and retraining", events),
        )
    ]
