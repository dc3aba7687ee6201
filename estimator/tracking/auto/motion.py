"""The prediction of interacting multiple models. Time may run backwards, for the smoother.

A sudden turn happens at some moment between two rounds. Not knowing that moment blurs the position, but only along the
change in velocity.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import POSITIONS, VELOCITIES, VZ, Gaussian, Z, axes_of
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import echoes, modes
from dopplernet.estimator.tracking.auto.algebra import TINY, add_motion, merge
from dopplernet.estimator.tracking.auto.modes import MODES, REST, STRAIGHT
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import Record
from dopplernet.jit.compiler import compiled


@compiled
def forecast(track: Record, elapsed_s: float) -> tuple[Array, Gaussian]:
    """Each mode's chance in the coming interval, and its belief at the end."""
    flows, chances = np.zeros((MODES, MODES)), np.zeros(MODES)
    for source in range(MODES):
        staying = math.exp(-modes.LEAVING_PER_S[source] * abs(elapsed_s))
        for mode in range(MODES):
            odds = staying * modes.CARRYING_ON[source, mode] + (1 - staying) * modes.CHANGES[source, mode]
            flows[mode, source] = track.probabilities[source] * (odds + TINY)
            chances[mode] += flows[mode, source]
    means, covariances = np.zeros((MODES, track.size)), np.zeros((MODES, track.size, track.size))
    for mode in range(MODES):
        mean, P = means[mode], covariances[mode]
        merge(flows[mode], track.means, track.covariances, mean, P)
        if mode == REST:
            _stop(mean, P, elapsed_s)
        elif mode == STRAIGHT and track.height_sigma_m:
            _level_off(mean, P, elapsed_s)
            move(track, mean, P, elapsed_s, modes.ACCELERATION_NOISES_M2PS3[mode], (0.0, 0.0))
        else:
            turn = (modes.TURN_SIGMAS_MPS[mode], modes.TURNS_LEFT[mode])
            move(track, mean, P, elapsed_s, modes.ACCELERATION_NOISES_M2PS3[mode], turn)
    return chances, Gaussian(means, covariances)


@compiled
def move(track: Record, mean: Array, P: Array, t: float, noise_m2ps3: float, turn: tuple[float, float]) -> None:
    """Constant velocity, with white acceleration and a turn: its sigma, and the fraction of `t` that follows it."""
    _drift(mean, P, t)
    unseen = unseen_fraction(track, t)
    gradual, sudden, left_s = noise_m2ps3 * abs(t), turn[0] ** 2, (1 / 2 + unseen * (turn[1] - 1 / 2)) * t
    terms = (
        sudden * left_s**2 + gradual * t**2 * (3 + unseen**2) / 12,
        sudden * left_s + gradual * t / 2,
        sudden + gradual,
    )
    for axis in range(3 if track.height_sigma_m else 2):
        part = SETTINGS.climb_variance_fraction if POSITIONS[axis] == Z else 1.0
        add_motion(P, axis, axis, part * terms[0], part * terms[1], part * terms[2])
    echoes.add_slip(track, mean, P, t)
    if track.height_sigma_m:
        _hold_height(mean, P, (2 * track.height_sigma_m) ** 2)


@compiled
def unseen_fraction(track: Record, t: float) -> float:
    """A rate is the mean over its window, so the moment of a turn matters only between windows."""
    return 1.0 if track.is_located else max(1 - SETTINGS.window_s / (abs(t) + TINY), SETTINGS.min_unseen_fraction)


@compiled
def _drift(mean: Array, P: Array, t: float) -> None:
    for axis in range(axes_of(len(mean))):
        position, velocity = POSITIONS[axis], VELOCITIES[axis]
        mean[position] += t * mean[velocity]
        for i in range(len(mean)):
            P[position, i] += t * P[velocity, i]
        for i in range(len(mean)):
            P[i, position] += t * P[i, velocity]


@compiled
def _stop(mean: Array, P: Array, t: float) -> None:
    """At any moment of the interval."""
    _drift(mean, P, t / 2)
    axes = axes_of(len(mean))
    for one in range(axes):
        for other in range(axes):
            i, j = VELOCITIES[one], VELOCITIES[other]
            P[POSITIONS[one], POSITIONS[other]] += t**2 / 12 * (mean[i] * mean[j] + P[i, j])
    for axis in range(axes):
        mean[VELOCITIES[axis]] = 0
        for i in range(len(mean)):
            P[VELOCITIES[axis], i] = P[i, VELOCITIES[axis]] = 0


@compiled
def _level_off(mean: Array, P: Array, t: float) -> None:
    P[Z, Z] += t**2 / 3 * (mean[VZ] ** 2 + P[VZ, VZ])
    mean[VZ] = 0
    for i in range(len(mean)):
        P[VZ, i] = P[i, VZ] = 0


@compiled
def _hold_height(mean: Array, P: Array, max_m2: float) -> None:
    """Where no reading tells the height, the first guess is fused again, just enough to keep it from running away."""
    if P[Z, Z] > max_m2:
        gain, column, z_m = (P[Z, Z] - max_m2) / P[Z, Z] ** 2, P[Z].copy(), mean[Z]
        for i in range(len(mean)):
            mean[i] -= gain * column[i] * z_m
            for j in range(len(mean)):
                P[i, j] -= gain * column[i] * column[j]


@compiled
def keep_side(mean: Array, P: Array, mirror_m: float) -> None:
    """Level nodes cannot tell above from below. A belief that has crossed their plane is swapped for its image."""
    if len(mean) > Z and mean[Z] / mirror_m > 1:
        mean[Z], mean[VZ] = 2 * mirror_m - mean[Z], -mean[VZ]
        for state in (Z, VZ):
            for i in range(len(mean)):
                P[state, i] *= -1
                P[i, state] *= -1


@compiled
def foresee(track: Record, mode: int, predicted: Gaussian, first_fit: Gaussian, t: float) -> Array:
    """Where a mode will roughly end up, given a first fit of the round. That is the place to linearise at.

    It also shows what a turn's change in velocity was, so a turn's prediction gets its blur here, in place.
    """
    mean, P = predicted
    around, axes = mean.copy(), axes_of(len(mean))
    for axis in range(axes):
        v = VELOCITIES[axis]
        score = (first_fit.mean[v] - mean[v]) / (P[v, v] + first_fit.covariance[v, v] + 1e-12)
        for i in range(len(mean)):
            around[i] += P[i, v] * score
    blur_s2 = (t * unseen_fraction(track, t) * modes.TURN_STRETCHES[mode]) ** 2 / 12
    for one in range(axes):
        for other in range(axes):
            i, j = VELOCITIES[one], VELOCITIES[other]
            turn = (around[i] - mean[i]) * (around[j] - mean[j]) + first_fit.covariance[i, j]
            P[POSITIONS[one], POSITIONS[other]] += blur_s2 * turn
    return around
