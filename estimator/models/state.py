"""The parts of a target's state, in metres and seconds. A filter keeps the first four, six or all eight."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.records import Array

# Z counts from the height that the target was given. A length reads (1 + SCALE) times the truth, plus OFFSET.
X, Y, VX, VY, Z, VZ, SCALE, OFFSET = range(8)
# The three sizes of a state.
PLANAR = Z
SPATIAL = SCALE
CALIBRATED = OFFSET + 1
# In the plane.
POSITION = slice(X, VX)
VELOCITY = slice(VX, Z)
POSITIONS = (X, Y, Z)
VELOCITIES = (VX, VY, VZ)


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    def at(self, index: Any) -> Gaussian:
        """One or some of a stack of beliefs."""
        return Gaussian(self.mean[index], self.covariance[index])


def axes_of(size: int) -> int:
    return 2 if size == PLANAR else 3


def constant_velocity(elapsed_s: float, size: int = PLANAR) -> Array:
    """The transition matrix. Any other states stay as they are."""
    F = np.eye(size)
    F[X, VX] = F[Y, VY] = elapsed_s
    if size >= SPATIAL:
        F[Z, VZ] = elapsed_s
    return F
