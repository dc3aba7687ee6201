"""A bearing in radians: the direction from the node to the target, anticlockwise from the x axis."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.model import Model, Prediction, Vector
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.range import MIN_RANGE_M

# This is a little over a full turn. Larger bearings are probably in degrees.
MAX_BEARING_RAD = 7.0


def direction(offset_m: Vector, velocity_mps: Vector) -> Prediction:
    x_m, y_m, _ = offset_m
    square_m2 = np.maximum(x_m**2 + y_m**2, MIN_RANGE_M**2)
    return np.arctan2(y_m, x_m), (-y_m / square_m2, x_m / square_m2, 0.0), (0.0, 0.0, 0.0)


BEARING = Model("bearing_rad", direction, Noise(0.05), nodes_needed=2, period=math.tau)
