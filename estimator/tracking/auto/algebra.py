"""Small dense algebra as plain loops. For matrices of this size they beat a call to LAPACK, and compile quickly."""

from __future__ import annotations

import math

from dopplernet.estimator.models.state import POSITIONS, VELOCITIES, X, Y, axes_of
from dopplernet.estimator.records import Array
from dopplernet.jit.compiler import compiled

# Keeps a division or a logarithm finite.
TINY = 1e-30
# A weight below this fraction of the total changes no result, and is skipped to save time.
NEGLIGIBLE = 1e-9

compiled(axes_of)


@compiled
def invert(A: Array, size: int) -> float:
    """Inverts the first `size` rows and columns of a positive definite matrix in place. Returns its log determinant."""
    log_determinant = 0.0
    determinant = 1.0
    for k in range(size):
        pivot = A[k, k]
        determinant *= pivot
        if not TINY < determinant < 1 / TINY:
            log_determinant += math.log(determinant)
            determinant = 1.0
        A[k, k] = 1.0
        scale = 1 / pivot
        for j in range(size):
            A[k, j] *= scale
        for i in range(size):
            factor = A[i, k]
            if i != k:
                A[i, k] = 0.0
                for j in range(size):
                    A[i, j] -= factor * A[k, j]
    return log_determinant + math.log(determinant)


@compiled
def spread_m2(P: Array) -> float:
    """Returns the mean square of the horizontal error."""
    return float(P[X, X] + P[Y, Y])


@compiled
def add_motion(P: Array, one: int, other: int, of_position: float, shared: float, of_velocity: float) -> None:
    """Adds process noise between two axes."""
    P[POSITIONS[one], POSITIONS[other]] += of_position
    P[POSITIONS[one], VELOCITIES[other]] += shared
    P[VELOCITIES[one], POSITIONS[other]] += shared
    P[VELOCITIES[one], VELOCITIES[other]] += of_velocity


@compiled
def copy_belief(mean: Array, P: Array, to_mean: Array, to_P: Array, size: int) -> None:
    for i in range(size):
        to_mean[i] = mean[i]
        for j in range(size):
            to_P[i, j] = P[i, j]


@compiled
def clear_state(mean: Array, P: Array, state: int, variance: float) -> None:
    """Sets one state to zero with this variance, independent of all others."""
    mean[state] = 0.0
    for i in range(len(mean)):
        P[state, i] = 0.0
        P[i, state] = 0.0
    P[state, state] = variance


@compiled
def merge(weights: Array, means: Array, covariances: Array, mean: Array, P: Array, size: int) -> None:
    """Writes the mean and covariance of a mixture's first `size` states. The weights need not add up to 1."""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k]
    for i in range(size):
        mean[i] = 0.0
        for j in range(size):
            P[i, j] = 0.0
    for k in range(len(weights)):
        weight = weights[k] / total
        for i in range(size if weight > NEGLIGIBLE else 0):
            mean[i] += weight * means[k, i]
    for k in range(len(weights)):
        weight = weights[k] / total
        for i in range(size if weight > NEGLIGIBLE else 0):
            apart = weight * (means[k, i] - mean[i])
            for j in range(size):
                P[i, j] += weight * covariances[k, i, j] + apart * (means[k, j] - mean[j])


@compiled
def normalize(log_weights: Array) -> float:
    """Turns logarithms into weights that add up to 1, in place. Returns the logarithm of their former sum."""
    best = -math.inf
    for log_weight in log_weights:
        best = max(best, log_weight)
    total = 0.0
    for k in range(len(log_weights)):
        log_weights[k] = math.exp(log_weights[k] - best)
        total += log_weights[k]
    for k in range(len(log_weights)):
        log_weights[k] /= total
    return best + math.log(total)


@compiled
def select(values: Array, rank: int) -> float:
    """Returns the value that sorting would put at this rank, by Hoare's method. It reorders the values."""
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
