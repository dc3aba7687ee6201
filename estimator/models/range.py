"""A range in metres: r = |p - s|, where p is the target and s the node."""

from __future__ import annotations

import numpy as np

from dopplernet.estimator.models.model import Model, Prediction, Vector
from dopplernet.estimator.models.noise import Noise

# The direction to a node is undefined on top of it.
MIN_RANGE_M = 1e-3


def distance(offset_m: Vector, velocity_mps: Vector) -> Prediction:
    x_m, y_m, z_m = offset_m
    range_m = np.maximum(np.sqrt(x_m**2 + y_m**2 + z_m**2), MIN_RANGE_M)
    return range_m, (x_m / range_m, y_m / range_m, z_m / range_m), (0.0, 0.0, 0.0)


# Ranges read up to some per cent long because of the radios' clocks, and decimetres long because of their antennas.
RANGE = Model(
    "range_m",
    distance,
    Noise(0.3, has_echoes=True, biased_fraction=0.5, bias_sigmas=1.0, gain_sigma=0.02, offset_sigma=0.1),
)
