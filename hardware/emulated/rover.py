"""A two-wheeled base of the Pioneer 3-DX's size, with unequal wheels, slip and lag."""

from __future__ import annotations

import cmath
import math
import random
from collections import deque
from collections.abc import Sequence

from dopplernet.hardware.emulated.route import Point

WHEEL_RADIUS_M = 0.0955
HALF_TRACK_M = 0.1778
TOP_SPEED_MPS = 1.4
BODY_RADIUS_M = 0.25
# The tyres differ by about this fraction. Open loop is then 5 m off on a line of 30 m, as in the paper.
MISMATCH = 0.0125
RADIUS_ERROR = 0.015
TRACK_ERROR = 0.03
SLIP = 0.008
SLIP_LASTS_S = 0.3
LAG_S = 0.15
STICKING_MPS = 0.02
WATCHDOG_S = 1.0
STEP_S = 0.02
STEPS_KEPT = 600


class Rover:
    """The true motion of an emulated robot.

    The simulation advances only when it is queried or commanded, so commands must come in order of time. Obstacles are
    (x, y, radius).
    """

    def __init__(
        self, start_m: Point, heading_rad: float, obstacles_m: Sequence[Sequence[float]], draws: random.Random
    ) -> None:
        self.heading_rad = heading_rad
        self.wheels_mps = [0.0, 0.0]
        self._height_m = start_m[2]
        self._obstacles_m = obstacles_m
        self._draws = draws
        self._watchdog_s = WATCHDOG_S
        size = 1 + draws.uniform(-1, 1) * RADIUS_ERROR
        mismatch = draws.choice([-1, 1]) * draws.uniform(0.8, 1.2) * MISMATCH
        self._radii_m = [WHEEL_RADIUS_M * size * (1 + side * mismatch / 2) for side in (-1, 1)]
        self._half_track_m = HALF_TRACK_M
        self._track_error = draws.uniform(-1, 1) * TRACK_ERROR
        self._slips = [0.0, 0.0]
        self._told_mps = (0.0, 0.0)
        self._told_s = -math.inf
        self._time_s = 0.0
        self._path_m = deque([complex(*start_m[:2])] * 2, maxlen=STEPS_KEPT)

    def hand_over(self, half_track_m: float) -> None:
        """Give control to a simulated base, which has its own size and, if it needs one, its own watchdog."""
        self._half_track_m = half_track_m
        self._watchdog_s = math.inf

    def drive(self, time_s: float, left_mps: float, right_mps: float) -> None:
        self._advance(time_s - STEP_S)
        self._told_mps = (left_mps, right_mps)
        self._told_s = time_s

    def is_bumped(self) -> bool:
        """Return whether the bumper, which is at the front, touches an obstacle."""
        ways_m = ((complex(x_m, y_m) - self._path_m[-1], radius_m) for x_m, y_m, radius_m in self._obstacles_m)
        return any(
            abs(way_m) < radius_m + BODY_RADIUS_M and (way_m * cmath.rect(1, -self.heading_rad)).real > 0
            for way_m, radius_m in ways_m
        )

    def position_m(self, time_s: float) -> Point:
        before_m, after_m, fraction = self._around(time_s)
        point_m = before_m + fraction * (after_m - before_m)
        return point_m.real, point_m.imag, self._height_m

    def velocity_mps(self, time_s: float) -> tuple[float, float]:
        before_m, after_m, _ = self._around(time_s)
        return (after_m - before_m).real / STEP_S, (after_m - before_m).imag / STEP_S

    def is_moving(self, time_s: float) -> bool:
        return any(self.velocity_mps(time_s))

    def _around(self, time_s: float) -> tuple[complex, complex, float]:
        self._advance(time_s)
        steps, fraction = divmod(min((self._time_s - time_s) / STEP_S, len(self._path_m) - 1.001), 1)
        return self._path_m[-2 - int(steps)], self._path_m[-1 - int(steps)], 1 - fraction

    def _advance(self, time_s: float) -> None:
        while self._time_s < time_s:
            told_mps = self._told_mps if self._time_s - self._told_s < self._watchdog_s else (0.0, 0.0)
            if not any((*told_mps, *self.wheels_mps)):
                self._time_s = max(self._time_s, time_s - STEPS_KEPT * STEP_S)
            self._step(told_mps)

    def _step(self, told_mps: tuple[float, float]) -> None:
        ground_mps = []
        for side, asked_mps in enumerate(told_mps):
            asked_mps = min(max(asked_mps, -TOP_SPEED_MPS), TOP_SPEED_MPS)
            speed_mps = asked_mps + (self.wheels_mps[side] - asked_mps) * math.exp(-STEP_S / LAG_S)
            self.wheels_mps[side] = speed_mps if asked_mps or abs(speed_mps) > STICKING_MPS else 0.0
            self._slips[side] += self._draws.gauss(
                -self._slips[side] * STEP_S / SLIP_LASTS_S, SLIP * math.sqrt(2 * STEP_S / SLIP_LASTS_S)
            )
            ground_mps.append(self.wheels_mps[side] / WHEEL_RADIUS_M * self._radii_m[side] * (1 + self._slips[side]))
        speed_mps = sum(ground_mps) / 2
        turn_rad = (ground_mps[1] - ground_mps[0]) / 2 / self._half_track_m / (1 + self._track_error) * STEP_S
        step_m = 0.0 if speed_mps > 0 and self.is_bumped() else speed_mps * STEP_S
        self._path_m.append(self._path_m[-1] + cmath.rect(step_m, self.heading_rad + turn_rad / 2))
        self.heading_rad += turn_rad
        self._time_s += STEP_S
