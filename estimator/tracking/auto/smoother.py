"""The two-filter smoother of Fraser and Potter, for multiple models as Helmick, Blair and Hoffman have it.

A second filter runs through the rounds from the end. What it predicts for a round rests on later readings alone, so it
is independent of the first filter's fix, and the two are multiplied.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import SPATIAL, Gaussian, X, Y
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import chi2_of, collapse, put, solve
from dopplernet.estimator.tracking.auto.modes import MODES
from dopplernet.estimator.tracking.auto.motion import foresee
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.stated import state
from dopplernet.estimator.tracking.auto.storage import Record, Records
from dopplernet.jit.compiler import compiled


@compiled
def smooth(fix: Gaussian, chances: Array, modes: Gaussian, track: Record, noises: Records, elapsed_s: float) -> None:
    """Improves the first filter's fix in place, by each mode's prediction as far as it agrees with the fix."""
    means, covariances = np.zeros((MODES, SPATIAL)), np.zeros((MODES, SPATIAL, SPATIAL))
    for mode in range(MODES):
        predicted = Gaussian(modes.mean[mode].copy(), modes.covariance[mode].copy())
        foresee(track, mode, predicted, fix, elapsed_s)
        state(predicted, track, noises, means[mode], covariances[mode])
    other, weights, best = collapse(chances, means, covariances, SPATIAL), np.zeros(MODES), -np.inf
    for mode in range(MODES):
        weights[mode] = math.log(chances[mode]) + _multiply(fix, means[mode], covariances[mode])
        best = max(best, weights[mode])
    for mode in range(MODES):
        weights[mode] = math.exp(weights[mode] - best)
    both = collapse(weights, means, covariances, SPATIAL)

    # If they disagree, one of them is wrong, and the place between them is as doubtful as they are apart.
    P, Q, gaps_m = fix.covariance, other.covariance, (other.mean[X] - fix.mean[X], other.mean[Y] - fix.mean[Y])
    chi2 = chi2_of(gaps_m[0], gaps_m[1], P[X, X] + Q[X, X], P[X, Y] + Q[X, Y], P[Y, Y] + Q[Y, Y])
    for i in range(2 if chi2 > SETTINGS.max_chi2 else 0):
        for j in range(2):
            both.covariance[i, j] += gaps_m[i] * gaps_m[j] / 4
    put(both, fix.mean, fix.covariance)


@compiled
def _multiply(fix: Gaussian, mean: Array, P: Array) -> float:
    """Turns `mean` and `P` into their product with the fix. Returns the log likelihood that both are of one state."""
    S, inverse, before, gaps = P.copy(), np.eye(SPATIAL), P.copy(), mean.copy()
    for i in range(SPATIAL):
        gaps[i] = fix.mean[i] - mean[i]
        for j in range(SPATIAL):
            S[i, j] += fix.covariance[i, j] + 1e-9 * (i == j)
    cost = solve(S, inverse)
    for i in range(SPATIAL):
        for k in range(SPATIAL):
            gain = 0.0
            for j in range(SPATIAL):
                gain += before[i, j] * inverse[j, k]
            mean[i] += gain * gaps[k]
            cost += gaps[i] * inverse[i, k] * gaps[k]
            for j in range(SPATIAL):
                P[i, j] -= gain * before[k, j]
    return -cost / 2
