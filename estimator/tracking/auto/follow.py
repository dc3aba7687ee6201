"""One round of following targets that have been found, and noticing when one has gone astray."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import motion, sensors, track
from dopplernet.estimator.tracking.auto.fit import RobustFit, Rounds, Update, doubt_turn, refit, update
from dopplernet.estimator.tracking.auto.sensors import Records
from dopplernet.estimator.tracking.batch import Mask
from dopplernet.estimator.tracking.kalman import Gaussian

# The mean square of misfits in sigmas, each capped at 9, over this many readings.
MISFIT_MEMORY, ASTRAY_MISFIT = 24.0, 4.0
# Chi-square with two degrees of freedom, of the position that the recent rounds ask for.
PULL_KEPT, ASTRAY_PULL = 0.9, 20.0
DOUBTED_TURN_MPS, MOST_WILD = 0.3, 2.5
LEAST_RATES = 4


class Forecast(NamedTuple):
    shares: Array
    modes: Gaussian
    overall: Gaussian


def forecast(tracks: Records, elapsed_s: Array) -> Forecast:
    shares, mixed = motion.interact(tracks["shares"], track.modes(tracks, track.size_of(tracks)), elapsed_s)
    modes = motion.predict(mixed, elapsed_s)
    return Forecast(shares, modes, motion.collapse(shares, modes))


def is_too_vague(predicted: Gaussian, rounds: Rounds, most_m2: Array) -> Mask:
    """After a gap, much of the spread comes from not knowing the velocity, which a round of rates will tell."""
    spreads_m2 = track.spread_m2(predicted)
    rows = np.flatnonzero((spreads_m2 > most_m2) & ((rounds.present & ~rounds.is_range).sum(axis=1) >= LEAST_RATES))
    if len(rows):
        shared, of_velocity = predicted.covariance[rows, 2:4, :2], predicted.covariance[rows, 2:4, 2:4]
        spreads_m2[rows] -= (shared * np.linalg.solve(of_velocity + 1e-6 * np.eye(2), shared)).sum(axis=(1, 2))
    return spreads_m2 > most_m2


def fuse(tracks: Records, ahead: Forecast, pilot: RobustFit, rounds: Rounds, elapsed_s: Array) -> None:
    """Update every mode with the pilot fit's weights, and weigh the modes by how well they foresaw the round."""
    around = motion.foresee(ahead.modes, pilot.belief, elapsed_s)
    fused = update(ahead.modes, around, rounds.for_each_mode(), pilot.weights[:, None])
    _consider_false_turn(fused, ahead, pilot, rounds)
    log_shares = np.log(ahead.shares) + fused.log_likelihood
    shares = np.exp(log_shares - log_shares.max(axis=1, keepdims=True))
    tracks["shares"] = shares / shares.sum(axis=1, keepdims=True)
    mean, P = track.modes(tracks, around.shape[-1])
    mean[:], P[:] = fused.belief


def _consider_false_turn(fused: Update, ahead: Forecast, pilot: RobustFit, rounds: Rounds) -> None:
    """Among few readings, a wild one can pass for a turn. Then the steady modes are fitted to the other account.

    Both accounts live on in the mixture, and the next round decides between them.
    """
    changes_mps = np.hypot(*(pilot.belief.mean - ahead.overall.mean)[:, 2:4].T)
    rows = np.flatnonzero((changes_mps > DOUBTED_TURN_MPS) & ~rounds.is_range.any(axis=1))
    if not len(rows):
        return
    shares = ahead.shares[rows] * motion.IS_STEADY
    steady = motion.collapse(shares / shares.sum(axis=1, keepdims=True), ahead.modes.at(rows))
    rounds = rounds._replace(variance=rounds.variance + rounds.extra_variance).select(rows)
    weights, wild_counts = doubt_turn(steady, rounds)
    if (possible := (wild_counts > 0.5) & (wild_counts < MOST_WILD)).any():
        rows, rounds = rows[possible], rounds.select(possible)
        fit, modes = refit(steady.at(possible), rounds, weights[possible]), ahead.modes.at(rows)
        other = update(modes, modes.mean, rounds.for_each_mode(), fit.weights[:, None])
        log_likelihood = other.log_likelihood + (fit.evidence - pilot.evidence[rows])[:, None]
        row, mode = np.nonzero(motion.IS_STEADY & (log_likelihood > fused.log_likelihood[rows]))
        for whole, part in zip((*fused.belief, fused.log_likelihood), (*other.belief, log_likelihood), strict=True):
            whole[rows[row], mode] = part[row, mode]


def has_strayed(tracks: Records, rounds: Rounds, pilot: RobustFit) -> Mask:
    """Whether the readings fit badly, or keep pulling the position one way."""
    counted = rounds.present * (1 - pilot.blocked)
    surprise = (counted * np.minimum(sensors.sigmas_off(rounds, pilot) ** 2, 9)).sum(axis=1)
    count = counted.sum(axis=1)
    tracks["misfit"] += (surprise - count * tracks["misfit"]) / (MISFIT_MEMORY + count)

    weighted = (pilot.H[..., :2] * (pilot.weights * ~rounds.is_range)[..., None]).swapaxes(1, 2)
    tracks["pull"] = PULL_KEPT * tracks["pull"] + (weighted @ pilot.residuals[..., None])[..., 0]
    coupling = weighted @ pilot.H[..., :4]
    absorbed = coupling @ pilot.belief.covariance[:, :4, :4] @ coupling.swapaxes(1, 2)
    tracks["pull_information"] = PULL_KEPT**2 * tracks["pull_information"] + coupling[..., :2] - absorbed
    (x, y), ((xx, xy), (_, yy)) = tracks["pull"].T, tracks["pull_information"].transpose(1, 2, 0)
    pull = (x * x * yy - 2 * x * y * xy + y * y * xx) / (np.abs(xx * yy - xy * xy) + 1e-9)
    return np.asarray((tracks["misfit"] > ASTRAY_MISFIT) | (pull > ASTRAY_PULL))
