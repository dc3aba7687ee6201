"""One round of following a target that has been found, and noticing when it has diverged."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import VX, VY, Gaussian, X, Y
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import echoes, motion
from dopplernet.estimator.tracking.auto.algebra import chi2_of, collapse, put, speed_change2, spread_m2
from dopplernet.estimator.tracking.auto.fit import RoundFit, are_rates, fit_robustly, judge, judge_by_prior
from dopplernet.estimator.tracking.auto.modes import IS_STEADY, MODES, TURN_SIGMAS_MPS
from dopplernet.estimator.tracking.auto.sensors import sigmas_off
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import Record, Records
from dopplernet.estimator.tracking.auto.update import update
from dopplernet.jit.compiler import compiled


@compiled
def spread_to_come_m2(P: Array, readings: Records) -> float:
    """After a gap, much of the spread comes from not knowing the velocity, which a round of four rates will tell."""
    rates, spread = 0, spread_m2(P)
    for reading in readings:
        rates += reading.is_rate
    for i in range(X, Y + 1 if rates >= 4 else X):
        spread -= chi2_of(P[i, VX], P[i, VY], P[VX, VX] + 1e-6, P[VX, VY], P[VY, VY] + 1e-6)
    return spread


@compiled
def first_fit(chances: Array, modes: Gaussian, overall: Gaussian, readings: Records, elapsed_s: float) -> RoundFit:
    """A turn is rare, and hardly widens the overall belief. So exact ranges after one can all pass for outliers."""
    fit = fit_robustly(overall, readings, elapsed_s)
    if are_rates(readings) or _rejected(readings) < 1.5:
        return fit
    weights, again, chance = chances.copy(), readings.copy(), 0.0
    for mode in range(MODES):
        weights[mode] *= TURN_SIGMAS_MPS[mode] == SETTINGS.turn_sigmas_mps[1]
        chance += weights[mode]
    turned = fit_robustly(collapse(weights, modes.mean, modes.covariance, len(overall.mean)), again, elapsed_s)
    if turned.log_likelihood + math.log(chance) < fit.log_likelihood:
        return fit
    for at in range(len(readings)):
        readings[at] = again[at]
    return turned


@compiled
def _rejected(readings: Records) -> float:
    rejected = 0.0
    for reading in readings:
        rejected += 1 - reading.good
    return rejected


@compiled
def fuse(
    track: Record,
    chances: Array,
    modes: Gaussian,
    overall: Gaussian,
    first: RoundFit,
    readings: Records,
    elapsed_s: float,
) -> None:
    """Update every mode with the first fit's weights, and weigh the modes by how well they foresaw the round."""
    doubted, advantage = _without_turn(chances, modes, overall, first, readings)
    scratch, log_likelihoods, best = readings.copy(), np.zeros(MODES), -np.inf
    for mode in range(MODES):
        predicted = Gaussian(modes.mean[mode], modes.covariance[mode])
        belief, log_likelihood = update(
            predicted, motion.foresee(track, mode, predicted, first.belief, elapsed_s), scratch
        )
        if len(doubted) and IS_STEADY[mode]:
            other, other_log_likelihood = update(predicted, predicted.mean, doubted)
            if other_log_likelihood + advantage > log_likelihood:
                belief, log_likelihood = other, other_log_likelihood + advantage
        motion.keep_side(belief.mean, belief.covariance, track.mirror_m)
        put(belief, track.means[mode], track.covariances[mode])
        log_likelihoods[mode], best = log_likelihood, max(best, log_likelihood + math.log(chances[mode]))
    total = 0.0
    for mode in range(MODES):
        track.probabilities[mode] = math.exp(log_likelihoods[mode] + math.log(chances[mode]) - best)
        total += track.probabilities[mode]
    for mode in range(MODES):
        track.probabilities[mode] /= total


@compiled
def _without_turn(
    chances: Array, modes: Gaussian, overall: Gaussian, first: RoundFit, readings: Records
) -> tuple[Records, float]:
    """Among few rates, an outlier can pass for a turn. This weighs them by the other account, if there is one.

    Also returns its evidence over the first fit's. Both live on in the mixture, and the next round decides.
    """
    if not are_rates(readings) or speed_change2(first.belief.mean, overall.mean) < SETTINGS.turn_sigmas_mps[0] ** 2 / 3:
        return readings[:0], 0.0
    weights, doubted = chances.copy(), readings.copy()
    for mode in range(MODES):
        weights[mode] *= IS_STEADY[mode]
    steady = collapse(weights, modes.mean, modes.covariance, len(overall.mean))
    judge_by_prior(steady, doubted)
    usual = 0.0
    for reading in doubted:
        usual += reading.echo_fraction
    if not 0.5 < _rejected(doubted) < 2.5 + 2 * usual:  # one or two, beside the usual echoes
        return readings[:0], 0.0
    evidence = judge(steady, steady.mean, doubted).evidence
    for reading in doubted:
        reading.weight = reading.deserved_weight
    return doubted, evidence - first.evidence


@compiled
def has_diverged(track: Record, readings: Records, P: Array) -> bool:
    """Whether the readings fit badly, or the rates keep pulling the position one way: a score test over ten rounds."""
    kept, score, information, coupling = 0.9, track.score, track.score_information, np.zeros((2, len(P)))
    for reading in readings:
        surprise = min(sigmas_off(reading) ** 2, 9.0)  # so that one outlier does not decide it
        track.mean_nis += (1 - reading.echo) * (surprise - track.mean_nis) / SETTINGS.short_memory
    for axis in range(2):
        score[axis] *= kept
        for reading in readings:
            weighted = reading.weight * reading.slopes[axis] * reading.is_rate
            score[axis] += weighted * reading.residual * reading.speed2 / (reading.speed2 + SETTINGS.creeping_mps**2)
            for i in range(len(P)):
                coupling[axis, i] += weighted * reading.slopes[i]
    for one in range(2):
        for other in range(2):
            information[one, other] = kept**2 * information[one, other] + coupling[one, other]
            for i in range(len(P)):
                for j in range(len(P)):
                    information[one, other] -= coupling[one, i] * P[i, j] * coupling[other, j]
    chi2 = chi2_of(score[X], score[Y], information[X, X], information[X, Y], information[Y, Y])
    return bool(track.mean_nis > SETTINGS.max_mean_nis or chi2 > SETTINGS.max_chi2 * echoes.rounds_per_witness(track))
