"""Where a target has been, in a fixed amount of memory."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.broker.messages import Fix

POINTS = 1024
KEYS = ("time", "x", "y", "sigma", "z")
# A target that stays put is noted only now and then.
MIN_MOVE_M = 0.25
LONGEST_REST_S = 60.0


class History:
    """One target's past positions.

    When it is full, every other point of its older half is dropped. So it reaches ever further back, with ever fewer
    points there.
    """

    def __init__(self) -> None:
        self._rows = np.full((POINTS, len(KEYS)), np.nan)
        self._count = 0

    def add(self, fix: Fix) -> None:
        if self._count:
            time_s, x_m, y_m, _, z_m = self._rows[self._count - 1]
            climb_m = 0.0 if fix.z_m is None else fix.z_m - z_m
            if math.hypot(fix.x_m - x_m, fix.y_m - y_m, climb_m) < MIN_MOVE_M and fix.time_s - time_s < LONGEST_REST_S:
                return
        if self._count == POINTS:
            kept = np.vstack([self._rows[: POINTS // 2 : 2], self._rows[POINTS // 2 :]])
            self._rows[: len(kept)] = kept
            self._count = len(kept)
        self._rows[self._count] = fix.time_s, fix.x_m, fix.y_m, fix.sigma_m, math.nan if fix.z_m is None else fix.z_m
        self._count += 1

    def points(self) -> list[dict[str, float]]:
        return [
            {key: value for key, value in zip(KEYS, row, strict=True) if not math.isnan(value)}
            for row in self._rows[: self._count].round(3).tolist()
        ]
