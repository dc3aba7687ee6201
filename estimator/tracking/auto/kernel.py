"""The compiled loop: for each round and hypothesis, predict, update, learn and watch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.state import Gaussian, X, Y
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.tracking.auto import integrity, learning, motion
from dopplernet.estimator.tracking.auto.algebra import copy_belief, merge, normalize, spread_m2
from dopplernet.estimator.tracking.auto.modes import REST, Modes
from dopplernet.estimator.tracking.auto.readings import allow_for_curvature, linearize, readings_of
from dopplernet.estimator.tracking.auto.records import READING, Hypothesis, Mixture, Record, Records, Setup
from dopplernet.estimator.tracking.auto.smoother import smooth
from dopplernet.estimator.tracking.auto.stuck import mark_repeats
from dopplernet.estimator.tracking.auto.update import MAX_JOINT_READINGS, Workspace, correct, new_workspace, weigh
from dopplernet.estimator.tracking.batch import Batch, Fixes
from dopplernet.jit.compiler import compiled, entry, uses_constants_of

uses_constants_of(
    "dopplernet.estimator.tracking.auto.modes",
    "dopplernet.estimator.tracking.auto.records",
    "dopplernet.estimator.tracking.batch",
    "dopplernet.estimator.tracking.layout",
)


class Scratch(NamedTuple):
    """Room for what one round needs."""

    chances: Array  # of each mode, before the round
    priors: Gaussian  # of each mode
    rough: Gaussian
    around: Array
    judged: Records
    update: Workspace


class Job(NamedTuple):
    """A batch, and where its results go."""

    batch: Batch
    fixes: Fixes
    to_smooth: Gaussian  # an earlier filter's fixes of the same rounds, or none


@compiled
def _step(
    setup: Setup,
    modes: Modes,
    hypothesis: Hypothesis,
    readings: Records,
    time_s: float,
    scale_m: float,
    scratch: Scratch,
) -> float:
    """Takes one hypothesis through one round, and returns the round's log likelihood. It leaves the readings judged."""
    tuning, track = setup.tuning, hypothesis.track
    chances, priors, rough, around, judged, work = scratch
    t = time_s - track.time_s
    if hypothesis.probabilities[REST] > 1 / 2:  # a tag at rest sleeps, so it has most likely spent a gap where it was
        t = min(max(t, -tuning.first_wait_s), tuning.first_wait_s)
    learning.expect(setup, hypothesis, readings, time_s)
    motion.predict(setup, modes, hypothesis, t, chances, priors)
    merge(chances, priors.mean, priors.covariance, rough.mean, rough.covariance, len(around))
    track.is_lost |= not spread_m2(rough.covariance) < (scale_m + tuning.trusted_m) ** 2
    if track.is_lost:
        return 0.0
    widest = Gaussian(priors.mean[-1], priors.covariance[-1])
    is_linear = _is_nearly_linear(readings, widest.mean, rough)
    if not is_linear:
        _fit_roughly(tuning, widest, track.size, readings, rough, work)
    unseen = motion.unseen_fraction(tuning, track, t)
    best = -math.inf
    for mode in range(len(chances)):
        prior = Gaussian(priors.mean[mode], priors.covariance[mode])
        if is_linear:
            for i in range(len(around)):
                around[i] = prior.mean[i]
        else:
            motion.foresee(prior.mean, prior.covariance, rough, around)
            if modes.table[mode].turn_sigma_mps:
                motion.widen_along_turn(tuning, modes.table[mode], t, unseen, prior, around, rough.covariance)
        linearize(readings, prior.mean, around)
        log_weight = math.log(chances[mode]) + weigh(tuning, prior.covariance, len(around), track.size, readings, work)
        hypothesis.probabilities[mode] = log_weight
        mean, P = hypothesis.means[mode], hypothesis.covariances[mode]
        correct(prior, track.size, len(readings), work, mean, P)
        if math.isfinite(setup.mirror_m):
            motion.keep_side(setup.mirror_m, mean, P)
        if log_weight > best:
            best = log_weight
            for at in range(len(readings)):
                judged[at] = readings[at]
    log_likelihood = normalize(hypothesis.probabilities)
    track.time_s = time_s
    track.is_lost = not math.isfinite(log_likelihood)
    if not track.is_lost:
        for at in range(len(readings)):
            readings[at] = judged[at]
        # A track of rates rests on dead reckoning, and would slowly be dragged away.
        if len(readings) and not _has_rates(readings):
            log_likelihood += motion.favour_the_site(setup, hypothesis, t)
        learning.learn(setup, hypothesis, readings)
    return log_likelihood


@compiled
def _has_rates(readings: Records) -> bool:
    has_rates = False
    for reading in readings:
        has_rates |= reading.is_rate
    return has_rates


@compiled
def _is_nearly_linear(readings: Records, mean: Array, predicted: Gaussian) -> bool:
    """True if the round can be linearised at the prediction. `mean` supplies the gains and offsets.

    That is better where it can be done, because Jacobians that depend on the readings' noise bias the gain.
    """
    if _has_rates(readings):
        return False
    linearize(readings, mean, predicted.mean)
    allow_for_curvature(readings, predicted)
    is_linear = True
    for reading in readings:
        is_linear &= reading.curvature_variance < reading.noise_variance
    return is_linear


@compiled
def _fit_roughly(
    tuning: Record, prior: Gaussian, size: int, readings: Records, rough: Gaussian, work: Workspace
) -> None:
    """Fits a round with an iterated filter, into `rough`. It goes on for as long as each pass halves the spread."""
    kinematic_size = len(rough.mean)
    copy_belief(prior.mean, prior.covariance, rough.mean, rough.covariance, kinematic_size)
    before_m2 = math.inf
    while spread_m2(rough.covariance) < before_m2 / 2:
        before_m2 = spread_m2(rough.covariance)
        linearize(readings, prior.mean, rough.mean)
        allow_for_curvature(readings, rough)
        weigh(tuning, prior.covariance, kinematic_size, size, readings, work)
        correct(prior, kinematic_size, len(readings), work, rough.mean, rough.covariance)
        if not spread_m2(rough.covariance) > 0:
            break
    allow_for_curvature(readings, rough)


@entry
def advance(
    setup: Setup,
    modes: Modes,
    mixture: Mixture,
    raw_values: Records,
    job: Job,
    rows: Index,
    no_search_s: tuple[float, float],
    tempering: float,
) -> int:
    """Fuses these rounds of one target, and returns how many it has done. Their fixes also cover what is there already.

    It stops before a round that finds all hypotheses lost, or that finds the first one suspect outside the span
    `no_search_s`. Log likelihoods are divided by `tempering`.
    """
    batch, fixes, to_smooth = job
    count, mode_count, room = mixture.means.shape
    size = setup.kinematic_size
    scratch = Scratch(
        np.empty(mode_count),
        Gaussian(np.zeros((mode_count, room)), np.zeros((mode_count, room, room))),
        Gaussian(np.zeros(size), np.zeros((size, size))),
        np.zeros(size),
        np.empty(MAX_JOINT_READINGS, READING),
        new_workspace(room),
    )
    # The last of these is for the fix that is there already.
    means, covariances = np.zeros((count + 1, size)), np.zeros((count + 1, size, size))
    weights = np.empty(count + 1)
    for done, row in enumerate(rows):
        time_s = batch.times_s[row]
        if mixture.tracks[0].is_suspect and not no_search_s[0] < time_s < no_search_s[1]:
            return done
        if len(raw_values):
            mark_repeats(setup, raw_values, mixture.noises[0], batch, row, fixes.repeats)
        readings = readings_of(setup, batch, row, fixes.repeats)
        scale_m = integrity.scale_m(setup.nodes_m, mixture.means[0, REST, X], mixture.means[0, REST, Y])
        copy_belief(fixes.states[row], fixes.covariances[row], means[count], covariances[count], size)
        best = weights[count] = fixes.log_weights[row]
        followed = 0
        for k in range(count):
            track = mixture.tracks[k]
            hypothesis = Hypothesis(
                track,
                mixture.probabilities[k],
                mixture.means[k],
                mixture.covariances[k],
                mixture.noises[k],
                mixture.channels[k],
            )
            t = time_s - track.time_s
            for first in range(0, max(len(readings), 1), MAX_JOINT_READINGS):
                part = readings[first : first + MAX_JOINT_READINGS]
                track.log_weight += _step(setup, modes, hypothesis, part, time_s, scale_m, scratch) / tempering
                is_sound = not track.is_lost and not integrity.is_alarmed(track)
                if len(to_smooth.mean) and k == first == 0 and is_sound:
                    fix = Gaussian(to_smooth.mean[row], to_smooth.covariance[row])
                    smooth(setup, hypothesis, fix, scratch.chances, scratch.priors)
            mean, P = means[k], covariances[k]
            merge(hypothesis.probabilities, hypothesis.means, hypothesis.covariances, mean, P, size)
            integrity.cover_lasting_errors(setup, hypothesis, P)
            # Absurd readings can break the arithmetic.
            track.is_lost |= not (math.isfinite(mean.sum() + P.sum()) and P[X, X] >= 0 and P[Y, Y] >= 0)
            weights[k] = -math.inf if track.is_lost else track.log_weight
            if track.is_lost:
                continue
            followed += 1
            integrity.watch(setup, hypothesis, readings, t, Gaussian(mean, P), scale_m)
            integrity.cover_mirror_image(setup, hypothesis, mean, P)
            if weights[k] > best:
                best = weights[k]
                fixes.scales_m[row] = scale_m
                integrity.report(setup, hypothesis, readings, row, fixes)
        if not followed:
            return done
        fixes.log_weights[row] = normalize(weights)
        merge(weights, means, covariances, fixes.states[row], fixes.covariances[row], size)
    return len(rows)
