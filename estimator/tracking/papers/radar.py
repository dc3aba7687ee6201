"""The radar paper's trackers: Newton-Raphson, and an EKF and a Laplace filter with or without velocity correction.

Velocity correction solves the round for the velocity alone, which is linear once the position is taken as known. If
that velocity's heading is over 20 degrees from the predicted one, it replaces the prediction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import POSITION, VELOCITY, Gaussian, constant_velocity
from dopplernet.estimator.records import Array, Status
from dopplernet.estimator.tracking.kalman import correct, predict

# Given in the paper.
PROCESS_VARIANCE = 0.5
CORRECTED_VELOCITY_VARIANCE_PER_S = 0.2
READING_VARIANCE = 0.4
TURN_RAD = math.radians(20)

NEWTON_STEPS = 20
NEWTON_SIGMA = 0.06
SETTLED = 1e-6


@dataclass(frozen=True)
class RadarVariant:
    velocity_correction: bool
    # One Newton-Raphson step from the prediction is the EKF. The Laplace filter goes on towards the posterior's mode.
    iterations: int = 1


def solve_velocity(observation: Observation, position_m: Array) -> Array | None:
    """Return the velocity that fits the round best at this position, or None if the round does not determine it."""
    residual, H = observation.without_offset(np.r_[position_m, 0.0, 0.0])
    velocity, _, rank, _ = np.linalg.lstsq(H[:, VELOCITY], residual, rcond=1e-3)
    return velocity.astype(np.float64) if rank == 2 else None


class RadarFilter:
    """The paper's EKF or, with several iterations, its Laplace filter."""

    def __init__(self, variant: RadarVariant, position: Gaussian, time_s: float) -> None:
        self._variant = variant
        self._time_s = time_s
        self._has_velocity = False
        self.belief = _still(position)

    def step(self, observation: Observation) -> Status:
        elapsed_s = observation.time_s - self._time_s
        self._time_s = observation.time_s
        F = constant_velocity(elapsed_s)
        predicted = predict(self.belief, F, PROCESS_VARIANCE * elapsed_s * np.eye(4))
        if not len(observation.values):
            self.belief = predicted
            return "coasting"

        velocity = solve_velocity(observation, predicted.mean[POSITION])
        if velocity is not None and self._is_turn(predicted.mean[VELOCITY], velocity):
            Q = np.diag([PROCESS_VARIANCE] * 2 + [CORRECTED_VELOCITY_VARIANCE_PER_S] * 2) * elapsed_s
            predicted = predict(self.belief, F, Q)
            predicted.mean[VELOCITY] = velocity
            self._has_velocity = True

        self.belief = predicted
        for _ in range(self._variant.iterations):
            residual, H = observation.without_offset(self.belief.mean)
            innovation = residual + H @ (self.belief.mean - predicted.mean)
            self.belief = correct(predicted, innovation, H, READING_VARIANCE * np.eye(len(residual)))
        return "ok"

    def _is_turn(self, predicted: Array, solved: Array) -> bool:
        if not self._has_velocity:  # the paper starts from a known velocity
            return True
        angle_rad = math.atan2(predicted[0] * solved[1] - predicted[1] * solved[0], predicted @ solved)
        return self._variant.velocity_correction and abs(angle_rad) > TURN_RAD


class NewtonRaphson:
    """Solves each round by itself, starting from the last solution."""

    def __init__(self, position: Gaussian, time_s: float) -> None:
        self.belief = _still(position)

    def step(self, observation: Observation) -> Status:
        state = self.belief.mean.copy()
        if len(observation.values) < len(state):
            return "coasting"
        for _ in range(NEWTON_STEPS):
            residual, H = observation.without_offset(state)
            step = np.linalg.lstsq(H, residual, rcond=1e-9)[0]
            state += step
            if step @ step < SETTLED:
                break
        self.belief = Gaussian(state, NEWTON_SIGMA**2 * np.linalg.inv(H.T @ H + 1e-9 * np.eye(4)).astype(np.float64))
        return "ok"


def _still(position: Gaussian) -> Gaussian:
    mean, P = np.zeros(4), np.eye(4)
    mean[POSITION], P[POSITION, POSITION] = position
    return Gaussian(mean, P)
