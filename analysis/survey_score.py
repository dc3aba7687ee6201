"""Scores the map that a run's anchors surveyed."""

from __future__ import annotations

from typing import Any

import numpy as np

from dopplernet.analysis.outcome import Outcome
from dopplernet.deploy.site.schema import Site
from dopplernet.estimator.survey.distributed.survey_map import SITE_FRAME, SurveyMap
from dopplernet.estimator.survey.frame import align


def score_survey(site: Site, survey_map: SurveyMap, outcome: Outcome) -> dict[str, Any]:
    """Score the surveyed positions. If the map's frame is arbitrary, the outcome's truth is moved into that frame."""
    frame, placed = survey_map.best()
    true_m = np.array([site.true_receivers_m()[node][:2] for node in placed]).reshape(-1, 2)
    found_m = np.array([place[:2] for place in placed.values()]).reshape(-1, 2)
    is_known = bool(placed and outcome.truth)
    if is_known and len(placed) >= 3 and not site.shares_the_worlds_frame():
        matrix, shift_m = align(true_m, found_m)
        true_m = true_m @ matrix + shift_m
        outcome.turn_truth(matrix, shift_m)
    errors_m = np.linalg.norm(found_m - true_m, axis=1)
    reasons = {node: report.reason for node, report in survey_map.reports.items() if report.reason}
    return {
        "placed": len(placed),
        "unplaced": {
            node: reasons.get(node, "it has not joined the others' map")
            for node in site.receivers_m()
            if node not in placed
        },
        "frame": "site" if frame == SITE_FRAME else "arbitrary",
        "mean_error_m": round(float(errors_m.mean()), 6) if is_known else None,
    }
