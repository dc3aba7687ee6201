"""Scores how well a robot kept to its course."""

from __future__ import annotations

from typing import Any

import numpy as np

from dopplernet.analysis.outcome import Outcome
from dopplernet.deploy.site.schema import RobotConfig
from dopplernet.estimator.driving.pilot import distance_to_path_m


def score_robot(robot: RobotConfig, outcome: Outcome) -> dict[str, Any]:
    """Return a robot's final state, and how far its true path strayed from the course in the site file."""
    reports = [report for report in outcome.progress if report.robot == robot.id]
    scores: dict[str, Any] = {"state": reports[-1].state if reports else None}
    path = outcome.paths().get(robot.id)
    if path is None or not (robot.start and robot.waypoints) or any(report.order for report in reports):
        return scores
    is_moving = path[:, 3:5].any(axis=1)
    if not is_moving.any():
        return scores
    course_m = [complex(*point_m) for point_m in (robot.start, *robot.waypoints)]
    true_m = path[:, 1] + 1j * path[:, 2]
    errors_m = [distance_to_path_m(point_m, course_m) for point_m in true_m[is_moving].tolist()]
    figures = {
        "path_error_m": np.mean(errors_m),
        "waypoint_miss_m": max(np.abs(true_m - point_m).min() for point_m in course_m),
        "final_miss_m": abs(true_m[-1] - course_m[-1]),
    }
    return scores | {name: round(float(figure), 6) for name, figure in figures.items()}
