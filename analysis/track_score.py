"""Scores a log's fixes against a table of the truth."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dopplernet.analysis.truth_gaps import is_in_gap, lone_points
from dopplernet.estimator.records import AnyEstimate, Array

log = logging.getLogger(__name__)

# A point of the truth that stands alone is compared with the nearest fix, if that is within this time.
NEAR_S = 0.5


def score_track(fixes: Sequence[AnyEstimate], true_paths: Mapping[str, Array], source: Path) -> str:
    """Return a line that sums up the errors of the fixes that the truth covers, and says how many those are.

    `true_paths` gives each target's rows of time, x, y and z, in order of time.
    """
    found = defaultdict(list)
    errors_m = list[float]()
    height_errors_m = list[float]()
    in_gaps = 0
    for fix in fixes:
        if fix.target in true_paths:
            found[fix.target].append((fix.time_s, fix.x_m, fix.y_m, getattr(fix, "z_m", np.nan)))
    for target, points in found.items():
        rows = np.array(sorted(points))
        true_m = _true_places_m(rows[:, 0], true_paths[target])
        is_scored = np.isfinite(true_m[:, 0])
        offsets_m = (rows[:, 1:] - true_m)[is_scored]
        errors_m += np.hypot(offsets_m[:, 0], offsets_m[:, 1]).tolist()
        height_errors_m += np.abs(offsets_m[:, 2]).tolist()
        in_gaps += int((is_in_gap(rows[:, 0], true_paths[target]) & ~is_scored).sum())
    if not errors_m:
        advice = "check its targets' ids, and that it has the log's clock"
        if in_gaps:
            advice = f"{in_gaps} lie in its gaps, so give it points within {NEAR_S:g} s of some fixes"
        log.warning("%s covers none of the fixes; %s", source, advice)
        return ""
    median_m, p95_m = np.percentile(errors_m, [50, 95])
    figures = f"mean {np.mean(errors_m):.3f} m, median {median_m:.3f} m, 95% {p95_m:.3f} m"
    if np.isfinite(height_errors_m).any():
        figures += f"; in height, mean {np.nanmean(height_errors_m):.3f} m"
    if in_gaps:
        figures += f"; {in_gaps} lie in gaps of the truth"
    return f"error of {len(errors_m)} of {len(fixes)} fixes: {figures}"


def _true_places_m(times_s: Array, path: Array) -> Array:
    """Return the true x, y and z at each of these sorted times, or NaN where the truth does not tell."""
    places_m = np.column_stack([np.interp(times_s, path[:, 0], path[:, axis], np.nan, np.nan) for axis in (1, 2, 3)])
    places_m[is_in_gap(times_s, path)] = np.nan
    for time_s, *place_m in lone_points(path):
        after = int(np.searchsorted(times_s, time_s))
        first = max(after - 1, 0)
        nearest = first + int(np.abs(times_s[first : after + 1] - time_s).argmin())
        if abs(times_s[nearest] - time_s) <= NEAR_S:
            places_m[nearest] = place_m
    return places_m
