"""One round of following targets that have been found, and noticing when one has diverged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import motion, sensors, track
from dopplernet.estimator.tracking.auto.fit import RobustFit, Rounds, Update, doubt_turn, refit, update
from dopplernet.estimator.tracking.auto.sensors import Records
from dopplernet.estimator.tracking.batch import Mask
from dopplernet.estimator.tracking.kalman import Gaussian

# The mean square of residuals in sigmas, each capped at 9, over this many readings.
NIS_MEMORY, DIVERGED_NIS = 24.0, 4.0
# Chi-square with two degrees of freedom, of the position that the recent rounds ask for.
SCORE_KEPT, DIVERGED_SCORE_CHI2 = 0.9, 20.0
DOUBTED_TURN_MPS, MAX_OUTLIERS = 0.3, 2.5
MIN_RATES = 4


class Forecast(NamedTuple):
    probabilities: Array
    modes: Gaussian
    overall: Gaussian


def forecast(tracks: Records, elapsed_s: Array) -> Forecast:
    probabilities, mixed = motion.interact(
        tracks["probabilities"], track.modes(tracks, track.size_of(tracks)), elapsed_s
    )
    modes = motion.predict(mixed, elapsed_s)
    return Forecast(probabilities, modes, motion.collapse(probabilities, modes))


def is_too_vague(predicted: Gaussian, rounds: Rounds, max_m2: Array) -> Mask:
    """After a gap, much of the spread comes from not knowing the velocity, which a round of rates will tell."""
    spreads_m2 = track.spread_m2(predicted)
    rows = np.flatnonzero((spreads_m2 > max_m2) & ((rounds.present & ~rounds.is_range).sum(axis=1) >= MIN_RATES))
    if len(rows):
        shared, of_velocity = predicted.covariance[rows, 2:4, :2], predicted.covariance[rows, 2:4, 2:4]
        spreads_m2[rows] -= (shared * np.linalg.solve(of_velocity + 1e-6 * np.eye(2), shared)).sum(axis=(1, 2))
    return spreads_m2 > max_m2


def fuse(tracks: Records, ahead: Forecast, first_fit: RobustFit, rounds: Rounds, elapsed_s: Array) -> None:
    """Update every mode with the first fit's weights, and weigh the modes by how well they foresaw the round."""
    around = motion.foresee(ahead.modes, first_fit.belief, elapsed_s)
    fused = update(ahead.modes, around, rounds.for_each_mode(), first_fit.weights[:, None])
    _consider_false_turn(fused, ahead, first_fit, rounds)
    log_probabilities = np.log(ahead.probabilities) + fused.log_likelihood
    probabilities = np.exp(log_probabilities - log_probabilities.max(axis=1, keepdims=True))
    tracks["probabilities"] = probabilities / probabilities.sum(axis=1, keepdims=True)
    mean, P = track.modes(tracks, around.shape[-1])
    mean[:], P[:] = fused.belief


def _consider_false_turn(fused: Update, ahead: Forecast, first_fit: RobustFit, rounds: Rounds) -> None:
    """Among few readings, an outlier can pass for a turn. Then the steady modes are fitted to the other account.

    Both accounts live on in the mixture, and the next round decides between them.
    """
    changes_mps = np.hypot(*(first_fit.belief.mean - ahead.overall.mean)[:, 2:4].T)
    rows = np.flatnonzero((changes_mps > DOUBTED_TURN_MPS) & ~rounds.is_range.any(axis=1))
    if not len(rows):
        return
    probabilities = ahead.probabilities[rows] * motion.IS_STEADY
    steady = motion.collapse(probabilities / probabilities.sum(axis=1, keepdims=True), ahead.modes.at(rows))
    rounds = rounds._replace(variance=rounds.variance + rounds.extra_variance).select(rows)
    weights, outlier_counts = doubt_turn(steady, rounds)
    if (possible := (outlier_counts > 0.5) & (outlier_counts < MAX_OUTLIERS)).any():
        rows, rounds = rows[possible], rounds.select(possible)
        fit, modes = refit(steady.at(possible), rounds, weights[possible]), ahead.modes.at(rows)
        other = update(modes, modes.mean, rounds.for_each_mode(), fit.weights[:, None])
        log_likelihood = other.log_likelihood + (fit.evidence - first_fit.evidence[rows])[:, None]
        row, mode = np.nonzero(motion.IS_STEADY & (log_likelihood > fused.log_likelihood[rows]))
        for whole, part in zip((*fused.belief, fused.log_likelihood), (*other.belief, log_likelihood), strict=True):
            whole[rows[row], mode] = part[row, mode]


def has_diverged(tracks: Records, rounds: Rounds, first_fit: RobustFit) -> Mask:
    """Whether the readings fit badly, or their residuals keep pointing one way."""
    counted = rounds.present * (1 - first_fit.blocked)
    surprise = (counted * np.minimum(sensors.sigmas_off(rounds, first_fit) ** 2, 9)).sum(axis=1)
    count = counted.sum(axis=1)
    tracks["mean_nis"] += (surprise - count * tracks["mean_nis"]) / (NIS_MEMORY + count)

    weighted = (first_fit.H[..., :2] * (first_fit.weights * ~rounds.is_range)[..., None]).swapaxes(1, 2)
    tracks["score"] = SCORE_KEPT * tracks["score"] + (weighted @ first_fit.residuals[..., None])[..., 0]
    coupling = weighted @ first_fit.H[..., :4]
    absorbed = coupling @ first_fit.belief.covariance[:, :4, :4] @ coupling.swapaxes(1, 2)
    tracks["score_information"] = SCORE_KEPT**2 * tracks["score_information"] + coupling[..., :2] - absorbed
    (x, y), ((xx, xy), (_, yy)) = tracks["score"].T, tracks["score_information"].transpose(1, 2, 0)
    score = (x * x * yy - 2 * x * y * xy + y * y * xx) / (np.abs(xx * yy - xy * xy) + 1e-9)
    return np.asarray((tracks["mean_nis"] > DIVERGED_NIS) | (score > DIVERGED_SCORE_CHI2))
