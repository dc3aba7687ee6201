"""From the filter's belief, which takes all errors to be fresh, to the one that is stated."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import CALIBRATED, OFFSET, POSITIONS, SCALE, SPATIAL, Gaussian
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import put, solve
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import Record, Records
from dopplernet.jit.compiler import compiled


@compiled
def state(belief: Gaussian, track: Record, noises: Records, mean: Array, P: Array) -> None:
    """Writes the first six states. Real errors last and do not average out, so the covariance is widened."""
    chance, limit = SETTINGS.correlations
    widening = tempering = 1.0
    for noise in noises:
        correlation = min(max(noise.correlation - chance, 0.0), limit)
        if noise.paces:  # of rates, where slip has allowed for half of it
            correlation /= 2
        # The motion forgets an error soon, as if it faded by this much each round. The calibration forgets nothing.
        widening = max(widening, (1 + correlation) / (1 - correlation))
        repeats = min(noise.readings / max(noise.nodes, 1), SETTINGS.long_memory)
        tempering = max(tempering, widening, 1 + repeats * correlation)
    put(belief, mean, P)
    if len(belief.mean) == CALIBRATED:
        _doubt_calibration(belief, track.offset_sigma_m, tempering, widening, mean, P)
    for i in range(SPATIAL):
        for j in range(SPATIAL):
            P[i, j] *= widening
    for i in range(3 if track.height_sigma_m else 2):
        P[POSITIONS[i], POSITIONS[i]] += track.doubt_m2 / 2


@compiled
def _doubt_calibration(
    belief: Gaussian, offset_sigma_m: float, tempering: float, widening: float, mean: Array, P: Array
) -> None:
    """Calibration and height can stand in for each other, so a wrong calibration costs more than none.

    What the readings say of scale and offset therefore counts `tempering` times less, and is mixed with the belief that
    both are zero. The odds of that are the posterior's density at zero over the prior's (Savage and Dickey).
    """
    prior_sigmas = (SETTINGS.scale_sigma, offset_sigma_m)
    learnt, information, tempered, doubt = np.zeros((2, 2)), np.eye(2), np.zeros((2, 2)), np.eye(2)
    for i in range(2):
        for j in range(2):
            learnt[i, j] = belief.covariance[SCALE + i, SCALE + j]
    solve(learnt, information)
    pull = np.zeros(2)
    for i in range(2):
        pull[i] = (information[i, 0] * belief.mean[SCALE] + information[i, 1] * belief.mean[OFFSET]) / tempering
        for j in range(2):
            tempered[i, j] = information[i, j] / tempering + (i == j) * (1 - 1 / tempering) / prior_sigmas[i] ** 2
    log_odds = solve(tempered, doubt) / 2 + math.log(prior_sigmas[0] * prior_sigmas[1])
    found = (doubt[0, 0] * pull[0] + doubt[0, 1] * pull[1], doubt[1, 0] * pull[0] + doubt[1, 1] * pull[1])
    needed = 1 / (1 + math.exp(log_odds - (found[0] * pull[0] + found[1] * pull[1]) / 2))

    gains = np.zeros((SPATIAL, 2))  # of each state on the two
    for i in range(SPATIAL):
        for k in range(2):
            gains[i, k] = (
                belief.covariance[i, SCALE] * information[0, k] + belief.covariance[i, OFFSET] * information[1, k]
            )
            mean[i] += gains[i, k] * (needed * found[k] - belief.mean[SCALE + k])
    for k in range(2):
        for m in range(2):
            mixed = needed * (doubt[k, m] + (1 - needed) * found[k] * found[m])
            change = mixed / widening - belief.covariance[SCALE + k, SCALE + m]
            for i in range(SPATIAL):
                for j in range(SPATIAL):
                    P[i, j] += gains[i, k] * change * gains[j, m]
