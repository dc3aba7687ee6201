"""Non-linear least squares, with the position held inside a disk by a logarithmic barrier.

It minimises  |e(x)|^2 / 2 - log(r - d),  where e is the residual of the readings and d is the distance from the
disk's centre. With u the unit vector from the centre, the barrier has

    gradient  u / (r - d)        Hessian  u u' / (r - d)^2 + (I - u u') / (d (r - d)).

The barrier is a cone at the centre, where the search starts, so d is rounded off by a centimetre there.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import Array

# A function of the state that returns (measured - expected) and the Jacobian of expected, both scaled by the noise.
Residual = Callable[[Array], tuple[Array, Array]]

ROUNDING_M = 0.01
MAX_STEPS = 15
MAX_HALVINGS = 12
SETTLED = 1e-4


def barrier(offset_m: Array, radius_m: float) -> tuple[float, Array, Array]:
    """Return the barrier's value, gradient and Hessian at an offset from the centre. The value is infinite outside."""
    distance_m = math.sqrt(offset_m @ offset_m + ROUNDING_M**2)
    room_m = radius_m - distance_m
    if room_m <= 0:
        return math.inf, np.zeros(2), np.zeros((2, 2))
    outward = offset_m / distance_m
    radial = np.outer(outward, outward)
    hessian = radial / room_m**2 + (np.eye(2) - radial) / (distance_m * room_m)
    return -math.log(room_m), outward / room_m, hessian


def solve_in_disk(residual: Residual, start: Array, radius_m: float) -> Array:
    """Return the state that fits best within `radius_m` of the start, by Gauss-Newton with step halving."""

    def expand(state: Array) -> tuple[float, Array, Array]:
        penalty, barrier_gradient, curvature = barrier(state[POSITION] - start[POSITION], radius_m)
        error, J = residual(state)
        gradient = -J.T @ error
        hessian = J.T @ J
        gradient[POSITION] += barrier_gradient
        hessian[POSITION, POSITION] += curvature
        return float(error @ error) / 2 + penalty, gradient, hessian

    state = start
    cost, gradient, hessian = expand(state)
    for _ in range(MAX_STEPS):
        # Least squares, because receivers on one line leave the Hessian singular.
        step = -np.linalg.lstsq(hessian, gradient, rcond=1e-10)[0]
        for _ in range(MAX_HALVINGS):
            trial = expand(state + step)
            if trial[0] < cost:
                break
            step /= 2
        else:
            break
        state = state + step
        gain = cost - trial[0]
        cost, gradient, hessian = trial
        if gain < SETTLED:
            break
    return state
