"""The default filter of a robot: wheel commands as input, and beats as measurements.

The state is the position, a heading vector, the wheels' mismatch as a curvature, and the gain of turns. The heading
vector's length is the wheels' gain. That makes the velocity linear in the state, so an unknown heading is just a vector
of mean zero. An unknown position is handled by a grid of such filters, each weighted by its likelihood.

Echoes make the measured speed too low, and so shorten the heading vector. Any shortfall that the wheels cannot account
for is undone by stretching the predicted motion.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from dopplernet.estimator.driving.echoes import EchoBiases
from dopplernet.estimator.driving.odometry import Odometry
from dopplernet.estimator.driving.pilot import Pose
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.records import Array, Start
from dopplernet.estimator.tracking.layout import Layout

PLACE = slice(0, 2)
HEADING = slice(2, 4)
CURVATURE = 4
TURN_GAIN = 5
FIRST_VARIANCES = (0.5, 0.5, 0.05**2, 0.05**2)
# The variances that each metre adds to the position, the heading, the wheels' gain and the curvature. The last is what
# each radian of turning adds to the heading.
SLIP_M2 = 0.02**2
SLIP_RAD2 = 0.04**2
GAIN_DRIFT = 0.003**2
CURVATURE_DRIFT = 0.001**2
TURN_SLIP_RAD2 = 0.03**2
# The velocity in one window is uncertain by these fractions of the speed, and of the speed's change in the window.
SLIP_FRACTION = 0.02
LAG_FRACTION = 0.2
FIRST_NOISE_HZ = 0.25
MIN_NOISE_HZ = 0.03
NOISE_MEMORY = 150.0
OFFSET_VARIANCE = 1e4
OUTLIER_SIGMAS = 4.5
MAX_OUTLIERS = 2
# The filter restarts if its normalised innovation squared (NIS) per reading, averaged over a few rounds, exceeds this.
DIVERGED_NIS = 4.0
NIS_GAIN = 0.3
MAX_NIS = 10.0
KNOWN_HEADING_RAD = 0.3
# With a coarser grid, a robot close to an anchor can settle metres from its true place.
GRID = 14
FOUND_M = 1.0
STEPS = 8
# The wheels may be this fraction too slow. A larger shortfall in the measured speed is put down to echoes, whose
# variance is about equal to that shortfall.
WHEEL_ERROR = 0.08
# Echoes are learnt only while the position's sigma is below this, or its error would pass for echoes.
LEARNING_M = 3.0
# A turn of this radius or less covers no new ground.
TIGHT_TURN_M = 0.25


class Locator:
    _means: Array
    _covariances: Array

    def __init__(self, layout: Layout, odometry: Odometry, start: Start | None, now_s: float) -> None:
        self._layout = layout
        self._odometry = odometry
        self._time_s = now_s
        self._noise_hz2 = FIRST_NOISE_HZ**2
        self._noise_freedom = 10.0
        self._echoes = EchoBiases(6)
        self._echo_variance = 0.0
        self._stretch = 1.0
        self._begin(start)

    @property
    def mismatch(self) -> tuple[float, float]:
        """The curvature with which the robot drives when told to go straight, and the gain of its turns."""
        curvature, turn_gain = self._probabilities() @ self._means[:, CURVATURE:]
        return float(curvature), float(turn_gain)

    def pose(self, time_s: float) -> Pose:
        means, covariances, _ = self._predicted(time_s)
        mean, P = self._merged(means, covariances)
        heading = complex(*mean[HEADING])
        spread = math.sqrt(P[2, 2] + P[3, 3])
        is_known = spread < KNOWN_HEADING_RAD * abs(heading)
        across = np.array([-heading.imag, heading.real])
        P = P + self._echo_variance * self._echoes.unit_covariance
        if self._is_image(mean):
            P[PLACE, PLACE] += self._layout.radius_m**2 / 2 * np.eye(2)
        ways_m, _ = self._odometry.since(time_s, time_s + np.array([-0.1, 0]))
        return Pose(
            complex(*mean[PLACE]),
            self._stretch * heading * float(np.diff(ways_m)[0]) / 0.1,
            cmath.phase(heading) if is_known else None,
            (float(P[0, 0]), float(P[0, 1]), float(P[1, 1])),
            math.sqrt(max(across @ P[HEADING, HEADING] @ across, 0.0)) / abs(heading) ** 2 if is_known else math.pi,
        )

    def fuse(self, observation: Observation, window_s: float) -> int:
        best = int(self._log_probabilities.argmax())
        way_m, angle_rad = np.abs(self._odometry.since(self._time_s, np.array([observation.time_s])))[:, 0]
        self._means, self._covariances, F = self._predicted(observation.time_s)
        self._echoes.move(F[best], way_m, max(way_m - TIGHT_TURN_M * angle_rad, 0.0))
        self._time_s = observation.time_s
        residuals, H, R, by_velocity, pace_mps = self._linearized(observation, window_s)
        velocity_hz = _pairs(pace_mps[best] * np.exp(1j * math.atan2(*self._means[best, HEADING][::-1])))
        velocity_hz /= observation.wave.length_m
        S = H @ self._covariances @ H.swapaxes(1, 2) + R
        kept = np.arange(residuals.shape[1])
        for _ in range(MAX_OUTLIERS):  # each reading is judged against what the others say
            inverse = np.linalg.inv(S[best][np.ix_(kept, kept)])
            sigmas = np.abs(inverse @ residuals[best, kept]) / np.sqrt(inverse.diagonal())
            if sigmas.max() < OUTLIER_SIGMAS or len(kept) <= 5:
                break
            kept = np.delete(kept, sigmas.argmax())
        residuals = residuals[:, kept, None]
        H = H[:, kept]
        S = S[:, kept][:, :, kept]
        _, P = self._merged(self._means, self._covariances)  # for the echoes, the grid is treated as one wide filter
        K = np.linalg.solve(H[best] @ P @ H[best].T + R[best][np.ix_(kept, kept)], H[best] @ P).T
        self._echoes.correct(observation.nodes_m[kept], velocity_hz, K, H[best])
        is_near = P[0, 0] + P[1, 1] < LEARNING_M**2
        whitened = np.linalg.solve(S, residuals)
        squares = (residuals * whitened).sum(axis=(1, 2))
        shared = H @ self._covariances
        self._means = self._means + (shared.swapaxes(1, 2) @ whitened)[..., 0]
        P = self._covariances - shared.swapaxes(1, 2) @ np.linalg.solve(S, shared)
        self._covariances = (P + P.swapaxes(1, 2)) / 2
        self._log_probabilities -= (squares + np.linalg.slogdet(S)[1]) / 2
        if (freedom := len(kept) - 3) > 0:
            unexplained_hz = _unexplained(residuals[best, :, 0], by_velocity[best, kept])
            self._learn_noise(unexplained_hz, freedom)
            if is_near:
                self._echoes.learn(observation.nodes_m[kept], velocity_hz, unexplained_hz, freedom, self._noise_hz2)
        self._review(min(float(squares.min()) / (len(kept) - 1), MAX_NIS))
        return len(kept)

    def _begin(self, start: Start | None) -> None:
        low_m = self._layout.low_m
        size_m = np.maximum(self._layout.high_m - self._layout.low_m, 1.0)
        if start is None:
            places_m = low_m + (np.indices((GRID, GRID)).reshape(2, -1).T + 0.5) * size_m / GRID
            variances_m2 = (size_m / GRID / 2) ** 2
        else:
            places_m = np.array([[start.x_m, start.y_m]])
            variances_m2 = np.full(2, start.sigma_m**2 / 2)
        self._means = np.hstack([places_m, np.tile([0.0, 0, 0, 1], (len(places_m), 1))])
        self._covariances = np.tile(np.diag([*variances_m2, *FIRST_VARIANCES]), (len(places_m), 1, 1))
        self._log_probabilities = np.zeros(len(places_m))
        self._mean_nis = 1.0
        self._echoes.restart()

    def _review(self, nis: float) -> None:
        self._mean_nis += NIS_GAIN * (nis - self._mean_nis)
        mean, P = self._merged(self._means, self._covariances)
        self._judge_echoes(mean[HEADING], P[HEADING, HEADING])
        if not self._mean_nis < DIVERGED_NIS or not np.isfinite(P).all():
            self._begin(None)
        elif len(self._means) > 1 and P[0, 0] + P[1, 1] < FOUND_M**2 and not self._is_image(mean):
            self._means = mean[None]
            self._covariances = P[None]
            self._log_probabilities = np.zeros(1)

    def _is_image(self, mean: Array) -> bool:
        """Return whether a search has left its grid, as when strong echoes lead it to the robot's mirror image."""
        outside_m = math.dist(mean[PLACE], mean[PLACE].clip(self._layout.low_m, self._layout.high_m))
        return len(self._means) > 1 and outside_m > FOUND_M

    def _judge_echoes(self, heading: Array, covariance: Array) -> None:
        """Update the echoes' variance and the stretch from the length of the heading vector.

        That length is the measured speed divided by the commanded speed.
        """
        gain = float(np.hypot(*heading))
        self._echo_variance = self._echoes.variance
        self._stretch = 1.0
        if covariance.trace() < (KNOWN_HEADING_RAD * gain) ** 2:
            excused = WHEEL_ERROR + math.sqrt(abs(heading @ covariance @ heading)) / gain
            if (lacking := 1 - gain) > excused:
                slowing = lacking - excused**2 / lacking
                self._echo_variance = max(self._echo_variance, slowing)
                self._stretch = 1 + slowing / gain

    def _probabilities(self) -> Array:
        probabilities = np.exp(self._log_probabilities - self._log_probabilities.max())
        return np.asarray(probabilities / probabilities.sum())

    def _merged(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        probabilities = self._probabilities()
        offsets = means - probabilities @ means
        return probabilities @ means, np.tensordot(
            probabilities, covariances + offsets[:, :, None] * offsets[:, None], 1
        )

    def _sweep(self, start_s: float, end_s: float) -> tuple[Array, Array, np.ndarray, Array]:
        """Integrate the odometry over a period, in `STEPS` small steps.

        Returns the distances and angles since the state's time, at the ends and middles of the steps. Also returns each
        step's displacement for a unit heading vector, and each step's length.
        """
        ways_m, angles_rad = self._odometry.since(self._time_s, np.linspace(start_s, end_s, 2 * STEPS + 1))
        turned_rad = np.outer(self._means[:, CURVATURE], ways_m) + np.outer(self._means[:, TURN_GAIN], angles_rad)
        steps_m = np.diff(ways_m[::2])
        return ways_m, angles_rad, steps_m * np.exp(1j * turned_rad[:, 1::2]), steps_m

    def _predicted(self, time_s: float) -> tuple[Array, Array, Array]:
        ways_m, angles_rad, moves, steps_m = self._sweep(self._time_s, time_s)
        moves = self._stretch * moves
        means = self._means.copy()
        heading = self._means[:, 2] + 1j * self._means[:, 3]
        turn = np.exp(1j * (means[:, CURVATURE] * ways_m[-1] + means[:, TURN_GAIN] * angles_rad[-1]))
        means[:, PLACE] += _pairs(heading * moves.sum(axis=1))
        means[:, HEADING] = _pairs(heading * turn)
        F = np.tile(np.eye(6), (len(means), 1, 1))
        F[:, PLACE, HEADING] = _as_matrices(moves.sum(axis=1))
        F[:, HEADING, HEADING] = _as_matrices(turn)
        for column, lever in ((CURVATURE, ways_m), (TURN_GAIN, angles_rad)):
            F[:, PLACE, column] = _pairs(1j * heading * (moves @ lever[1::2]))
            F[:, HEADING, column] = _pairs(1j * heading * turn * lever[-1])
        driven_m = np.abs(steps_m).sum()
        turned_rad = np.abs(np.diff(angles_rad)).sum()
        across = _pairs(1j * heading * turn)
        P = F @ self._covariances @ F.swapaxes(1, 2) + driven_m * np.diag(
            [SLIP_M2, SLIP_M2, GAIN_DRIFT, GAIN_DRIFT, CURVATURE_DRIFT, 0]
        )
        P[:, HEADING, HEADING] += (
            (SLIP_RAD2 * driven_m + TURN_SLIP_RAD2 * turned_rad) * across[:, :, None] * across[:, None]
        )
        return means, P, F

    def _linearized(self, observation: Observation, window_s: float) -> tuple[Array, Array, Array, Array, np.ndarray]:
        """Return each filter's residuals in Hz, their Jacobian and their noise covariance.

        Also returns their Jacobian by the velocity, and the odometry's velocity for a unit heading vector.
        """
        *_, moves, steps_m = self._sweep(self._time_s - window_s / 2, self._time_s + window_s / 2)
        pace = moves.sum(axis=1) / window_s
        velocities_mps = _pairs(pace * (self._means[:, 2] + 1j * self._means[:, 3]))
        rates_mps, J = BEAT.linearize(np.hstack([self._means[:, PLACE], velocities_mps]), observation.nodes_m)
        J = J / BEAT.unit(observation.wave)
        H = np.concatenate([J[..., :2], J[..., 2:] @ _as_matrices(pace), np.zeros_like(J[..., :2])], axis=-1)
        residuals = observation.values - rates_mps / BEAT.unit(observation.wave)
        speeds_mps = steps_m * STEPS / window_s
        doubt_mps = SLIP_FRACTION * np.abs(speeds_mps).max() + LAG_FRACTION * np.ptp(speeds_mps)
        R = self._noise_hz2 * np.eye(len(observation.values)) + doubt_mps**2 * J[..., 2:] @ J[..., 2:].swapaxes(1, 2)
        return residuals - np.median(residuals, axis=1, keepdims=True), H, R + OFFSET_VARIANCE, J[..., 2:], pace

    def _learn_noise(self, unexplained_hz: Array, freedom: int) -> None:
        square_hz2 = float(unexplained_hz @ unexplained_hz) / freedom
        self._noise_freedom = min(self._noise_freedom + freedom, NOISE_MEMORY)
        self._noise_hz2 += freedom / self._noise_freedom * (min(square_hz2, 5 * self._noise_hz2) - self._noise_hz2)
        self._noise_hz2 = max(self._noise_hz2, MIN_NOISE_HZ**2)


def _unexplained(residuals_hz: Array, by_velocity: Array) -> Array:
    """Return the part of the residuals that no velocity and offset can explain.

    Wheel slip then passes neither for noise nor for echoes.
    """
    A = np.column_stack([by_velocity, np.ones(len(residuals_hz))])
    return np.asarray(residuals_hz - A @ np.linalg.lstsq(A, residuals_hz)[0])


def _pairs(numbers: np.ndarray) -> Array:
    """Return complex numbers as (real, imaginary) pairs on a new last axis."""
    return np.array(numbers, complex)[..., None].view(float)


def _as_matrices(numbers: np.ndarray) -> Array:
    """Return the 2x2 matrices that multiply a (real, imaginary) pair by these complex numbers."""
    return _pairs(numbers[..., None] * [1, 1j]).swapaxes(-1, -2).copy()
