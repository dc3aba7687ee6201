"""The dNav papers' pilot: an EKF with the wheel commands as input, and PI control of speed and heading.

It must be told its start, and must face its first waypoint there.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from dopplernet.estimator.driving.odometry import Odometry
from dopplernet.estimator.driving.pilot import HALT, Course, Pose, Twist, turn_to
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import Gaussian
from dopplernet.estimator.records import Array, Start
from dopplernet.estimator.tracking.kalman import correct, predict

WAYPOINT_REGION_M = 2.0
# The papers give neither gains nor noises. These suit the emulated base, at one to three rounds a second.
SPEED_GAINS = (0.2, 0.6)
HEADING_GAINS = (0.6, 0.03)
NOISE_HZ = 0.21
OFFSET_STEP_HZ = 30.0
PROCESS_VARIANCES = (0.05**2, 0.05**2, 0.1**2, 0.08**2)  # of x, y, speed and heading, each second


class Dnav:
    """The papers' EKF and PI controller.

    The 2008 form has the beat's offset as a fifth state. The 2010 form cancels the offset by differencing the readings.
    """

    def __init__(self, start: Start, heading_rad: float, now_s: float, *, offset_as_state: bool) -> None:
        size = 5 if offset_as_state else 4
        place_m2 = start.sigma_m**2 / 2
        mean = [start.x_m, start.y_m, 0, heading_rad, 350]
        variances = [place_m2, place_m2, 0.01, 0.01, 100**2]
        self._belief = Gaussian(np.array(mean[:size]), np.diag(variances[:size]))
        self._odometry = Odometry(now_s, lag_s=0.0)
        self._time_s = self._steered_s = now_s
        self._integrals = np.zeros(2)
        self._twist = HALT

    def note(self, now_s: float, twist: Twist) -> None:
        self._odometry.note(now_s, twist)
        # Safety stops, which the papers lack, must not wind up the integrators.
        if twist == HALT and self._twist != HALT:
            self._twist = HALT
            self._integrals = np.zeros(2)

    def fuse(self, observation: Observation, window_s: float) -> int:
        belief = self._predicted(observation.time_s)
        self._time_s = observation.time_s
        x_m, y_m, speed_mps, heading_rad, *offset_hz = belief.mean
        state = np.array([x_m, y_m, speed_mps * math.cos(heading_rad), speed_mps * math.sin(heading_rad)])
        if offset_hz:
            expected, H = observation.linearize(state)
            residual = observation.values - expected - offset_hz[0]
        else:
            residual, H = observation.without_offset(state)
        polar = np.array([[math.cos(heading_rad), -state[3]], [math.sin(heading_rad), state[2]]])
        H = np.hstack([H[:, :2], H[:, 2:] @ polar, np.ones((len(H), len(offset_hz)))])
        self._belief = correct(belief, residual, H, NOISE_HZ**2 * np.eye(len(H)))
        return len(observation.values)

    def pose(self, time_s: float) -> Pose:
        (x_m, y_m, speed_mps, heading_rad, *_), P = self._predicted(time_s) if time_s > self._time_s else self._belief
        covariance_m2 = (float(P[0, 0]), float(P[0, 1]), float(P[1, 1]))
        return Pose(complex(x_m, y_m), cmath.rect(speed_mps, heading_rad), float(heading_rad), covariance_m2)

    def steer(self, now_s: float, course: Course) -> Twist:
        """Return the command for the wheels. It changes once for each fix, and treats that fix as current."""
        if self._time_s > self._steered_s:
            x_m, y_m, speed_mps, heading_rad = self._belief.mean[:4]
            way_m = course.goal_m - complex(x_m, y_m)
            if abs(way_m) < WAYPOINT_REGION_M:
                course.pass_waypoint()
                return self._twist
            errors = np.array([course.speed_mps - speed_mps, turn_to(way_m, heading_rad)])
            self._integrals += errors * min(self._time_s - self._steered_s, 2.0)
            self._steered_s = self._time_s
            proportional, integral = np.array([SPEED_GAINS, HEADING_GAINS]).T
            self._twist = Twist(*(proportional * errors + integral * self._integrals).tolist())
        return self._twist

    def _predicted(self, time_s: float) -> Gaussian:
        ways_m, angles_rad = self._odometry.since(self._time_s, np.array([time_s - 0.01, time_s]))
        mean: Array = self._belief.mean.copy()
        move_m = cmath.rect(ways_m[1], mean[3])
        mean[:4] = mean[0] + move_m.real, mean[1] + move_m.imag, np.diff(ways_m)[0] / 0.01, mean[3] + angles_rad[1]
        F = np.eye(len(mean))
        F[0, 3] = -move_m.imag
        F[1, 3] = move_m.real
        F[2, 2] = 0
        has_moved = ways_m[1] or angles_rad[1]
        span_s = time_s - self._time_s if has_moved else 0.0
        variances = [*(span_s * np.array(PROCESS_VARIANCES) + 1e-9), OFFSET_STEP_HZ**2]
        return Gaussian(mean, predict(self._belief, F, np.diag(variances[: len(mean)])).covariance)


class OpenLoop:
    """A pilot that drives by dead reckoning alone, and uses no readings."""

    def __init__(self, start: Start, heading_rad: float, now_s: float) -> None:
        self._pose = Pose(
            complex(start.x_m, start.y_m), 0j, heading_rad, (start.sigma_m**2 / 2, 0, start.sigma_m**2 / 2)
        )
        self._heading_rad = heading_rad
        self._time_s = now_s
        self._twist = HALT

    def note(self, now_s: float, twist: Twist) -> None:
        span_s = now_s - self._time_s
        self._time_s = now_s
        velocity_mps = cmath.rect(self._twist.speed_mps, self._heading_rad + self._twist.turn_radps * span_s / 2)
        self._heading_rad += self._twist.turn_radps * span_s
        self._pose = Pose(
            self._pose.position_m + velocity_mps * span_s, velocity_mps, self._heading_rad, self._pose.covariance_m2
        )
        self._twist = twist

    def fuse(self, observation: Observation, window_s: float) -> int:
        return 0

    def pose(self, time_s: float) -> Pose:
        return self._pose._replace(position_m=self._pose.position_m + self._pose.velocity_mps * (time_s - self._time_s))

    def steer(self, now_s: float, course: Course) -> Twist:
        way_m = course.goal_m - self._pose.position_m
        if abs(way_m) < 0.2 * course.speed_mps:
            course.pass_waypoint()
        error_rad = turn_to(way_m, self._heading_rad)
        speed_mps = course.speed_mps if abs(error_rad) < 0.1 else 0.0
        return Twist(speed_mps, 2 * math.sin(error_rad / 2))
