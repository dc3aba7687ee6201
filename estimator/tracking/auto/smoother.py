"""The two-filter smoother of Fraser and Potter, for multiple models as Helmick, Blair and Hoffman have it.

A second filter runs through the rounds from the end. What it predicts for a round rests on later readings alone, so it
is independent of the first filter's fix, and the two are multiplied.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import Gaussian, X, Y
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import NEGLIGIBLE, copy_belief, invert, merge, normalize
from dopplernet.estimator.tracking.auto.integrity import cover_lasting_errors
from dopplernet.estimator.tracking.auto.records import Hypothesis, Setup
from dopplernet.jit.compiler import compiled


@compiled
def smooth(setup: Setup, hypothesis: Hypothesis, fix: Gaussian, chances: Array, priors: Gaussian) -> None:
    """Improves the first filter's fix in place, by each mode's prediction as far as it agrees with the fix."""
    size = setup.kinematic_size
    means = np.empty((len(chances), size))
    covariances = np.empty((len(chances), size, size))
    weights = np.empty(len(chances))
    for mode in range(len(chances)):
        copy_belief(priors.mean[mode], priors.covariance[mode], means[mode], covariances[mode], size)
        cover_lasting_errors(setup, hypothesis, covariances[mode])
    other = Gaussian(np.empty(size), np.empty((size, size)))
    merge(chances, means, covariances, other.mean, other.covariance, size)
    for mode in range(len(chances)):
        weights[mode] = math.log(chances[mode]) + _multiply(fix, means[mode], covariances[mode])
    normalize(weights)
    gaps_m = (other.mean[X] - fix.mean[X], other.mean[Y] - fix.mean[Y])
    expected_m2 = other.covariance[X, X] + other.covariance[Y, Y] + fix.covariance[X, X] + fix.covariance[Y, Y]
    merge(weights, means, covariances, fix.mean, fix.covariance, size)
    # If the filters disagree, one of them is wrong, and the place between them is as doubtful as they are apart.
    if gaps_m[X] ** 2 + gaps_m[Y] ** 2 > setup.tuning.gate**2 * expected_m2:
        for i in range(2):
            for j in range(2):
                fix.covariance[i, j] += (gaps_m[i] / 2) * (gaps_m[j] / 2)


@compiled
def _multiply(fix: Gaussian, mean: Array, P: Array) -> float:
    """Turns `mean` and `P` into their product with the fix. Returns the log likelihood that both are of one state."""
    size = len(mean)
    inverse = P.copy()
    before = P.copy()
    gaps = mean.copy()
    for i in range(size):
        gaps[i] = fix.mean[i] - mean[i]
        inverse[i, i] += NEGLIGIBLE  # at rest, both know the velocity exactly
        for j in range(size):
            inverse[i, j] += fix.covariance[i, j]
    cost = invert(inverse, size)
    for i in range(size):
        for k in range(size):
            gain = 0.0
            for j in range(size):
                gain += before[i, j] * inverse[j, k]
            mean[i] += gain * gaps[k]
            cost += gaps[i] * inverse[i, k] * gaps[k]
            for j in range(size):
                P[i, j] -= gain * before[k, j]
    return -cost / 2
