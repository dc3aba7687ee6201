"""Estimates what echoes add to a robot's error, beyond the white noise that its filter models.

Echoes make each anchor seem to lie in a slightly wrong direction, so a reading is off by the dot product of a bias
vector and the velocity. That vector depends on the place: it changes over new ground, and no number of laps on one spot
averages it out. Its variance is learnt from how well an anchor's past residuals predict its next one, which white noise
does not do.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.records import Array, Index

# The bias vectors decorrelate over `LASTS_M` of new ground. Their learnt variance fades over `MEMORY_M` of driving.
LASTS_M = 7.0
MEMORY_M = 60.0
# Correlation within this many sigmas of chance is ignored, so that an open field shows no echoes.
CHANCE_SIGMAS = 1.5


class EchoBiases:
    """Learns the variance of the anchors' bias vectors, and tracks their effect on the filter's error."""

    def __init__(self, states: int) -> None:
        self._rows: dict[tuple[float, ...], int] = {}
        # For each anchor: the sums of its residuals times the velocity, and of the velocity's square.
        self._sums = np.zeros((0, 2))
        self._squares = np.zeros((0, 2, 2))
        self._found = self._expected = self._chance2 = 0.0
        # For bias vectors of unit variance: the covariance of the state's error, and its cross-covariance with each
        # vector.
        self._covariance = np.zeros((states, states))
        self._shared = np.zeros((states, 0, 2))

    @property
    def variance(self) -> float:
        """The variance of each component of a bias vector, which is about that of an anchor's bearing in radians."""
        chance = CHANCE_SIGMAS * math.sqrt(self._chance2)
        return (self._found - chance**2 / self._found) / self._expected if self._found > chance else 0.0

    @property
    def unit_covariance(self) -> Array:
        """The covariance that bias vectors of unit variance would have added to the state's error."""
        return self._covariance

    def restart(self) -> None:
        """Forget the accumulated error when the filter restarts. The room is the same, so the variance is kept."""
        self._covariance[:], self._shared[:] = 0.0, 0.0

    def move(self, F: Array, driven_m: float, new_ground_m: float) -> None:
        same, kept = math.exp(-new_ground_m / LASTS_M), math.exp(-driven_m / MEMORY_M)
        self._sums = same * self._sums
        self._squares = same * self._squares
        self._found = kept * self._found
        self._expected = kept * self._expected
        self._chance2 = kept**2 * self._chance2
        self._covariance = F @ self._covariance @ F.T
        self._shared = same * np.tensordot(F, self._shared, 1)

    def correct(self, nodes_m: Array, velocity_hz: Array, K: Array, H: Array) -> None:
        """Propagate the biases through one update with gain `K`. `velocity_hz` is in wavelengths a second."""
        rows = self._rows_of(nodes_m)
        A = np.eye(len(K)) - K @ H
        self._shared = np.tensordot(A, self._shared, 1)
        again = self._shared[:, rows] @ velocity_hz @ K.T
        self._covariance = A @ self._covariance @ A.T + again + again.T + velocity_hz @ velocity_hz * K @ K.T
        self._shared[:, rows] += K[..., None] * velocity_hz

    def learn(self, nodes_m: Array, velocity_hz: Array, residuals_hz: Array, freedom: int, noise_hz2: float) -> None:
        rows = self._rows_of(nodes_m)
        predicted = self._sums[rows] @ velocity_hz
        self._found += float(residuals_hz @ predicted)
        self._chance2 += noise_hz2 * float(predicted @ predicted)
        self._expected += freedom * float((self._squares[rows] @ velocity_hz @ velocity_hz).mean())
        self._sums[rows] += residuals_hz[:, None] * velocity_hz
        self._squares[rows] += np.outer(velocity_hz, velocity_hz)

    def _rows_of(self, nodes_m: Array) -> Index:
        rows = np.array([self._rows.setdefault(tuple(node_m), len(self._rows)) for node_m in nodes_m.tolist()])
        if more := len(self._rows) - len(self._sums):
            self._sums = np.pad(self._sums, ((0, more), (0, 0)))
            self._squares = np.pad(self._squares, ((0, more), (0, 0), (0, 0)))
            self._shared = np.pad(self._shared, ((0, 0), (0, more), (0, 0)))
        return rows
