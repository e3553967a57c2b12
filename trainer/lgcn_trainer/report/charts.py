"""Charts as inline SVG. The drawing stretches to any width; its labels are HTML and do not."""

import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from html import escape

import numpy as np

from lgcn_runtime.network.history import Floats

_SIZE = 1000  # the drawing's own units, both ways
_MOST_DOTS = 2000  # more only make a blot, and a large file
_COLUMNS = 500  # a long line keeps its lowest and highest point in each of this many stretches
Ticks = list[tuple[float, str]]
Range = tuple[float, float]


def padded_range(*series: Floats) -> Range:
    """Room for the values, less any wild ones, which are then drawn at the edge."""
    values = np.concatenate([np.ravel(part) for part in series])
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0, 1.0
    near_low, near_high = np.quantile(values, [0.01, 0.99], method="nearest")
    spread = near_high - near_low or np.inf
    low, high = max(values.min(), near_low - spread), min(values.max(), near_high + spread)
    margin = 0.05 * (high - low) or 0.05 * abs(low) or 1.0
    return float(low - margin), float(high + margin)


def number_ticks(low: float, high: float, least_step: float = 0.0) -> Ticks:
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = max(least_step, next(n * power for n in (1, 2, 5, 10) if (high - low) / (n * power) < 7))
    multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
    return [(n * step, f"{n * step:.7g}") for n in multiples]


def date_ticks(start: float, end: float, zone: tzinfo | None) -> Ticks:
    """Three to five round times, which fit a phone."""
    first = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=start)
    first = first.astimezone(zone or UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    hours = (end - start) / 3600
    if hours > 120 * 24:
        step = next((n for n in (1, 2, 3, 6, 12, 24, 60) if hours / 730 / n <= 5), 600)
        months = range(0, int(hours / 730) + 14, step)
        moments = [
            first.replace(year=first.year + m // 12, month=m % 12 + 1, day=1) for m in months
        ]
    else:
        steps = (1 / 60, 1 / 12, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 96, 168, 336, 672)
        size = next(n for n in steps if hours / n <= 5)
        moments = [first + timedelta(hours=n * size) for n in range(int((hours + 25) / size) + 1)]
    day = "%b %Y" if hours > 120 * 24 else "%d %b"
    return [
        (moment.timestamp(), moment.strftime("%H:%M" if moment.hour or moment.minute else day))
        for moment in moments
        if start <= moment.timestamp() <= end
    ]


class Chart:
    """Marks are drawn in the order of the calls; `style` names a class of the style sheet."""

    def __init__(self, x: Range, y: Range) -> None:
        self._x, self._y = x, y
        self._paths: list[str] = []
        self._keys: list[str] = []

    def line(self, x: Floats, y: Floats, style: str, label: str = "") -> None:
        """Broken where there is no value, and across gaps in `x`."""
        if len(x) > 2 * _COLUMNS:
            x, lows, highs = _envelope(x, y, y)
            x, y = np.repeat(x, 2), np.column_stack([lows, highs]).ravel()
        self._add((f"M{self._points(x[run], y[run])}h0" for run in _runs(x, y)), style, label)

    def band(self, x: Floats, lows: Floats, highs: Floats, label: str) -> None:
        if len(x) > 2 * _COLUMNS:
            x, lows, highs = _envelope(x, lows, highs)
        shapes = (
            f"M{self._points(x[run], highs[run])} {self._points(x[run][::-1], lows[run][::-1])}z"
            for run in _runs(x, lows + highs)
        )
        self._add(shapes, "band", label)

    def dots(self, x: Floats, y: Floats, style: str, label: str = "") -> None:
        known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        shown = known[:: len(known) // _MOST_DOTS + 1]
        crowded = " crowded" if len(shown) > _MOST_DOTS / 5 else ""
        marks = (f"M{a} {b}h.01" for a, b in self._scaled(x[shown], y[shown]))
        self._add(marks, style + crowded, label)

    def bars(self, edges: Floats, heights: Floats) -> None:
        lefts, rights = self._scaled(edges[:-1], heights), self._scaled(edges[1:], heights)
        pairs = zip(lefts, rights, strict=True)
        self._add(
            (f"M{a + 2} {_SIZE}V{top}H{b - 2}V{_SIZE}z" for (a, top), (b, _) in pairs), "bars"
        )

    def rules(self, places: Sequence[float], label: str = "") -> None:
        points = self._scaled(np.array(places, float), np.zeros(len(places)))
        self._add((f"M{x} 0V{_SIZE}" for x, _ in points), "rule", label)

    def spans(self, spans: Sequence[Range], style: str, label: str) -> None:
        """Shaded from top to bottom, and never too thin to see."""
        edges = np.interp(np.array(spans), self._x, (0, _SIZE)).round().astype(int).tolist()
        shapes = {f"M{left} 0V{_SIZE}H{max(right, left + 2)}V0z": 0 for left, right in edges}
        self._add(shapes, style, label)

    def html(self, x_title: str, y_title: str, x_ticks: Ticks | None = None) -> str:
        (left, right), (bottom, top) = self._x, self._y
        rows = [(100 * (top - y) / (top - bottom), text) for y, text in number_ticks(bottom, top)]
        ticks = number_ticks(left, right) if x_ticks is None else x_ticks
        labels = [f'<span class="y" style="top:{at:.1f}%">{text}</span>' for at, text in rows]
        labels += [
            f'<span class="x" style="left:{100 * (x - left) / (right - left):.1f}%">{text}</span>'
            for x, text in ticks
        ]
        grid = "".join(f"M0 {at * _SIZE / 100:.0f}H{_SIZE}" for at, _ in rows)
        return (
            f'<p class="axis">{escape(y_title)}</p><div class="plot">'
            f'<svg viewBox="0 0 {_SIZE} {_SIZE}" preserveAspectRatio="none" role="img" '
            f'aria-label="{escape(f"{y_title} against {x_title}")}">'
            f'<path class="grid" d="{grid}"/>{"".join(self._paths)}</svg>{"".join(labels)}</div>'
            f'<p class="axis across">{escape(x_title)}</p>'
            f'<p class="legend">{"".join(self._keys)}</p>'
        )

    def _add(self, parts: Iterable[str], style: str, label: str = "") -> None:
        if outline := "".join(parts):
            self._paths.append(f'<path class="{style}" d="{outline}"/>')
            if label:
                self._keys.append(f'<span class="key-{style.split()[0]}">{escape(label)}</span>')

    def _scaled(self, x: Floats, y: Floats) -> list[tuple[int, int]]:
        across = np.interp(x, self._x, (0, _SIZE)).round().astype(int)
        down = np.interp(y, self._y, (_SIZE, 0)).round().astype(int)
        return list(zip(across.tolist(), down.tolist(), strict=True))

    def _points(self, x: Floats, y: Floats) -> str:
        return " ".join(f"{a} {b}" for a, b in self._scaled(x, y))


def _envelope(x: Floats, lows: Floats, highs: Floats) -> tuple[Floats, Floats, Floats]:
    starts = np.unique(x.searchsorted(np.linspace(x[0], x[-1], _COLUMNS)))
    return x[starts], np.fmin.reduceat(lows, starts), np.fmax.reduceat(highs, starts)


def _runs(x: Floats, y: Floats) -> list[np.ndarray]:
    known = np.flatnonzero(np.isfinite(y))
    steps = np.diff(x[known])
    gap = 10 * np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    runs = np.split(known, np.flatnonzero((np.diff(known) > 1) | (steps > gap)) + 1)
    return [run for run in runs if len(run)]


def bar_table(heads: Sequence[str], rows: Sequence[tuple[Sequence[str], float, bool]]) -> str:
    """Rows of (cells, length of the bar after the first cell, whether to stress the row)."""
    longest = max((length for _, length, _ in rows if math.isfinite(length)), default=0) or 1.0
    lines = [f"<tr><th>{escape(heads[0])}</th><th></th>{_cells('th', heads[1:])}</tr>"]
    for cells, length, stressed in rows:
        width = 100 * length / longest if math.isfinite(length) else 0
        lines.append(
            f'<tr class="{"stressed" if stressed else ""}"><td>{escape(cells[0])}</td>'
            f'<td class="bar"><i style="width:{width:.1f}%"></i></td>{_cells("td", cells[1:])}</tr>'
        )
    return f"<table>{''.join(lines)}</table>"


def _cells(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
