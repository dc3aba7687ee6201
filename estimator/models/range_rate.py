"""A range rate in m/s, as a radar gives it: dr/dt = v . (p - s) / r. It is positive away from the node."""

from __future__ import annotations

from dopplernet.estimator.models.model import Model, Prediction, Vector
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.range import distance


def distance_rate(offset_m: Vector, velocity_mps: Vector) -> Prediction:
    range_m, sight, _ = distance(offset_m, velocity_mps)
    (x, y, z), (vx, vy, vz) = sight, velocity_mps
    rate_mps = x * vx + y * vy + z * vz
    # Zero at rest: a still target says nothing about where it is.
    by_position = ((vx - rate_mps * x) / range_m, (vy - rate_mps * y) / range_m, (vz - rate_mps * z) / range_m)
    return rate_mps, by_position, sight


RANGE_RATE = Model("radial_mps", distance_rate, Noise(0.08), nodes_needed=4)
