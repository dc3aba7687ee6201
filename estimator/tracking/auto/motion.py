"""The prediction step of interacting multiple models. Time may run backwards, for the smoother.

A sudden turn happens at some moment between two rounds. Not knowing that moment blurs the position, but only along the
change in velocity.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import POSITIONS, VELOCITIES, VZ, Gaussian, X, Y, Z, axes_of
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import TINY, add_motion, clear_state, copy_belief, merge
from dopplernet.estimator.tracking.auto.modes import REST, STRAIGHT, Modes
from dopplernet.estimator.tracking.auto.records import Hypothesis, Record, Setup
from dopplernet.jit.compiler import compiled


@compiled
def predict(setup: Setup, modes: Modes, hypothesis: Hypothesis, t: float, chances: Array, priors: Gaussian) -> None:
    """Writes each mode's probability for the next `t` seconds, and its belief at their end."""
    count = len(modes.table)
    size = hypothesis.track.size
    flows = np.empty((count, count))
    for source in range(count):
        staying = math.exp(-modes.leaving_per_s[source] * abs(t))
        for mode in range(count):
            odds = staying * modes.carrying_on[source, mode] + (1 - staying) * modes.changes[source, mode]
            flows[mode, source] = hypothesis.probabilities[source] * odds + TINY
    for mode in range(count - 1, -1, -1):
        chances[mode] = flows[mode].sum()
        if mode < count - 1 and modes.table[mode].turn_sigma_mps:  # all turns start from the same mixture
            copy_belief(priors.mean[-1], priors.covariance[-1], priors.mean[mode], priors.covariance[mode], size)
        else:
            merge(
                flows[mode], hypothesis.means, hypothesis.covariances, priors.mean[mode], priors.covariance[mode], size
            )
    unseen = unseen_fraction(setup.tuning, hypothesis.track, t)
    # Lasting errors of rates add up to a random walk of the position.
    walk_m2 = 0.0
    for number in range(len(setup.kinds)):
        if setup.kinds[number].is_rate:
            walk_m2 += hypothesis.noises[number].lasting_variance * setup.tuning.correlation_s * abs(t)
    axes = axes_of(setup.kinematic_size)
    for mode in range(count):
        mean, P = priors.mean[mode], priors.covariance[mode]
        if mode == REST:
            _stop(mean, P, t, axes, size)
            continue
        if axes == 3 and mode == STRAIGHT and not modes.table[mode].acceleration_m2ps3:  # a straight leg is level
            P[Z, Z] += t**2 / 3 * (mean[VZ] ** 2 + P[VZ, VZ])
            clear_state(mean, P, VZ, 0.0)
        _drift(mean, P, t, axes, size)
        _add_noise(setup.tuning, modes.table[mode], P, t, unseen, axes)
        P[X, X] += walk_m2
        P[Y, Y] += walk_m2
        if axes == 3:
            _hold_height(mean, P, (2 * setup.height_sigma_m) ** 2, size)


@compiled
def unseen_fraction(tuning: Record, track: Record, t: float) -> float:
    """A rate is the mean over its window, so the moment of a turn matters only in the time between windows."""
    if track.is_located:
        return 1.0
    return float(max(1 - tuning.window_s / (abs(t) + TINY), tuning.min_unseen_fraction))


@compiled
def _add_noise(tuning: Record, mode: Record, P: Array, t: float, unseen: float, axes: int) -> None:
    """Adds a mode's white acceleration and its turn."""
    gradual = mode.acceleration_m2ps3 * abs(t)
    sudden = mode.turn_sigma_mps**2
    left_s = _after_turn_s(mode, t, unseen)
    of_position = sudden * left_s**2 + gradual * t**2 * (3 + unseen**2) / 12
    shared = sudden * left_s + gradual * t / 2
    for axis in range(axes):
        part = tuning.climb_ratio if POSITIONS[axis] == Z else 1.0
        add_motion(P, axis, axis, part * of_position, part * shared, part * (sudden + gradual))


@compiled
def _after_turn_s(mode: Record, t: float, unseen: float) -> float:
    return float((1 / 2 + unseen * (mode.turn_left - 1 / 2)) * t)


@compiled
def _drift(mean: Array, P: Array, t: float, axes: int, size: int) -> None:
    for axis in range(axes):
        position, velocity = POSITIONS[axis], VELOCITIES[axis]
        mean[position] += t * mean[velocity]
        for i in range(size):
            P[position, i] += t * P[velocity, i]
        for i in range(size):
            P[i, position] += t * P[i, velocity]


@compiled
def _stop(mean: Array, P: Array, t: float, axes: int, size: int) -> None:
    """Stops the target at an unknown moment of the interval."""
    _drift(mean, P, t / 2, axes, size)
    for one in range(axes):
        for other in range(axes):
            i, j = VELOCITIES[one], VELOCITIES[other]
            P[POSITIONS[one], POSITIONS[other]] += t**2 / 12 * (mean[i] * mean[j] + P[i, j])
    for axis in range(axes):
        clear_state(mean, P, VELOCITIES[axis], 0.0)


@compiled
def _hold_height(mean: Array, P: Array, max_m2: float, size: int) -> None:
    """Where no reading tells the height, this fuses the first guess again, just enough to keep it from running away."""
    if P[Z, Z] > max_m2:
        pull_to_zero(mean, P, Z, (P[Z, Z] - max_m2) / P[Z, Z] ** 2, size)


@compiled
def pull_to_zero(mean: Array, P: Array, state: int, inverse_variance: float, size: int) -> None:
    """Fuses a reading that says that one state is zero, given the inverse of its innovation's variance."""
    column = P[state].copy()
    value = mean[state]
    for i in range(size):
        gain = inverse_variance * column[i]
        mean[i] -= gain * value
        for j in range(size):
            P[i, j] -= gain * column[j]


@compiled
def keep_side(mirror_m: float, mean: Array, P: Array) -> None:
    """Level nodes cannot tell above from below, so a belief that has crossed their plane is swapped for its image."""
    if mean[Z] / mirror_m > 1:
        mean[Z] = 2 * mirror_m - mean[Z]
        mean[VZ] = -mean[VZ]
        for state in (Z, VZ):
            for i in range(len(mean)):
                P[state, i] *= -1
                P[i, state] *= -1


@compiled
def foresee(mean: Array, P: Array, rough: Gaussian, around: Array) -> None:
    """Writes where a mode's prior will end up, given a rough fit of the round. That is the place to linearise at."""
    size = len(around)
    for i in range(size):
        around[i] = mean[i]
    for states in (VELOCITIES, POSITIONS):
        for axis in range(axes_of(size)):
            i = states[axis]
            score = (rough.mean[i] - around[i]) / (P[i, i] + rough.covariance[i, i] + TINY)
            for other in range(axes_of(size)):
                around[POSITIONS[other]] += P[POSITIONS[other], i] * score
                if i == VELOCITIES[axis]:
                    around[VELOCITIES[other]] += P[VELOCITIES[other], i] * score


@compiled
def widen_along_turn(
    tuning: Record, mode: Record, t: float, unseen: float, prior: Gaussian, around: Array, rough_P: Array
) -> None:
    """Widens a turn's prior along the change in velocity that the round suggests, for its unknown moment and size."""
    mean, P = prior
    blur_s2 = (t * unseen * mode.turn_span) ** 2 / 12
    left_s = _after_turn_s(mode, t, unseen)
    for one in range(axes_of(len(around))):
        for other in range(axes_of(len(around))):
            i, j = VELOCITIES[one], VELOCITIES[other]
            turn = (around[i] - mean[i]) * (around[j] - mean[j])
            tail = turn / tuning.gate**2  # turns have no greatest size, so none is beyond the gate
            add_motion(P, one, other, blur_s2 * (turn + rough_P[i, j]) + tail * left_s**2, tail * left_s, tail)


@compiled
def favour_the_site(setup: Setup, hypothesis: Hypothesis, t: float) -> float:
    """Fuses the prior that a moving target is likelier among the nodes than far from their middle.

    The prior has heavy tails, so it moves only a belief that the readings leave vague. It returns the log prior of
    a place outside the site, relative to one inside.
    """
    means, covariances = hypothesis.means, hypothesis.covariances
    strength = min(abs(t), setup.tuning.correlation_s) / setup.tuning.site_prior_s
    outside_m2 = 0.0
    for axis, (low_m, high_m) in enumerate(setup.box_m):
        outside_m2 += max(low_m - means[STRAIGHT, axis], means[STRAIGHT, axis] - high_m, 0.0) ** 2
        for mode in range(STRAIGHT, len(means)):
            off_centre_m = means[mode, axis] - (low_m + high_m) / 2
            variance_m2 = (high_m - low_m) ** 2 / 12 + setup.margin_m**2 + off_centre_m**2
            step = strength * off_centre_m / (strength * covariances[mode, axis, axis] + variance_m2)
            for i in range(hypothesis.track.size):
                means[mode, i] -= covariances[mode, i, axis] * step
    return float(-strength / 2 * math.log1p(outside_m2 / setup.margin_m**2))
