"""Fits Gaussian beliefs to rounds of readings, many at once.

A state is x, y, vx, vy and, where there are ranges, their scale error and offset. All values are in metres or m/s.
The beats' shared offset is not a state: taking their weighted mean out of residuals and Jacobians removes it exactly.

An outlier is judged by its leave-one-out residual, against what the prior and the round's other readings
predict for it. So a sharp turn, which moves all readings together, is not mistaken for a fault.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.models.measurement import range_rates, ranges
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.batch import Mask
from dopplernet.estimator.tracking.kalman import Gaussian

SCALE, OFFSET = 4, 5
# In noise sigmas: the width of the Cauchy distribution of outliers.
OUTLIER_SIGMAS = 8.0
MAX_REJECTIONS = 3
# Few turns change a range rate by more, so a reading further off counts less before anything is fitted.
WIDEST_TURN_MPS = 10.0
RAREST_TURN_SIGMAS = 3.5
# The variance that a turn's unknown moment leaves in the position, as a fraction of (change in velocity x time)^2.
TURN_BLUR = 1 / 48
TINY = 1e-30


class Rounds(NamedTuple):
    """Readings (rounds, n), less their learnt biases, with what is known of their noise."""

    nodes_m: Array
    values: Array
    present: Mask
    is_beat: Mask
    is_range: Mask
    variance: Array  # of its kind
    extra_variance: Array  # of its node
    outlier_fraction: Array
    blocked_fraction: Array
    blocked_mean_m: Array

    def select(self, index: Any) -> Rounds:
        return Rounds._make(part[index] for part in self)

    def for_each_mode(self) -> Rounds:
        return self.select((slice(None), None))


class Update(NamedTuple):
    belief: Gaussian
    log_likelihood: Array  # up to a term that depends only on the weights
    residuals: Array
    H: Array


class RobustFit(NamedTuple):
    belief: Gaussian
    log_likelihood: Array
    weights: Array
    residuals: Array
    H: Array
    leave_one_out_residuals: Array
    leave_one_out_variances: Array  # of the prediction alone
    good: Array  # the chance that a reading is neither an outlier nor blocked
    blocked: Array
    # What a Gaussian update with these weights must add to its log likelihood, to compare with other weights.
    evidence: Array


def linearize(state: Array, rounds: Rounds) -> tuple[Array, Array]:
    """The expected values (..., n), and their Jacobian (..., n, states)."""
    if state.shape[-1] == SCALE:
        return range_rates(state, rounds.nodes_m)
    range_m, H = ranges(state, rounds.nodes_m)
    gain = 1 + state[..., SCALE, None]
    expected = gain * range_m + state[..., OFFSET, None]
    H = np.concatenate([gain[..., None] * H, range_m[..., None], np.ones_like(range_m)[..., None]], axis=-1)
    if (is_rate := rounds.present & ~rounds.is_range).any():
        rate_mps, H_rate = range_rates(state, rounds.nodes_m)
        expected = np.where(is_rate, rate_mps, expected)
        H = np.where(is_rate[..., None], np.concatenate([H_rate, np.zeros_like(H[..., SCALE:])], axis=-1), H)
    return expected, H


def update(prior: Gaussian, around: Array, rounds: Rounds, weights: Array) -> Update:
    """One Kalman update, linearised at `around`. Weights are inverse variances."""
    expected, H = linearize(around, rounds)
    innovations = rounds.values - expected - (H @ (prior.mean - around)[..., None])[..., 0]
    if rounds.is_beat.any():
        averaging = weights * rounds.is_beat
        averaging = averaging / (averaging.sum(axis=-1, keepdims=True) + TINY)
        innovations -= rounds.is_beat * (averaging * innovations).sum(axis=-1, keepdims=True)
        H -= rounds.is_beat[..., None] * (averaging[..., None, :] @ H)
    weighted = H.swapaxes(-1, -2) * weights[..., None, :]
    # This form never inverts the prior, which is singular for a target at rest.
    shrink = prior.covariance @ (weighted @ H) + np.eye(H.shape[-1])
    P = np.linalg.solve(shrink, prior.covariance)
    step = P @ (weighted @ innovations[..., None])
    residuals = innovations - (H @ step)[..., 0]
    log_likelihood = -0.5 * (np.abs((weights * innovations * residuals).sum(axis=-1)) + np.linalg.slogdet(shrink)[1])
    return Update(Gaussian(prior.mean + step[..., 0], (P + P.swapaxes(-1, -2)) / 2), log_likelihood, residuals, H)


def fit_robustly(prior: Gaussian, rounds: Rounds, elapsed_s: Array) -> RobustFit:
    """Fit each round, weighing each reading by the chance that it is good."""
    rounds = rounds._replace(variance=rounds.variance + rounds.extra_variance)
    weights = _first_weights(prior, rounds)
    rough = update(prior, prior.mean, rounds, weights).belief
    turn_s = elapsed_s * ~rounds.is_range.any(axis=1)
    blur_m2 = ((rough.mean - prior.mean)[:, 2:4] ** 2).sum(axis=1) * turn_s**2 * TURN_BLUR
    variance = rounds.variance + _curvature_variance(rough, blur_m2, rounds)
    weights = weights * rounds.variance / variance
    rounds = rounds._replace(variance=variance)
    prior = _allowing_turn(prior, rough, turn_s)
    fit = _judge(prior, rough.mean, rounds, weights)

    # One outlier makes the others look like outliers too. So drop the worst, and look again.
    for _ in range(MAX_REJECTIONS):
        suspects = (fit.weights < weights / 4) & (weights * variance > 0.05) & rounds.present
        doubtful = np.flatnonzero(suspects.any(axis=1) & (rounds.present.sum(axis=1) > 1))
        if not len(doubtful):
            break
        surprise = suspects * fit.leave_one_out_residuals**2 / (fit.leave_one_out_variances + variance)
        worst = surprise[doubtful].argmax(axis=1)
        weights[doubtful, worst] = fit.weights[doubtful, worst]
        again = _judge(prior.at(doubtful), fit.belief.mean[doubtful], rounds.select(doubtful), weights[doubtful])
        for whole, part in zip((*fit.belief, *fit[1:]), (*again.belief, *again[1:]), strict=True):
            whole[doubtful] = part
    return fit


def doubt_turn(steady: Gaussian, rounds: Rounds) -> tuple[Array, Array]:
    """Judge rates as if there was no turn. Gives their weights, and how many of each round's are then outliers."""
    expected, H = linearize(steady.mean, rounds)
    innovations = rounds.values - expected
    innovations -= rounds.is_beat * middle_of(innovations, rounds.is_beat)[:, None]
    predicted = ((H @ steady.covariance) * H).sum(axis=-1)
    weights, _, good, _ = _weigh(innovations, predicted + rounds.variance / 2, rounds)
    return weights * rounds.present, (rounds.present * (1 - good)).sum(axis=1)


def refit(prior: Gaussian, rounds: Rounds, weights: Array) -> RobustFit:
    return _judge(prior, prior.mean, rounds, weights)


def middle_of(values: Array, counted: Mask) -> Array:
    """Each round's upper median of the counted values, or zero."""
    ordered, counts = np.sort(np.where(counted, values, np.inf), axis=1), counted.sum(axis=1)
    return np.where(counts > 0, ordered[np.arange(len(values)), counts // 2], 0.0)


def _first_weights(prior: Gaussian, rounds: Rounds) -> Array:
    """From the prior alone. It says much about a range, but little about a rate, since the target may have turned."""
    expected, H = linearize(prior.mean, rounds)
    innovations = rounds.values - expected
    weights = 1 / (rounds.variance * (1 + (innovations / WIDEST_TURN_MPS) ** 4))
    if rounds.is_range.any():
        predicted = ((H @ prior.covariance) * H).sum(axis=-1)
        weights = np.where(rounds.is_range, _weigh(innovations, predicted, rounds)[0], weights)
    return np.asarray(weights * rounds.present)


def _allowing_turn(prior: Gaussian, rough: Gaussian, elapsed_s: Array) -> Gaussian:
    """Turns have no greatest size, so widen the prior along the change in velocity that the round suggests."""
    t = elapsed_s[:, None, None]
    change = (rough.mean - prior.mean)[:, 2:4] / RAREST_TURN_SIGMAS
    turn = change[:, :, None] * change[:, None, :] * (t > 0)
    P = prior.covariance.copy()
    P[:, :2, :2] += t**2 / 3 * turn
    P[:, :2, 2:4] += t / 2 * turn
    P[:, 2:4, :2] += t / 2 * turn
    P[:, 2:4, 2:4] += turn
    return Gaussian(prior.mean, P)


def _curvature_variance(rough: Gaussian, blur_m2: Array, rounds: Rounds) -> Array:
    """What linearising leaves out. It matters when a node is not much further away than the target is uncertain."""
    range_m2 = ranges(rough.mean, rounds.nodes_m)[0] ** 2
    spread_m2 = (rough.covariance[:, 0, 0, None] + rough.covariance[:, 1, 1, None] + blur_m2[:, None]) / 2
    angle2 = spread_m2 / (range_m2 + spread_m2)
    speed2 = (rough.mean[:, 2:4] ** 2).sum(axis=1, keepdims=True)
    velocity_spread2 = rough.covariance[:, 2, 2, None] + rough.covariance[:, 3, 3, None]
    return np.where(rounds.is_range, angle2 * spread_m2, angle2 * (4 * angle2 * speed2 + velocity_spread2 / 2))


def _judge(prior: Gaussian, around: Array, rounds: Rounds, weights: Array) -> RobustFit:
    belief, log_likelihood, residuals, H = update(prior, around, rounds, weights)
    beat_weight = (weights * rounds.is_beat).sum(axis=1, keepdims=True)
    fitted_variances = np.abs(((H @ belief.covariance) * H).sum(axis=-1)) + rounds.is_beat / (beat_weight + TINY)
    freedom = np.maximum(1 - weights * fitted_variances, 1e-6)
    left_out, variances = residuals / freedom, fitted_variances / freedom  # as if each reading had been left out
    new_weights, density, good, blocked = _weigh(left_out, variances, rounds)

    def evidence(used: Array) -> Array:
        """As in expectation propagation: each reading's Gaussian stand-in is swapped for its true distribution."""
        widening = 1 + used * variances
        return np.asarray(
            (rounds.present * (np.log(density) + (used * left_out**2 / widening + np.log(widening)) / 2)).sum(axis=1)
        )

    new_weights *= rounds.present
    log_likelihood = log_likelihood + evidence(weights)
    return RobustFit(
        belief, log_likelihood, new_weights, residuals, H, left_out, variances, good, blocked, evidence(new_weights)
    )


def _weigh(residuals: Array, predicted_variances: Array, rounds: Rounds) -> tuple[Array, Array, Array, Array]:
    """A reading's weight, its probability density, and the chances that it is good and that it is blocked."""
    variance = predicted_variances + rounds.variance
    sigmas = residuals / np.sqrt(variance)
    good = (
        (1 - rounds.outlier_fraction - rounds.blocked_fraction)
        * np.exp(-0.5 * sigmas**2)
        / np.sqrt(math.tau * variance)
    )
    width2 = OUTLIER_SIGMAS**2 * rounds.variance + predicted_variances
    outlier = rounds.outlier_fraction * np.sqrt(width2) / (math.pi * (width2 + residuals**2))
    blocked = np.zeros_like(outlier)
    if rounds.is_range.any():  # a blocked path reads long, never short
        mean_m = rounds.blocked_mean_m + np.sqrt(variance)
        is_long = 0.5 + 0.5 * np.tanh(0.85 * sigmas)
        blocked = rounds.blocked_fraction * is_long * np.exp(-np.maximum(residuals, 0) / mean_m) / mean_m
    density = good + outlier + blocked + TINY
    good /= density
    # The weight that moves the estimate `good` times as far as a good reading would.
    return good / (rounds.variance + (1 - good) * predicted_variances), density, good, blocked / density
