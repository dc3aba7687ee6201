"""The dTrack papers' filters: an EKF, and the CNLS-EKF that corrects it after a manoeuvre.

The beat between tag and assistant has an unknown offset, shared by a round's readings. The 2007 paper
carries it as a fifth state. The 2010 paper removes it by differencing neighbouring readings, which
correlates their noise: R = sigma^2 D D'. docs/explanation/algorithms.md lists where we depart from the papers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.models.state import POSITION, VELOCITY, Gaussian, constant_velocity
from dopplernet.estimator.records import Array, Status
from dopplernet.estimator.tracking.kalman import correct, predict
from dopplernet.estimator.tracking.papers.cnls import solve_in_disk
from dopplernet.estimator.tracking.papers.standstill import Standstill

OFFSET = 4

# Given in the papers.
ACCELERATION_NOISE_M2PS3 = 0.5
READING_VARIANCE = 0.2
READING_SIGMA_HZ = 0.21
OFFSET_WALK_HZ = 1.0
BARRIER_RADIUS_M = 3.0
DISTRUST_BASES = np.array([5.0, 5.0, 2.0, 2.0, 2.0])

# Left open by the papers.
DISTRUST_SCALE = 0.1
MANOEUVRE_MPS = 0.5
CORRECTION_SPAN_S = 5.0
START_SPEED_SIGMA_MPS = 2.0
OFFSET_JUMP_HZ = 5 * OFFSET_WALK_HZ
MIN_READINGS = 3
# A tag at rest sleeps, so it spent most of a longer gap in its readings standing still.
LONGEST_WAKING_S = 2.0

# Readings that still miss by this many sigmas after the update mean that the state is wrong.
LOST_RESIDUAL = 3.0


@dataclass(frozen=True)
class Variant:
    offset_as_state: bool
    cnls: bool


class DtrackFilter:
    """Tracks one target from a known start."""

    _belief: Gaussian
    _plain: Gaussian

    def __init__(self, variant: Variant, position: Gaussian, time_s: float) -> None:
        self._variant = variant
        self._size = 5 if variant.offset_as_state else 4
        self._mean_nis = 0.0
        self._manoeuvre_s = -math.inf
        self._standstill = Standstill()
        self.time_s = time_s
        self._restart(position, START_SPEED_SIGMA_MPS)

    @property
    def belief(self) -> Gaussian:
        """The state's mean, with the covariance that the plain EKF would have.

        CNLS fuses the same readings a second time, which would shrink the covariance without cause.
        """
        return Gaussian(self._belief.mean, self._plain.covariance)

    def step(self, observation: Observation) -> Status:
        elapsed_s = observation.time_s - self.time_s
        self.time_s = observation.time_s
        if self._standstill.at_rest:
            elapsed_s = min(elapsed_s, LONGEST_WAKING_S)
        enough = observation.is_of(RANGE).any() or len(observation.values) >= MIN_READINGS
        if enough and self._stays_at_rest(observation, elapsed_s):
            return "resting"
        if not enough and self._standstill.at_rest:
            return "coasting"

        velocity_before = self._belief.mean[VELOCITY]
        self._predict(elapsed_s)
        if not enough:
            return "coasting"
        self._allow_for_offset_jump(observation)
        residual, H = self._linearize(observation, math.sqrt(READING_VARIANCE), self._belief.mean)
        self._belief, self._plain = (correct(one, residual, H, np.eye(len(residual))) for one in self._both())

        if self._variant.cnls:
            if elapsed_s > 0 and math.dist(self._belief.mean[VELOCITY], velocity_before) > MANOEUVRE_MPS:
                self._manoeuvre_s = self.time_s
            self._correct_by_cnls(observation)

        residual, _ = self._linearize(observation, math.sqrt(READING_VARIANCE), self._belief.mean)
        self._mean_nis += (float(np.sqrt(np.mean(residual**2))) - self._mean_nis) / 4
        return "searching" if self._mean_nis > LOST_RESIDUAL else "ok"

    def _restart(self, position: Gaussian, speed_sigma_mps: float) -> None:
        mean, P = np.zeros(self._size), np.eye(self._size)
        mean[POSITION], P[POSITION, POSITION] = position
        P[VELOCITY, VELOCITY] *= speed_sigma_mps**2
        self._belief = Gaussian(mean, P)
        self._plain = Gaussian(mean, P.copy())

    def _predict(self, elapsed_s: float) -> None:
        t = elapsed_s
        F = np.eye(self._size)
        Q = np.eye(self._size) * OFFSET_WALK_HZ**2
        F[:4, :4] = constant_velocity(t)
        Q[:4, :4] = ACCELERATION_NOISE_M2PS3 * np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.eye(2))
        self._belief, self._plain = (predict(one, F, Q) for one in self._both())

    def _both(self) -> tuple[Gaussian, Gaussian]:
        return self._belief, self.belief

    def _linearize(self, observation: Observation, sigma: float, state: Array) -> tuple[Array, Array]:
        """Return the residual of the readings and its Jacobian, scaled so that their noise is the identity."""
        if not self._variant.offset_as_state:
            residual, H = observation.without_offset(state)
            return residual / sigma, H / sigma
        expected, H = observation.linearize(state[:4])
        residual = observation.values - expected - observation.is_of(BEAT) * state[OFFSET]
        return residual / sigma, np.column_stack([H, observation.is_of(BEAT)]) / sigma

    def _allow_for_offset_jump(self, observation: Observation) -> None:
        """Move the offset if all beats have jumped at once, as after a retune, so that this is not read as motion."""
        if self._variant.offset_as_state and observation.is_of(BEAT).any():
            residual_hz, _ = self._linearize(observation, 1.0, self._belief.mean)
            jump_hz = float(np.median(residual_hz[observation.is_of(BEAT)]))
            if abs(jump_hz) > OFFSET_JUMP_HZ:
                self._belief.mean[OFFSET] += jump_hz
                for one in self._both():
                    one.covariance[OFFSET, OFFSET] += OFFSET_JUMP_HZ**2

    def _correct_by_cnls(self, observation: Observation) -> None:
        """Fuse the least-squares solution as a reading of the state, trusted less as the manoeuvre ages."""
        age_s = self.time_s - self._manoeuvre_s
        if age_s < CORRECTION_SPAN_S and len(observation.values) > 4:
            residual = partial(self._linearize, observation, READING_SIGMA_HZ)
            solution = solve_in_disk(residual, self._belief.mean, BARRIER_RADIUS_M)
            R = DISTRUST_SCALE * np.diag(DISTRUST_BASES[: self._size] ** age_s)
            self._belief = correct(self._belief, solution - self._belief.mean, np.eye(self._size), R)

    def _stays_at_rest(self, observation: Observation, elapsed_s: float) -> bool:
        if not observation.is_of(BEAT).all():
            return False
        position_m = self.belief.mean[POSITION]
        P = self.belief.covariance[POSITION, POSITION]
        residual, H = observation.without_offset(np.r_[position_m, 0.0, 0.0])
        was_at_rest = self._standstill.at_rest
        crept_m = self._standstill.observe(residual / READING_SIGMA_HZ, H[:, VELOCITY] / READING_SIGMA_HZ, elapsed_s)
        if was_at_rest or self._standstill.at_rest:
            self._restart(Gaussian(position_m + crept_m, P + np.outer(crept_m, crept_m) / 4), 0.1)
        return self._standstill.at_rest
