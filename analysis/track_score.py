"""Scores a log's fixes against a table of the truth."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dopplernet.analysis.outcome import misses_m
from dopplernet.estimator.records import AnyEstimate, Array

log = logging.getLogger(__name__)


def score_track(fixes: Sequence[AnyEstimate], true_paths: Mapping[str, Array], source: Path) -> str:
    """Return a line that sums up the errors of the fixes that fall within the truth's span of time.

    `true_paths` gives each target's rows of time, x, y and z.
    """
    found = defaultdict(list)
    errors_m = list[float]()
    height_errors_m = list[float]()
    for fix in fixes:
        if fix.target in true_paths and true_paths[fix.target][0, 0] <= fix.time_s <= true_paths[fix.target][-1, 0]:
            found[fix.target].append((fix.time_s, fix.x_m, fix.y_m, getattr(fix, "z_m", np.nan)))
    for target, points in found.items():
        rows = np.array(points)
        path = true_paths[target]
        errors_m += misses_m(rows, path)
        height_errors_m += np.abs(rows[:, 3] - np.interp(rows[:, 0], path[:, 0], path[:, 3])).tolist()
    if not errors_m:
        log.warning("%s covers none of the fixes; check its targets' ids, and that it has the log's clock", source)
        return ""
    median_m, p95_m = np.percentile(errors_m, [50, 95])
    figures = f"mean {np.mean(errors_m):.3f} m, median {median_m:.3f} m, 95% {p95_m:.3f} m"
    if np.isfinite(height_errors_m).any():
        figures += f"; in height, mean {np.nanmean(height_errors_m):.3f} m"
    return f"error of {len(errors_m)} of {len(fixes)} fixes: {figures}"
