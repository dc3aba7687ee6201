"""Dead reckoning from the wheel commands, for wheels that are perfect except for a first-order lag."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from dopplernet.estimator.driving.pilot import HALT, Twist
from dopplernet.estimator.records import Array

ENTRIES_KEPT = 256


class Odometry:
    def __init__(self, now_s: float, lag_s: float) -> None:
        self.told = self.motion = HALT
        self._lag_s = lag_s
        self._log = deque([(now_s, 0.0, 0.0)], maxlen=ENTRIES_KEPT)  # time, way covered, angle turned

    def note(self, now_s: float, twist: Twist) -> None:
        last_s, way_m, angle_rad = self._log[-1]
        if (span_s := now_s - last_s) > 0:
            left = math.exp(-span_s / self._lag_s) if self._lag_s else 0.0
            pairs = list(zip(self.told, self.motion, strict=True))
            more_m, more_rad = (told * span_s + (was - told) * self._lag_s * (1 - left) for told, was in pairs)
            self.motion = Twist(*(told + (was - told) * left for told, was in pairs))
            if more_m or more_rad or len(self._log) < 2 or self._log[-2][1:] != (way_m, angle_rad):
                self._log.append((now_s, way_m + more_m, angle_rad + more_rad))
            else:  # a long rest takes one entry
                self._log[-1] = (now_s, way_m, angle_rad)
        self.told = twist

    def since(self, origin_s: float, times_s: Array) -> tuple[Array, Array]:
        """Return the distance covered and the angle turned from `origin_s` to each of the times."""
        known_s, *totals = np.array(self._log).T
        ways_m, angles_rad = (
            np.interp(times_s, known_s, total) - np.interp(origin_s, known_s, total) for total in totals
        )
        return ways_m, angles_rad
