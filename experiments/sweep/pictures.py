"""Draws a study: each metric against the first swept key, with a line for each combination of the others."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dopplernet.experiments.sweep.results import Row, spell

MARKERS = "osD^vP<>"
COLUMNS = 3
# An axis whose values span more than this ratio is logarithmic.
WIDE_RATIO = 15


def draw_study(rows: Sequence[Row], metrics: Sequence[str]) -> Figure:
    columns = min(COLUMNS, len(metrics))
    lines = math.ceil(len(metrics) / COLUMNS)
    figure = Figure(figsize=(4.2 * columns + 0.6, 3 * lines + 0.7), layout="constrained")
    for number, metric in enumerate(metrics, start=1):
        _draw_metric(figure.add_subplot(lines, columns, number), rows, metric)
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        legend = figure.legend(entries.values(), entries, loc="outside lower center", ncols=2 * columns, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _draw_metric(axes: Axes, rows: Sequence[Row], metric: str) -> None:
    ticks = list({spell(row.x()): row.x() for row in rows}.items())
    is_numeric = all(type(value) in (int, float) for _, value in ticks)
    places = {label: value if is_numeric else number for number, (label, value) in enumerate(ticks)}
    series = list(dict.fromkeys(row.series() for row in rows))
    for (number, name), marker in zip(enumerate(series), itertools.cycle(MARKERS), strict=False):
        points = [row for row in rows if row.series() == name]
        dodge = 0.0 if is_numeric else 0.3 * (number / len(series) - 0.4)
        xs = np.array([places[spell(row.x())] for row in points]) + dodge
        means, margins, published = np.array([row.figures[metric] for row in points], dtype=float).T
        reach = np.nan_to_num([np.minimum(margins, 0.9 * np.abs(means)), margins])
        style = {"marker": marker, "markersize": 4, "capsize": 2, "linestyle": "-" if is_numeric else ""}
        axes.errorbar(xs, means, reach, color=f"C{number}", label=name or None, **style)  # type: ignore[arg-type]
        if np.isfinite(published).any():
            axes.plot(xs, published, "x", color=f"C{number}", markersize=9, label=f"{name}, published".lstrip(", "))
    if is_numeric and min(places.values()) > 0 and max(places.values()) > WIDE_RATIO * min(places.values()):
        axes.set_xscale("log")
    if len(places) <= 12:
        axes.set_xticks(list(places.values()), [label[:24] for label in places], parse_math=False)
        axes.set_xticks([], minor=True)
    means = np.array([row.figures[metric].mean for row in rows])
    if np.nanmin(means) > 0 and np.nanmax(means) > WIDE_RATIO * np.nanmin(means):
        axes.set_yscale("log")
    else:
        axes.set_ylim(min(0, np.nanmin(means)), 1.08 * axes.get_ylim()[1])
    axes.set_xlabel(next(iter(rows[0].values), ""), parse_math=False)
    axes.set_ylabel(metric)
    axes.grid(alpha=0.3)
