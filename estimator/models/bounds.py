"""Cramér-Rao bounds: the least error that any tracker can have with a layout.

Positions are (places, 2). `nodes_m` holds x, y and the height above the target. `weights` is (places, nodes): one over
a reading's variance in its prediction's unit, and zero where the node does not see the place.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.state import POSITIONS, VELOCITIES, VELOCITY, constant_velocity
from dopplernet.estimator.records import Array

HEADINGS = 6
LEG_FRACTIONS = (-0.375, -0.125, 0.125, 0.375)
# A tiny amount of information, which stands for none and keeps matrices invertible.
NOTHING = 1e-9


class Sensors(NamedTuple):
    """Nodes that measure one kind together, once each period."""

    nodes_m: Array
    weights: Array
    period_s: float
    model: Model


def round_information(states: Array, sensors: Sensors) -> Array:
    """Return the Fisher information (places, size, size) that one round holds on position and velocity."""
    _, H = sensors.model.linearize(states, sensors.nodes_m)
    weights = sensors.weights[..., None]
    if sensors.model.shares_offset:
        H = H - (weights * H).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + NOTHING)
    return np.asarray(H.swapaxes(1, 2) @ (weights * H))


def velocity_bound_mps(positions_m: Array, sensors: Sensors) -> Array:
    """Return the radar paper's bound: the RMS error in velocity from one round, at a known position."""
    J = round_information(np.pad(positions_m, ((0, 0), (0, 2))), sensors)[:, VELOCITY, VELOCITY]
    return np.asarray(np.sqrt(np.trace(np.linalg.inv(J + NOTHING * np.eye(2)), axis1=1, axis2=2)))


def tracking_variances_m2(
    positions_m: Array,
    groups: Sequence[Sensors],
    speed_mps: float,
    leg_s: float,
    dimensions: int = 2,
    ranges: Sensors | None = None,
) -> Array:
    """Return the steady-state variance on each axis, for a target that crosses each place on straight, level legs.

    Each leg as a whole holds information on its midpoint and its velocity. With the velocity eliminated, that is J per
    second. Errors in velocity, and the unknown moments of turns, make the position wander by Q per second. The
    posterior bound P settles where P J P = Q.

    Between ranges that are T apart, the variance grows by Q T / 2 on average. Even exact ranges leave that much.
    """
    size = 2 * dimensions
    eye = np.eye(dimensions)
    position, velocity = np.array(POSITIONS[:dimensions]), np.array(VELOCITIES[:dimensions])
    J, of_velocity = np.zeros((2, len(positions_m), dimensions, dimensions)) + NOTHING * eye
    for heading_rad in np.arange(HEADINGS) * np.pi / HEADINGS:  # the opposite headings give the same
        middles = np.pad(positions_m, ((0, 0), (0, size - 2)))
        middles[:, VELOCITY] = speed_mps * np.cos(heading_rad), speed_mps * np.sin(heading_rad)
        rate = np.zeros((len(positions_m), size, size))
        for F in (constant_velocity(fraction * leg_s, size) for fraction in LEG_FRACTIONS):
            for group in groups:
                rate += F.T @ round_information(middles @ F.T, group) @ F / (group.period_s * len(LEG_FRACTIONS))
        own = rate[:, velocity[:, None], velocity] + NOTHING * eye
        shared = rate[:, velocity[:, None], position]
        J += (rate[:, position[:, None], position] - shared.swapaxes(1, 2) @ np.linalg.solve(own, shared)) / HEADINGS
        of_velocity += own / HEADINGS
    period_s = min(group.period_s for group in groups)
    Q = np.linalg.inv(of_velocity) + (speed_mps * period_s) ** 2 / 12 / leg_s * eye
    if ranges is not None:
        gap_s = ranges.period_s
        states = np.pad(positions_m, ((0, 0), (0, size - 2)))
        of_round = round_information(states, ranges)[:, position[:, None], position] + NOTHING * eye
        # Even with no range rates at all, a target strays between two ranges only if it turns.
        Q = np.linalg.inv(np.linalg.inv(Q) + eye / (speed_mps**2 * gap_s * min(gap_s / leg_s, 1)))
        J += np.linalg.inv(np.linalg.inv(of_round) + Q * gap_s / 4) / gap_s
    root = np.linalg.cholesky(Q)
    values, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ J @ root)
    return np.asarray(((root @ vectors) ** 2 / np.sqrt(np.maximum(values, NOTHING**2))[:, None]).sum(axis=2))
