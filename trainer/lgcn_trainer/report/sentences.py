"""Gains, stops and excluded periods in words, for the terminal and the report alike."""

import math

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_trainer.base.dataset import Dataset, Gain, Mask, Training
from lgcn_trainer.evaluate.backtest import Backtest
from lgcn_trainer.read.table import Table, counted
from lgcn_trainer.report.figures import difference_unit

_TIME_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))
_LISTED = 3  # periods in a sentence


def gain_sentence(gain: Gain, target: Variable) -> str:
    """As in "+1 t/h of feed: −0.21 points of PS, after about 6 minutes"."""
    step = 1.0 if 0.5 <= gain.swing < 30 else 10.0 ** math.floor(math.log10(2 * gain.swing))
    size = step * (abs(gain.slope) if gain.one_way else gain.effect / gain.swing)
    sign = "+−"[gain.slope < 0] if gain.one_way else "±"
    rise, moved = _rounded(step, gain.unit), _rounded(size, target.unit)
    lag = f"after about {rough_duration(gain.lag)}" if gain.lag >= 0.5 else "at once"
    return f"+{rise} of {gain.name}: {sign}{moved} of {target.name}, {lag}"


def _rounded(change: float, unit: str) -> str:
    text = f"{float(f'{change:.2g}'):g} {difference_unit(unit)}".strip()
    return "1 point" if text == "1 points" else text


def sign_sentence(gain: Gain, timed: bool) -> str:
    if not gain.one_way:
        return "its sign depends on the operating point"
    if not gain.blocks:
        return "too few results to check its sign"
    spans = "periods" if timed else "parts of the data"
    if gain.agreeing == gain.blocks:
        return f"its sign holds in all {gain.blocks} {spans}"
    return f"its sign holds in only {gain.agreeing} of {gain.blocks} {spans}"


def rough_duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in _TIME_UNITS if seconds >= 2 * s or u == "second")
    return counted(round(float(f"{seconds / size:.2g}")) or 1, unit)


def replay_sentence(training: Training, test: Backtest) -> str:
    aside = sum(bool(reason) for _, reason in test.labs)
    compared = int(np.isfinite(test.truth + test.estimates["device"]).sum())
    more = ", including any that never reached the device" * (compared > len(test.labs))
    return (
        f"Trained on {counted(len(training.stopped), 'row')}; replayed {len(test.times):,} with "
        f"{counted(len(test.labs), 'lab result')}, {aside:,} of them set aside. "
        f"Errors are measured on {counted(compared, 'lab value')}{more}."
    )


def when(table: Table, time: float) -> str:
    return table.time_text(time)[:16].replace("T", " ")


def spells(marked: Mask) -> list[tuple[int, int]]:
    """The first and the last row of each run."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return [(first, end - 1) for first, end in zip(edges[::2], edges[1::2], strict=True)]


def period_notes(table: Table, data: Dataset, training: Training) -> list[str]:
    """What was left out of `data`, on which the model was trained, and where."""

    def listed(marked: Mask) -> str:
        found = spells(marked)
        longest = sorted(sorted(found, key=lambda spell: spell[0] - spell[1])[:_LISTED])
        texts = [f"rows {first + 1:,} to {last + 1:,}" for first, last in longest]
        if table.dated and (times := data.times) is not None:
            texts = [f"{when(table, times[a])} to {when(table, times[b])}" for a, b in longest]
        more = f", and {len(found) - _LISTED:,} shorter" if len(found) > _LISTED else ""
        return f"{counted(int(marked.sum()), 'row')}: {', '.join(texts)}{more}"

    notes = []
    if training.stopped.any():
        stops = counted(len(spells(training.stopped)), "stop")
        notes.append(f"Left out {stops} of the plant, {listed(training.stopped)}.")
    if training.stop_signal:
        notes.append(
            f'To have the device say Bad during a stop, give --running "{training.stop_signal}". '
            "If the plant did run, give --running always."
        )
    if data.running:
        notes.append(f"The model counts the plant as running while {data.running}.")
    if data.excluded is not None and data.excluded.any():
        notes.append(f"Left out by --exclude, {listed(data.excluded)}.")
    return notes
