"""Draws tracked paths, over the true ones if they are known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from dopplernet.analysis.truth_gaps import broken_at_gaps, lone_points
from dopplernet.estimator.records import AnyEstimate, Array

MAX_LABELS = 30


def draw_tracks(
    fixes: Sequence[AnyEstimate], nodes_m: Mapping[str, Sequence[float]], truth: Mapping[str, Array], title: str
) -> Figure:
    """Draw each target's fixes and the nodes. `truth` gives each target's rows of time, x and y."""
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes = figure.add_subplot(aspect="equal", adjustable="datalim", xlabel="x (m)", ylabel="y (m)")
    paths_m: dict[str, list[tuple[float, float]]] = {}
    for fix in fixes:  # NaN leaves a gap in the line while the tracker is searching
        paths_m.setdefault(fix.target, []).append((np.nan, np.nan) if fix.status == "searching" else (fix.x_m, fix.y_m))
    for number, path in enumerate(path for target, path in truth.items() if target in paths_m):
        line_m = broken_at_gaps(path)[:, 1:3]
        axes.plot(*line_m.T, color="0.6", linestyle="--", linewidth=1, label=None if number else "truth")
        if len(points := lone_points(path)):
            axes.scatter(points[:, 1], points[:, 2], 40, "0.4", marker="x", zorder=3)
    for target, path_m in paths_m.items():
        (line,) = axes.plot(*np.transpose(path_m), ".-", markersize=3, linewidth=1)
        if len(paths_m) <= MAX_LABELS:
            axes.annotate(
                target, path_m[-1], (5, 5), textcoords="offset points", color=line.get_color(), parse_math=False
            )
    xs_m, ys_m = np.transpose([place_m[:2] for place_m in nodes_m.values()])
    axes.scatter(xs_m, ys_m, 50, "black", marker="^", label="node")
    if len(nodes_m) <= MAX_LABELS:
        for node, (x_m, y_m, *_) in nodes_m.items():
            axes.annotate(node, (x_m, y_m), (5, 5), textcoords="offset points", fontsize=8, parse_math=False)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
