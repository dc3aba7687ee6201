"""Draws a survey."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from dopplernet.estimator.survey.result import Survey
from dopplernet.estimator.tracking.diagnosis.wording import name_some

MAX_LABELS = 80


def draw_survey(survey: Survey) -> Figure:
    figure = Figure(figsize=(9, 7), layout="constrained")
    axes = figure.add_subplot(aspect="equal", adjustable="datalim", xlabel="x (m)", ylabel="y (m)")
    missing = f"\nnot placed: {name_some(survey.unplaced)}" if survey.unplaced else ""
    axes.set_title(
        f"{len(survey.placed)} nodes; circles are three sigmas, and squares were given{missing}", parse_math=False
    )
    for node, (x_m, y_m, sigma_m) in survey.placed.items():
        axes.add_patch(Circle((x_m, y_m), 3 * sigma_m, facecolor="tab:blue", alpha=0.25))
        if len(survey.placed) <= MAX_LABELS:
            axes.annotate(node, (x_m, y_m), (5, 5), textcoords="offset points", fontsize=8, parse_math=False)
    rows = np.array(list(survey.placed.values())).reshape(-1, 3)
    for chosen, marker, size in ((rows[:, 2] > 0, "o", 8), (rows[:, 2] == 0, "s", 40)):
        axes.scatter(rows[chosen, 0], rows[chosen, 1], size, "black", marker=marker)
    axes.grid(alpha=0.3)
    return figure
