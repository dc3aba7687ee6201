"""Cramér-Rao bounds: the least error that any tracker can have with a layout.

Positions are (places, 2). `nodes_m` holds x, y and the height above the target. `weights` is (places, nodes): one over
a reading's variance in m/s, and zero where the node does not see the place.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.measurement import POSITION, VELOCITY, constant_velocity, range_rates
from dopplernet.estimator.records import Array

HEADINGS = 6
LEG_FRACTIONS = (-0.375, -0.125, 0.125, 0.375)
# Stands for no information at all, and keeps matrices invertible.
NOTHING = 1e-9


class Sensors(NamedTuple):
    """Nodes that measure range rates together, once each period. Beats share an unknown offset."""

    nodes_m: Array
    weights: Array
    period_s: float
    shared_offset: bool


def round_information(states: Array, sensors: Sensors) -> Array:
    """The Fisher information (places, 4, 4) that one round holds on position and velocity."""
    _, H = range_rates(states, sensors.nodes_m)
    weights = sensors.weights[..., None]
    if sensors.shared_offset:
        H = H - (weights * H).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + NOTHING)
    return np.asarray(H.swapaxes(1, 2) @ (weights * H))


def velocity_bound_mps(positions_m: Array, sensors: Sensors) -> Array:
    """The RMS error in velocity from one round, at a known position. This is the radar paper's bound."""
    J = round_information(np.pad(positions_m, ((0, 0), (0, 2))), sensors)[:, VELOCITY, VELOCITY]
    return np.asarray(np.sqrt(np.trace(np.linalg.inv(J + NOTHING * np.eye(2)), axis1=1, axis2=2)))


def tracking_bound_m(positions_m: Array, groups: Sequence[Sensors], speed_mps: float, leg_s: float) -> Array:
    """The RMS position error that settles in for a target that keeps crossing each place on straight legs.

    Each leg, taken whole, holds information on its middle and its velocity. With the velocity eliminated, that is J a
    second. Errors in velocity, and the unknown moments of turns, make the position wander by Q a second. The posterior
    bound settles where P J P = Q.
    """
    J, of_velocity = np.zeros((2, len(positions_m), 2, 2)) + NOTHING * np.eye(2)
    for heading_rad in np.arange(HEADINGS) * np.pi / HEADINGS:  # the opposite headings give the same
        middles = np.pad(positions_m, ((0, 0), (0, 2)))
        middles[:, VELOCITY] = speed_mps * np.cos(heading_rad), speed_mps * np.sin(heading_rad)
        rate = np.zeros((len(positions_m), 4, 4))
        for F in (constant_velocity(fraction * leg_s) for fraction in LEG_FRACTIONS):
            for group in groups:
                rate += F.T @ round_information(middles @ F.T, group) @ F / (group.period_s * len(LEG_FRACTIONS))
        own, shared = rate[:, VELOCITY, VELOCITY] + NOTHING * np.eye(2), rate[:, VELOCITY, POSITION]
        J += (rate[:, POSITION, POSITION] - shared.swapaxes(1, 2) @ np.linalg.solve(own, shared)) / HEADINGS
        of_velocity += own / HEADINGS
    period_s = min(group.period_s for group in groups)
    Q = np.linalg.inv(of_velocity) + (speed_mps * period_s) ** 2 / 12 / leg_s * np.eye(2)
    root = np.linalg.cholesky(Q)
    values, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ J @ root)
    variances_m2 = ((root @ vectors) ** 2).sum(axis=1) / np.sqrt(np.maximum(values, NOTHING**2))
    return np.asarray(np.sqrt(variances_m2.sum(axis=1)))
