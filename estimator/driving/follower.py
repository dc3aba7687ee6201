"""The default pilot, which follows the straight line from each waypoint to the next.

It needs no integrator, which could wind up, because its filter learns the wheels' errors.
"""

from __future__ import annotations

import cmath
import math

from dopplernet.estimator.driving.locator import Locator
from dopplernet.estimator.driving.odometry import Odometry
from dopplernet.estimator.driving.pilot import Course, Pose, Twist, turn_to
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.records import Start
from dopplernet.estimator.tracking.layout import Layout

LAG_S = 0.2
ACCELERATION_MPS2 = 0.7
TURN_ACCELERATION_RADPS2 = 3.0
TOP_TURN_RADPS = 1.2
BRAKING_MPS2 = 0.5  # the planned deceleration, which leaves some in reserve
LOOK_AHEAD_M = 1.5
HEADING_GAIN_PER_S = 2.0
# It turns on the spot if it is further off its heading than this.
WIDEST_ERROR_RAD = math.radians(50)
CREEP_MPS = 0.35
MIN_MPS = 0.08
ARRIVED_M = 0.05
MISSED_M = 0.6
LONGEST_STEP_S = 0.2


class Follower:
    def __init__(self, layout: Layout, start: Start | None, now_s: float) -> None:
        self._odometry = Odometry(now_s, LAG_S)
        self._locator = Locator(layout, self._odometry, start, now_s)
        self._steered_s = now_s
        self._poses: dict[float, Pose] = {}  # a cache by time, since each step asks for the same pose repeatedly

    def note(self, now_s: float, twist: Twist) -> None:
        self._poses.clear()
        self._odometry.note(now_s, twist)

    def fuse(self, observation: Observation, window_s: float) -> int:
        self._poses.clear()
        return self._locator.fuse(observation, window_s)

    def pose(self, time_s: float) -> Pose:
        if time_s not in self._poses:
            self._poses[time_s] = self._locator.pose(time_s)
        return self._poses[time_s]

    def steer(self, now_s: float, course: Course) -> Twist:
        """Return the command for the wheels, steering by the last fix as carried forward by the commands since."""
        pose = self.pose(now_s)
        if pose.heading_rad is None:  # only motion reveals the heading
            wanted = Twist(min(CREEP_MPS, course.speed_mps))
        else:
            wanted = self._follow(pose, pose.heading_rad, course)
        step_s = min(now_s - self._steered_s, LONGEST_STEP_S)
        told = self._odometry.told
        self._steered_s = now_s
        return Twist(
            told.speed_mps + _clip(wanted.speed_mps - told.speed_mps, ACCELERATION_MPS2 * step_s),
            told.turn_radps + _clip(wanted.turn_radps - told.turn_radps, TURN_ACCELERATION_RADPS2 * step_s),
        )

    def _follow(self, pose: Pose, heading_rad: float, course: Course) -> Twist:
        goal_m = course.goal_m
        position_m = pose.position_m + LAG_S * pose.velocity_mps
        along = cmath.rect(1, cmath.phase(goal_m - course.inner.nearest_m(course.origin_m)))
        left_m = (goal_m - position_m) / along  # what remains: the real part along the leg, the imaginary across
        corner_rad = abs(cmath.phase((course.ahead_m[1] - goal_m) / along)) if course.ahead_m[1:] else math.pi
        corner_mps = course.speed_mps * max(0, 1 - corner_rad / (2 * WIDEST_ERROR_RAD))
        if left_m.real < ARRIVED_M + LAG_S * corner_mps:
            if abs(left_m) < MISSED_M:
                course.pass_waypoint()
            else:
                course.origin_m = position_m
            return self._odometry.told
        error_rad = turn_to(along * complex(min(LOOK_AHEAD_M, left_m.real + MISSED_M), left_m.imag), heading_rad)
        speed_mps = min(
            course.speed_mps, math.sqrt(corner_mps**2 + 2 * BRAKING_MPS2 * (left_m.real - ARRIVED_M)) + MIN_MPS
        )
        speed_mps *= max(0, 1 - (error_rad / WIDEST_ERROR_RAD) ** 2)
        curvature, turn_gain = self._locator.mismatch
        turn_radps = _clip(HEADING_GAIN_PER_S * error_rad, TOP_TURN_RADPS) - curvature * self._odometry.told.speed_mps
        return Twist(speed_mps, turn_radps / turn_gain)


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
