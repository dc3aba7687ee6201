"""Small dense algebra as plain loops. For matrices of this size they beat a call to LAPACK, and compile quickly."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import POSITIONS, VELOCITIES, Gaussian, X, Y, axes_of
from dopplernet.estimator.records import Array
from dopplernet.jit.compiler import compiled

TINY = 1e-30

compiled(axes_of)


@compiled
def solve(A: Array, B: Array) -> float:
    """Turns B into the solution of A X = B by Gauss-Jordan elimination, and spoils A. Returns log |det A|."""
    size, determinant = len(A), 1.0
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(A[i, k]) > abs(A[best, k]) else best
        pivot = A[best, k]
        determinant *= pivot
        for j in range(size):
            A[best, j], A[k, j] = A[k, j], A[best, j] / pivot
            B[best, j], B[k, j] = B[k, j], B[best, j] / pivot
        for i in range(size):
            factor = A[i, k]
            if i != k and factor != 0:
                for j in range(size):
                    A[i, j] -= factor * A[k, j]
                    B[i, j] -= factor * B[k, j]
    return math.log(abs(determinant))


@compiled
def variance_along(slopes: Array, P: Array) -> float:
    total = 0.0
    for i in range(len(P)):
        for j in range(len(P)):
            total += slopes[i] * P[i, j] * slopes[j]
    return total


@compiled
def chi2_of(x: float, y: float, xx: float, xy: float, yy: float) -> float:
    """Of a vector in the plane, given its covariance."""
    return (x * x * yy - 2 * x * y * xy + y * y * xx) / (abs(xx * yy - xy * xy) + 1e-12)


@compiled
def spread_m2(P: Array) -> float:
    """The mean square of the horizontal error."""
    return float(P[X, X] + P[Y, Y])


@compiled
def speed_change2(after: Array, before: Array) -> float:
    total = 0.0
    for axis in range(axes_of(len(after))):
        total += (after[VELOCITIES[axis]] - before[VELOCITIES[axis]]) ** 2
    return total


@compiled
def add_motion(P: Array, one: int, other: int, of_position: float, shared: float, of_velocity: float) -> None:
    """Adds process noise between two axes."""
    P[POSITIONS[one], POSITIONS[other]] += of_position
    P[POSITIONS[one], VELOCITIES[other]] += shared
    P[VELOCITIES[one], POSITIONS[other]] += shared
    P[VELOCITIES[one], VELOCITIES[other]] += of_velocity


@compiled
def put(source: Gaussian, mean: Array, P: Array) -> None:
    """Copies as many states as both have."""
    size = min(len(mean), len(source.mean))
    for i in range(size):
        mean[i] = source.mean[i]
        for j in range(size):
            P[i, j] = source.covariance[i, j]


@compiled
def merge(weights: Array, means: Array, covariances: Array, mean: Array, P: Array) -> None:
    """Adds a mixture's moments to `mean` and `P`, for as many states as they have. The weights need not add up to 1."""
    total, size = 0.0, len(mean)
    for k in range(len(weights)):
        total += weights[k]
    for k in range(len(weights)):
        for i in range(size):
            mean[i] += weights[k] / total * means[k, i]
    for k in range(len(weights)):
        weight = weights[k] / total
        for i in range(size if weight else 0):
            apart = means[k, i] - mean[i]
            for j in range(size):
                P[i, j] += weight * (covariances[k, i, j] + apart * (means[k, j] - mean[j]))


@compiled
def collapse(weights: Array, means: Array, covariances: Array, size: int) -> Gaussian:
    mean, P = np.zeros(size), np.zeros((size, size))
    merge(weights, means, covariances, mean, P)
    return Gaussian(mean, P)


@compiled
def select(values: Array, rank: int) -> float:
    """The value that sorting would put at this rank, by Hoare's method. It reorders the values."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return float(values[rank])
