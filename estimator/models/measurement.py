"""What a node measures of a target, and how the target moves.

A state is (x, y, vx, vy) in metres and seconds. Motion is planar, but distances are three-dimensional:
`nodes_m` holds each node's x, y and its height above the target. Range rate is positive away from the node.

The functions broadcast: states (..., 4) and nodes (..., n, 3) give values (..., n) and Jacobians (..., n, 4).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dopplernet.estimator.records import Array

POSITION, VELOCITY = slice(0, 2), slice(2, 4)

# The direction to a node is undefined on top of it.
MIN_RANGE_M = 1e-3


def _sight(state: Array, nodes_m: Array) -> tuple[Array, Array]:
    """The ranges (..., n, 1), and the horizontal part of the unit vectors from the nodes (..., n, 2)."""
    offset_m = state[..., None, POSITION] - nodes_m[..., :2]
    squared = offset_m[..., :1] ** 2 + offset_m[..., 1:] ** 2 + nodes_m[..., 2:] ** 2
    range_m = np.maximum(np.sqrt(squared), MIN_RANGE_M)
    return range_m, offset_m / range_m


def ranges(state: Array, nodes_m: Array) -> tuple[Array, Array]:
    """r = |p - s| in metres, and its Jacobian."""
    range_m, sight = _sight(state, nodes_m)
    return range_m[..., 0], np.concatenate([sight, np.zeros_like(sight)], axis=-1)


def range_rates(state: Array, nodes_m: Array) -> tuple[Array, Array]:
    """dr/dt = v . (p - s) / r in m/s, and its Jacobian."""
    range_m, sight = _sight(state, nodes_m)
    velocity = state[..., None, VELOCITY]
    rate_mps = sight[..., :1] * velocity[..., :1] + sight[..., 1:] * velocity[..., 1:]
    # Zero at rest: a still target says nothing about where it is.
    by_position = (velocity - rate_mps * sight) / range_m
    return rate_mps[..., 0], np.concatenate([by_position, sight], axis=-1)


def doppler_shifts(state: Array, nodes_m: Array, wavelength_m: float) -> tuple[Array, Array]:
    """-(dr/dt) / wavelength in Hz, and its Jacobian. Approaching a receiver raises the beat."""
    rate_mps, H = range_rates(state, nodes_m)
    return -rate_mps / wavelength_m, -H / wavelength_m


def constant_velocity(elapsed_s: float, size: int = 4) -> Array:
    """The transition matrix. States beyond the fourth stay as they are."""
    F = np.eye(size)
    F[0, 2] = F[1, 3] = elapsed_s
    return F


@dataclass(frozen=True, slots=True)
class Observation:
    """A round as arrays, one row a reading."""

    time_s: float
    nodes_m: Array
    values: Array
    is_beat: NDArray[np.bool_]
    is_range: NDArray[np.bool_]
    wavelength_m: float

    def linearize(self, state: Array) -> tuple[Array, Array]:
        """The expected values, each in its own unit, and their Jacobian. Beats lack their shared offset."""
        expected, H = range_rates(state, self.nodes_m)
        if self.is_beat.any():
            rows = self.is_beat
            expected[rows], H[rows] = doppler_shifts(state, self.nodes_m[rows], self.wavelength_m)
        if self.is_range.any():
            rows = self.is_range
            expected[rows], H[rows] = ranges(state, self.nodes_m[rows])
        return expected, H

    def without_offset(self, state: Array) -> tuple[Array, Array]:
        """The residual and its Jacobian, with the beats replaced by their decorrelated differences."""
        expected, H = self.linearize(state)
        rows, beats = np.column_stack([self.values - expected, H]), self.is_beat
        if beats.any():
            rows = np.vstack([_decorrelated_differences(int(beats.sum())) @ rows[beats], rows[~beats]])
        return rows[:, 0], rows[:, 1:]


@cache
def _decorrelated_differences(count: int) -> Array:
    """Differences of neighbouring readings, multiplied by the inverse root of D D'."""
    D = np.diff(np.eye(count), axis=0)
    return np.linalg.solve(np.linalg.cholesky(D @ D.T), D).astype(np.float64)
