"""What each target learns of its sensors from its own readings: noise, outliers, blocked readings, and biases.

A *channel* is one kind of reading from one node. Nothing is shared between targets, so that one target's fixes never
depend on another's readings.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from dopplernet.estimator.records import KINDS, Array
from dopplernet.estimator.tracking.auto.fit import RobustFit, Rounds, middle_of
from dopplernet.estimator.tracking.batch import BEAT, RANGE, Batch, Index

Records = NDArray[np.void]

# By kind, in m/s and metres. The first guess is soon forgotten.
FIRST_SIGMAS = np.array([0.15, 0.08, 0.3])
MIN_SIGMAS = np.array([1e-3, 1e-3, 5e-3])
# Memories: of the noise in degrees of freedom, of the rest in readings.
FIRST_FREEDOM, NOISE_MEMORY = 4.0, 300.0
BIAS_MEMORY, FRACTION_MEMORY = 300.0, 30.0
# A path that was blocked a moment ago is likely to be blocked still.
BLOCKED_MEMORY = 4.0
MIN_OUTLIER_FRACTION, MIN_BLOCKED_FRACTION = 0.003, 0.01
# By kind: how common a bias is among nodes, and how large it then is, in noise sigmas.
BIASED_FRACTIONS = np.array([0.05, 0.05, 0.5])
BIAS_SIGMAS = np.array([3.0, 3.0, 1.0])
# A range that is further off is taken to be blocked, which changes as the target moves.
MAX_BIASES = np.array([np.inf, np.inf, 0.5])
CHANCE_CORRELATION, MAX_CORRELATION = 0.05, 0.8

KIND = np.dtype(
    [
        ("variance", float),
        ("freedom", float),
        ("outlier_fraction", float),
        ("blocked_fraction", float),
        ("blocked_mean_m", float),
        ("correlation", float),  # of each channel's residual with its last
    ]
)
CHANNEL = np.dtype(
    [
        ("count", float),
        ("mean", float),  # of its residuals
        ("bias", float),  # as much of that mean as is believed
        ("scatter", float),  # the variance of its residuals about the mean
        ("expected", float),  # what that variance would be for a node as good as its kind
        ("outlier_fraction", float),
        ("blocked_fraction", float),
        ("last_sigmas", float),
    ]
)


def forget(kinds: Records) -> None:
    kinds["variance"], kinds["freedom"] = FIRST_SIGMAS**2, FIRST_FREEDOM
    kinds["outlier_fraction"], kinds["blocked_fraction"], kinds["blocked_mean_m"] = 0.01, 0.05, 1.0


def distrust(kinds: Records, channels: Records) -> None:
    """A track has diverged, and its residuals have been mistaken for noise and biases."""
    kinds["variance"] = np.minimum(kinds["variance"], np.maximum(FIRST_SIGMAS**2, kinds["variance"] / 4))
    kinds["freedom"] = np.minimum(kinds["freedom"], 4 * FIRST_FREEDOM)
    channels["count"] = np.minimum(channels["count"], 1)
    channels["bias"] = channels["mean"] = channels["scatter"] = 0


def channels_of(batch: Batch) -> Index:
    return batch.nodes * len(KINDS) + batch.kinds


def prepare(batch: Batch, wavelength_m: float, kinds: Records, channels: Records) -> Rounds:
    """`kinds` is (rounds, kinds). `channels` has the record of each reading's channel."""
    is_beat, is_range = batch.present & (batch.kinds == BEAT), batch.present & (batch.kinds == RANGE)
    values, rows = batch.values, np.arange(len(batch.values))
    if is_beat.any():
        values = np.where(is_beat, (middle_of(values, is_beat)[:, None] - values) * wavelength_m, values)
    kind = kinds[rows[:, None], batch.kinds]
    # A node is noisier than its kind only by as much as chance cannot explain. For ranges, blocking explains it.
    chance = 1 + 2.7 / np.sqrt(np.minimum(channels["count"], FRACTION_MEMORY) + 0.1)
    return Rounds(
        nodes_m=batch.nodes_m,
        values=(values - channels["bias"]) * batch.present,
        present=batch.present,
        is_beat=is_beat,
        is_range=is_range,
        variance=kind["variance"] * (1 + 2 / kind["freedom"]),
        extra_variance=2 * np.maximum(channels["scatter"] - chance * channels["expected"], 0) * ~is_range,
        outlier_fraction=MIN_OUTLIER_FRACTION + 0.35 * (kind["outlier_fraction"] + channels["outlier_fraction"]),
        blocked_fraction=is_range
        * (MIN_BLOCKED_FRACTION + 0.2 * kind["blocked_fraction"] + 0.38 * channels["blocked_fraction"]),
        blocked_mean_m=kind["blocked_mean_m"],
    )


def learn_noise(kinds: Records, channels: Records, batch: Batch, rounds: Rounds, fit: RobustFit) -> None:
    # What a reading can tell of the noise: the fraction of its residual that is not owed to anything else.
    freedom = rounds.variance / (rounds.variance + rounds.extra_variance + fit.leave_one_out_variances)
    sigmas = fit.good * sigmas_off(rounds, fit)
    terms = [
        fit.good * freedom,
        fit.good * (freedom * fit.leave_one_out_residuals) ** 2,
        1 - fit.good - fit.blocked,
        fit.blocked,
        fit.blocked * np.maximum(fit.leave_one_out_residuals, 0),
        sigmas * channels["last_sigmas"],
        np.ones_like(sigmas),
    ]
    of_kind = (batch.kinds[:, None] == np.arange(len(KINDS))[:, None]) & batch.present[:, None]
    freedom, squares, outlier, blocked, excess_m, products, count = (of_kind @ np.stack(terms, axis=-1)).transpose(
        2, 0, 1
    )

    # Twice the gain of a plain average, so that the first guess fades with the square of the count.
    kinds["freedom"] = np.minimum(kinds["freedom"] + freedom / 2, NOISE_MEMORY)
    variance = kinds["variance"] + (squares - freedom * kinds["variance"]) / (kinds["freedom"] + freedom / 2)
    kinds["variance"] = np.maximum(variance, MIN_SIGMAS**2)
    memory = 4 * FRACTION_MEMORY + count
    kinds["outlier_fraction"] += (outlier - count * kinds["outlier_fraction"]) / memory
    kinds["blocked_fraction"] += (blocked - count * kinds["blocked_fraction"]) / memory
    kinds["blocked_mean_m"] += (excess_m - blocked * kinds["blocked_mean_m"]) / (FRACTION_MEMORY + blocked)
    kinds["correlation"] += (products - count * kinds["correlation"]) / (NOISE_MEMORY + count)
    channels["last_sigmas"] = sigmas


def learn_channels(channels: Records, batch: Batch, rounds: Rounds, fit: RobustFit) -> None:
    channels["outlier_fraction"] += (1 - fit.good - fit.blocked - channels["outlier_fraction"]) / FRACTION_MEMORY
    channels["blocked_fraction"] += (fit.blocked - channels["blocked_fraction"]) / BLOCKED_MEMORY

    expected = rounds.variance + fit.leave_one_out_variances
    worth = np.minimum(2 * rounds.variance / expected, 1) * (1 - fit.blocked)
    reach = 3 * np.sqrt(np.maximum(expected, channels["scatter"]))
    miss = np.clip(fit.leave_one_out_residuals + channels["bias"] - channels["mean"], -reach, reach)
    count = channels["count"] = np.minimum(channels["count"] + worth, BIAS_MEMORY)
    channels["mean"] += 1.5 * worth * miss / (count + 2)
    gain = worth / np.minimum(count + 1, FRACTION_MEMORY)
    channels["scatter"] += gain * ((miss + channels["mean"] - channels["bias"]) ** 2 - channels["scatter"])
    channels["expected"] += gain * (expected - channels["expected"])
    uncertainty = 2 * np.maximum(channels["scatter"], rounds.variance) / (count + 1e-9)
    limit = MAX_BIASES[batch.kinds]
    channels["bias"] = _believable(channels["mean"], uncertainty, batch.kinds, rounds.variance).clip(-limit, limit)


def _believable(mean: Array, uncertainty: Array, kinds: Index, noise_variance: Array) -> Array:
    """The posterior mean of a bias, when most nodes have none. Correcting one that is not there would cost accuracy."""
    spread = np.maximum(BIAS_SIGMAS[kinds] ** 2 * noise_variance, mean**2) + uncertainty
    log_odds = np.log(BIASED_FRACTIONS / (1 - BIASED_FRACTIONS))[kinds]
    log_odds += 0.5 * (np.log(uncertainty / spread) + mean**2 * (1 / uncertainty - 1 / spread))
    return np.asarray(mean * (1 - uncertainty / spread) * (0.5 + 0.5 * np.tanh(log_odds / 2)))


def sigmas_off(rounds: Rounds, fit: RobustFit) -> Array:
    return np.asarray(
        fit.leave_one_out_residuals / np.sqrt(fit.leave_one_out_variances + rounds.variance + rounds.extra_variance)
    )


def disagreements(channels: Records, rounds: Rounds, fit: RobustFit) -> Array:
    """Residuals in sigmas, with no allowance for the node. Only a range's bias is usual, and no cause for a warning."""
    residuals = fit.leave_one_out_residuals + channels["bias"] * ~rounds.is_range
    return np.asarray(residuals / np.sqrt(fit.leave_one_out_variances + rounds.variance))


def understatement(kinds: Records) -> Array:
    """The factor by which a covariance is too small, because real errors last and do not average out."""
    correlation = np.clip(kinds["correlation"].max(axis=1) - CHANCE_CORRELATION, 0, MAX_CORRELATION)
    return np.asarray((1 + correlation) / (1 - correlation))
