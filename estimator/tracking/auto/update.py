"""The robust Kalman update of one belief by one round.

A reading is Gaussian, or else an outlier with Cauchy's heavy tails. Each is judged by its leave-one-out residual,
against what the prior and the round's other readings predict for it, so a sharp turn, which moves all readings
together, is not mistaken for a fault. A doubtful reading is fused with a larger variance, as in expectation
propagation, but is never wholly left out.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.noise import cauchy
from dopplernet.estimator.models.state import Gaussian
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import TINY, invert
from dopplernet.estimator.tracking.auto.records import NONE, Record, Records
from dopplernet.jit.compiler import compiled

compiled(cauchy)

# A larger round is fused in parts, because the cost grows with the cube of this.
MAX_JOINT_READINGS = 16
# The variance of an offset that a group of readings shares. It only needs to be far larger than their errors.
UNKNOWN_OFFSET = 1e6
# A reading that is at least this likely to be good keeps its full weight, which saves time.
SURELY_GOOD = 0.95


class Workspace(NamedTuple):
    """Room for the update's matrices, so that it allocates nothing."""

    HP: Array  # each reading's covariance with the states
    information: Array  # the inverse of the innovations' covariance
    weighted: Array  # that, times the innovations
    gains: Array


@compiled
def new_workspace(size: int) -> Workspace:
    joint = MAX_JOINT_READINGS
    return Workspace(np.empty((joint, size)), np.empty((joint, joint)), np.empty(joint), np.empty(size))


@compiled
def weigh(tuning: Record, P: Array, kinematic_size: int, size: int, readings: Records, work: Workspace) -> float:
    """Judges linearised readings against a prior with this covariance, and returns their log likelihood."""
    HP, A, weighted, _ = work
    count = len(readings)
    _fill_covariances(P, kinematic_size, size, readings, HP, A)
    log_likelihood = -invert(A, count) / 2
    for i in range(count):
        weighted[i] = 0.0
        for j in range(count):
            weighted[i] += A[i, j] * readings[j].innovation
    # One outlier makes the others look like outliers too, so the worst go first.
    for _ in range(count):
        worst = NONE
        worst_chi2 = tuning.gate**2
        for i in range(count):
            if readings[i].good == 1 and weighted[i] ** 2 > worst_chi2 * A[i, i]:
                worst, worst_chi2 = i, weighted[i] ** 2 / A[i, i]
        if worst == NONE:
            break
        _judge(tuning, readings[worst], weighted[worst], A[worst, worst])
        log_likelihood += _reweigh(tuning, readings, worst, A, weighted)
    for i in range(count):
        reading = readings[i]
        was_good = reading.good
        density = _judge(tuning, reading, weighted[i], A[i, i])
        if min(was_good, reading.good) < SURELY_GOOD:
            log_likelihood += _reweigh(tuning, readings, i, A, weighted)
        # The likelihood of the Gaussian that stands in for this reading is swapped for its true likelihood.
        variance = reading.predicted_variance + reading.used_variance
        log_likelihood += math.log(density * math.sqrt(variance)) + reading.residual**2 / variance / 2
    for i in range(count):
        log_likelihood -= weighted[i] * readings[i].innovation / 2
    return log_likelihood


@compiled
def correct(prior: Gaussian, size: int, count: int, work: Workspace, mean: Array, P: Array) -> None:
    """Writes the first `size` states of the posterior, for the `count` readings that were last weighed."""
    HP, A, weighted, gains = work
    for i in range(size):
        mean[i] = prior.mean[i]
        for j in range(size):
            P[i, j] = prior.covariance[i, j]
    for one in range(count):
        for j in range(size):
            mean[j] += weighted[one] * HP[one, j]
            gains[j] = 0.0
        for other in range(count):
            factor = A[one, other]
            for j in range(size):
                gains[j] += factor * HP[other, j]
        for i in range(size):
            factor = HP[one, i]
            for j in range(size):
                P[i, j] -= factor * gains[j]
    for i in range(size):
        for j in range(i):
            P[i, j] = P[j, i]


@compiled
def _fill_covariances(P: Array, kinematic_size: int, size: int, readings: Records, HP: Array, S: Array) -> None:
    """Writes H P, and the innovations' covariance H P H' + R."""
    for one in range(len(readings)):
        reading = readings[one]
        for j in range(size):
            HP[one, j] = 0.0
        for i in range(kinematic_size):
            factor = reading.jacobian[i]
            for j in range(size if factor else 0):
                HP[one, j] += factor * P[i, j]
        for i, factor in ((reading.gain_state, reading.expected), (reading.offset_state, 1.0)):
            for j in range(0 if i == NONE else size):
                HP[one, j] += factor * P[i, j]
    for one in range(len(readings)):
        reading = readings[one]
        for other in range(one + 1):
            total = UNKNOWN_OFFSET if reading.group and reading.group == readings[other].group else 0.0
            for i in range(kinematic_size):
                total += reading.jacobian[i] * HP[other, i]
            if reading.gain_state != NONE:
                total += reading.expected * HP[other, reading.gain_state]
            if reading.offset_state != NONE:
                total += HP[other, reading.offset_state]
            S[one, other] = total
            S[other, one] = total
        reading.used_variance = reading.noise_variance + reading.curvature_variance
        reading.good = 1.0
        S[one, one] += reading.used_variance


@compiled
def _judge(tuning: Record, reading: Record, weighted_innovation: float, information: float) -> float:
    """Sets a reading's leave-one-out residual and the probability that it is good. Returns the residual's density."""
    residual = reading.residual = weighted_innovation / information
    predicted = reading.predicted_variance = max(1 / information - reading.used_variance, 0.0)
    noise = reading.noise_variance + reading.curvature_variance
    variance = predicted + noise
    too_small, too_large = reading.outlier_fractions[0], reading.outlier_fractions[1]
    good = (1 - too_small - too_large) * math.exp(-(residual**2) / variance / 2) / math.sqrt(math.tau * variance)
    # Near zero, the prediction's own error blurs which side an outlier is on.
    side = (1 + residual / math.sqrt(variance + residual**2)) / 2
    width = math.sqrt(tuning.outlier_sigmas**2 * noise + predicted)
    outlier = 2 * (too_small + side * (too_large - too_small)) * cauchy(residual, width)
    reading.good = good / (good + outlier + TINY)
    return float(good + outlier + TINY)


@compiled
def _reweigh(tuning: Record, readings: Records, i: int, A: Array, weighted: Array) -> float:
    """Gives a judged reading the variance that it deserves. Returns the change in the likelihood's log scale."""
    reading = readings[i]
    variance = reading.noise_variance + reading.curvature_variance
    predicted = reading.predicted_variance
    # The estimate should move as far as it would on average, over the good case and the outlier.
    as_outlier = (tuning.outlier_sigmas**2 * variance + reading.residual**2) / 2
    precision = reading.good / (predicted + variance) + (1 - reading.good) / (predicted + as_outlier)
    change = max(1 / precision - predicted, variance) - reading.used_variance
    reading.used_variance += change
    # The Sherman-Morrison formula, in a form that keeps its digits for a very large change.
    ratio = (predicted + reading.used_variance) * A[i, i]
    count = len(readings)
    for one in range(count):
        factor = change / ratio * A[one, i]
        for other in range(count):
            if one != i and other != i:
                A[one, other] -= factor * A[i, other]
    for one in range(count):
        A[one, i] /= ratio
        A[i, one] = A[one, i]
    for one in range(count):
        weighted[one] = 0.0
        for other in range(count):
            weighted[one] += A[one, other] * readings[other].innovation
    return -math.log(ratio) / 2


@compiled
def residual_variance(reading: Record) -> float:
    """Returns the variance that a judged reading's residual has if the reading is good."""
    return float(reading.noise_variance + reading.curvature_variance + reading.predicted_variance)


@compiled
def is_rejected(tuning: Record, reading: Record) -> bool:
    return bool(reading.residual**2 > tuning.gate**2 * residual_variance(reading))
