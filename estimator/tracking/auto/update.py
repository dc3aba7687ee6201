"""One Kalman update of a belief by a round's weighted readings.

A shared offset is not a state: taking its group's weighted mean out of residuals and Jacobian removes it exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, objmode

from dopplernet.estimator.models.model import Prediction, Vector
from dopplernet.estimator.models.range import distance
from dopplernet.estimator.models.range_rate import distance_rate
from dopplernet.estimator.models.state import CALIBRATED, OFFSET, PLANAR, SCALE, VX, VY, VZ, Gaussian, X, Y, Z
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import TINY, select, solve
from dopplernet.estimator.tracking.auto.storage import Records
from dopplernet.jit.compiler import compiled

# The first two are compiled in. Any other is called back in Python.
_PREDICTORS: list[Callable[[Vector, Vector], Prediction]] = [compiled(distance), compiled(distance_rate)]
DISTANCE, DISTANCE_RATE = range(2)


def predictor_number(predict: Callable[[Vector, Vector], Prediction]) -> int:
    if predict not in _PREDICTORS:
        _PREDICTORS.append(predict)
    return _PREDICTORS.index(predict)


def _call(predictor: int, offset_m: Vector, velocity_mps: Vector) -> Any:
    """With NumPy's numbers, so that a division by zero only spoils one track."""
    x, y, z, vx, vy, vz = np.array([*offset_m, *velocity_mps])
    value, by_position, by_velocity = _PREDICTORS[predictor]((x, y, z), (vx, vy, vz))
    return tuple(map(float, (value, *by_position, *by_velocity)))


def _in_python(predictor: int, offset_m: Vector, velocity_mps: Vector) -> Prediction:
    with objmode(found="UniTuple(float64, 7)"):
        found = _call(predictor, offset_m, velocity_mps)
    return found[0], found[1:4], found[4:]


_call_back: Any = njit(_in_python)


@compiled
def linearize(readings: Records, state: Array) -> None:
    """Sets each reading's residual and slopes at this state."""
    z_m, vz_mps = (0.0, 0.0) if len(state) == PLANAR else (state[Z], state[VZ])
    velocity_mps = (state[VX], state[VY], vz_mps)
    for reading in readings:
        offset_m = (state[X] - reading.node_m[0], state[Y] - reading.node_m[1], z_m - reading.node_m[2])
        if reading.predictor == DISTANCE:
            value, by_position, by_velocity = distance(offset_m, velocity_mps)
        elif reading.predictor == DISTANCE_RATE:
            value, by_position, by_velocity = distance_rate(offset_m, velocity_mps)
        else:
            value, by_position, by_velocity = _call_back(reading.predictor, offset_m, velocity_mps)
        slopes, gain, reading.expected = reading.slopes, 1.0, value
        if reading.predictor == DISTANCE_RATE:
            gain, value = 1 - reading.slowing, (1 - reading.slowing) * value
        elif reading.predictor == DISTANCE and len(state) == CALIBRATED:
            gain, slopes[SCALE], slopes[OFFSET] = 1 + state[SCALE], value, 1.0
            value = gain * value + state[OFFSET]
        slopes[X], slopes[Y], slopes[Z] = gain * by_position[0], gain * by_position[1], gain * by_position[2]
        slopes[VX], slopes[VY], slopes[VZ] = gain * by_velocity[0], gain * by_velocity[1], gain * by_velocity[2]
        reading.residual = reading.value - value
        if reading.period:
            reading.residual -= reading.period * np.rint(reading.residual / reading.period)


@compiled
def _group_from(readings: Records, first: int) -> int:
    """The end of the group that begins here, or 0 if none does."""
    end = readings[first].group_end
    return 0 if first and readings[first - 1].group_end == end else int(end)


@compiled
def remove_medians(readings: Records) -> None:
    """Takes each group's median out of its residuals. Unlike its mean, that needs no weights."""
    for first in range(len(readings)):
        end = _group_from(readings, first)
        if end:
            residuals = np.zeros(end - first)
            for at in range(first, end):
                residuals[at - first] = readings[at].residual
            median = select(residuals, len(residuals) // 2)
            for at in range(first, end):
                readings[at].residual -= median


@compiled
def _remove_mean(group: Records, size: int) -> None:
    total, residual = TINY, 0.0
    for reading in group:
        total += reading.weight
        residual += reading.weight * reading.residual
    for reading in group:
        reading.residual -= residual / total
        reading.offset_variance = 1 / total
    for i in range(size):
        slope = 0.0
        for reading in group:
            slope += reading.weight * reading.slopes[i]
        for reading in group:
            reading.slopes[i] -= slope / total


@compiled
def update(prior: Gaussian, around: Array, readings: Records) -> tuple[Gaussian, float]:
    """Linearised at `around`. It leaves each reading's residual after the update.

    Also returns the log likelihood, up to a term that depends only on the weights.
    """
    size = len(around)
    linearize(readings, around)
    for reading in readings:
        for i in range(size):
            reading.residual -= reading.slopes[i] * (prior.mean[i] - around[i])
    for first in range(len(readings)):
        end = _group_from(readings, first)
        if end:
            _remove_mean(readings[first:end], size)

    information, gradient, squares = np.zeros((size, size)), np.zeros(size), 0.0
    for reading in readings:
        squares += reading.weight * reading.residual**2
        for i in range(size):
            weighted = reading.weight * reading.slopes[i]
            gradient[i] += weighted * reading.residual
            for j in range(size):
                information[i, j] += weighted * reading.slopes[j]
    # P = (I + P0 H'WH)^-1 P0 never inverts the prior, which is singular for a target at rest.
    shrink, P, mean = np.zeros((size, size)), prior.covariance.copy(), prior.mean.copy()
    for i in range(size):
        shrink[i, i] = 1.0
        for k in range(size):
            for j in range(size):
                shrink[i, j] += P[i, k] * information[k, j]
    log_determinant = solve(shrink, P)
    for i in range(size):
        step = 0.0
        for j in range(size):
            P[i, j] = P[j, i] = (P[i, j] + P[j, i]) / 2
            step += P[i, j] * gradient[j]
        mean[i] += step
        squares -= step * gradient[i]
        for reading in readings:
            reading.residual -= reading.slopes[i] * step
    return Gaussian(mean, P), -(abs(squares) + log_determinant) / 2
