"""Turns a round of a batch into records, and linearises their models."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, objmode

from dopplernet.estimator.models.bearing import direction
from dopplernet.estimator.models.model import Prediction, Vector
from dopplernet.estimator.models.range import distance
from dopplernet.estimator.models.range_rate import distance_rate
from dopplernet.estimator.models.rssi import strength
from dopplernet.estimator.models.state import POSITIONS, SPATIAL, VELOCITIES, VX, VY, VZ, Gaussian, X, Y, Z
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.tracking.auto.algebra import select, spread_m2
from dopplernet.estimator.tracking.auto.records import NONE, READING, Records, Setup
from dopplernet.estimator.tracking.batch import Batch
from dopplernet.jit.compiler import compiled

# The built-in models are compiled in. Any other is called back in Python.
_PREDICTORS: list[Callable[[Vector, Vector], Prediction]] = [
    compiled(predict) for predict in (distance, distance_rate, direction, strength)
]
DISTANCE, DISTANCE_RATE, DIRECTION, STRENGTH = range(len(_PREDICTORS))


def predictor_number(predict: Callable[[Vector, Vector], Prediction]) -> int:
    if predict not in _PREDICTORS:
        _PREDICTORS.append(predict)
    return _PREDICTORS.index(predict)


def _call(predictor: int, offset_m: Vector, velocity_mps: Vector) -> Any:
    """Calls a user's model with NumPy's numbers, so that a division by zero only spoils one track."""
    x, y, z, vx, vy, vz = np.array([*offset_m, *velocity_mps])
    value, by_position, by_velocity = _PREDICTORS[predictor]((x, y, z), (vx, vy, vz))
    return tuple(map(float, (value, *by_position, *by_velocity)))


def _in_python(predictor: int, offset_m: Vector, velocity_mps: Vector) -> Prediction:
    with objmode(found="UniTuple(float64, 7)"):
        found = _call(predictor, offset_m, velocity_mps)
    return found[0], found[1:4], found[4:]


_call_back: Any = njit(_in_python)


@compiled
def _predict(predictor: int, offset_m: Vector, velocity_mps: Vector) -> Prediction:
    if predictor == DISTANCE:
        return distance(offset_m, velocity_mps)
    if predictor == DISTANCE_RATE:
        return distance_rate(offset_m, velocity_mps)
    if predictor == DIRECTION:
        return direction(offset_m, velocity_mps)
    if predictor == STRENGTH:
        return strength(offset_m, velocity_mps)
    return _call_back(predictor, offset_m, velocity_mps)  # type: ignore[no-any-return]


@compiled
def readings_of(setup: Setup, batch: Batch, row: int, repeats: Index) -> Records:
    """Returns a round's readings other than stuck ones, in the units of their models' predictions."""
    readings: Records = np.zeros(batch.bounds[row + 1] - batch.bounds[row], READING)
    count = 0
    for at in range(batch.bounds[row], batch.bounds[row + 1]):
        if repeats[at]:
            continue
        reading = readings[count]
        count += 1
        kind = setup.kinds[batch.kinds[at]]
        reading.at = at
        reading.kind = batch.kinds[at]
        reading.node = batch.nodes[at]
        reading.group = batch.groups[at]
        reading.predictor = kind.predictor
        reading.is_rate = kind.is_rate
        reading.period = kind.period
        reading.value = batch.values[at]
        reading.legs = 1 if batch.references[at] < 0 else 2
        for leg in range(reading.legs):
            for axis in range(3):
                reading.nodes_m[leg, axis] = setup.nodes_m[batch.references[at] if leg else reading.node, axis]
            reading.nodes_m[leg, 2] -= setup.height_m
    readings = readings[:count]
    _remove_medians(readings)  # before the change of unit, in which a large offset would swallow the digits
    for reading in readings:
        reading.value *= setup.kinds[reading.kind].unit
    return readings


@compiled
def _remove_medians(readings: Records) -> None:
    """Takes each group's median out of its values, which leaves little of the offset that the group shares."""
    values = np.empty(len(readings))
    first = 0
    for end in range(1, len(readings) + 1):
        values[end - 1] = readings[end - 1].value
        if end == len(readings) or readings[end].group != readings[first].group:
            median = select(values[first:end], (end - first) // 2) if readings[first].group else 0.0
            for at in range(first, end):
                readings[at].value -= median
            first = end


@compiled
def linearize(readings: Records, mean: Array, around: Array) -> None:
    """Sets each reading's Jacobian at the state `around`, and its innovation for a prior with this mean."""
    z_m, vz_mps = (around[Z], around[VZ]) if len(around) == SPATIAL else (0.0, 0.0)
    velocity_mps = (around[VX], around[VY], vz_mps)
    shared = 0.0
    for at in range(len(readings)):
        reading = readings[at]
        gain = 1.0 if reading.gain_state == NONE else 1 + mean[reading.gain_state]
        reading.expected = 0.0
        for i in range(SPATIAL):
            reading.jacobian[i] = 0.0
        for leg in range(reading.legs):
            offset_m = (
                around[X] - reading.nodes_m[leg, 0],
                around[Y] - reading.nodes_m[leg, 1],
                z_m - reading.nodes_m[leg, 2],
            )
            value, by_position, by_velocity = _predict(reading.predictor, offset_m, velocity_mps)
            reading.expected += value
            for axis in range(3):
                reading.jacobian[POSITIONS[axis]] += gain * by_position[axis]
                reading.jacobian[VELOCITIES[axis]] += gain * by_velocity[axis]
        offset = 0.0 if reading.offset_state == NONE else mean[reading.offset_state]
        reading.correction = (gain - 1) * reading.expected + offset
        innovation = reading.value - reading.bias - reading.expected - reading.correction
        for i in range(len(around)):
            innovation -= reading.jacobian[i] * (mean[i] - around[i])
        if reading.period:
            innovation -= reading.period * np.rint(innovation / reading.period)
        if reading.group:  # any offset will do, and this one keeps the innovations small
            if not at or readings[at - 1].group != reading.group:
                shared = reading.expected
            innovation += shared
        reading.innovation = innovation


@compiled
def allow_for_curvature(readings: Records, belief: Gaussian) -> None:
    """Sets the variance of the second-order terms that linearising leaves out. The Jacobians must have been set.

    They matter when a node is not much further away than the position is uncertain.
    """
    mean, P = belief
    axis_m2 = spread_m2(P) / 2
    for reading in readings:
        range_m2 = (mean[X] - reading.nodes_m[0, 0]) ** 2 + (mean[Y] - reading.nodes_m[0, 1]) ** 2
        angle2 = axis_m2 / (range_m2 + reading.nodes_m[0, 2] ** 2 + axis_m2)
        if reading.is_rate:
            speed_mps = np.hypot(mean[VX], mean[VY])
            reading.curvature_variance = (
                reading.legs**2 * angle2 * ((2 * speed_mps) ** 2 * angle2 + (P[VX, VX] + P[VY, VY]) / 2)
            )
        else:
            gradient2 = reading.jacobian[X] ** 2 + reading.jacobian[Y] ** 2 + reading.jacobian[Z] ** 2
            reading.curvature_variance = angle2 * axis_m2 * gradient2
