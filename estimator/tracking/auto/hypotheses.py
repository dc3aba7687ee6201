"""Makes, compares and prunes the hypotheses of one target."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dopplernet.estimator.models.state import POSITION, SPATIAL, VELOCITIES, VZ, Gaussian, X, Y, Z, axes_of
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import NEGLIGIBLE
from dopplernet.estimator.tracking.auto.modes import Modes
from dopplernet.estimator.tracking.auto.records import CHANNEL, NOISE, NONE, TRACK, Mixture, Setup

MAX_HYPOTHESES = 3


def fresh(setup: Setup, modes: Modes, time_s: float, room: int) -> Mixture:
    """Returns one hypothesis that has learnt nothing, and is yet to be placed."""
    tracks = np.zeros(1, TRACK)
    tracks["time_s"] = tracks["born_s"] = time_s
    tracks["size"] = setup.kinematic_size
    tracks["max_rejected_fraction"] = 1 / 2
    noises = np.zeros((1, len(setup.kinds)), NOISE)
    noises["time_s"] = -math.inf
    noises["variance"] = setup.kinds["sigma"] ** 2
    noises["calibration_sigmas"] = setup.kinds["calibration_sigmas"]
    noises["calibration_states"] = NONE
    count = len(modes.table)
    mixture = Mixture(
        tracks,
        modes.first_probabilities[None].copy(),
        np.zeros((1, count, room)),
        np.zeros((1, count, room, room)),
        noises,
        np.zeros((1, 0), CHANNEL),
    )
    if setup.kinematic_size == SPATIAL:
        mixture.covariances[..., Z, Z] = setup.height_sigma_m**2
    return mixture


def take(mixture: Mixture, rows: Any) -> Mixture:
    """Returns a copy of these hypotheses."""
    return Mixture(*(part[rows] for part in mixture))


def joined(mixtures: Sequence[Mixture]) -> Mixture:
    return Mixture(*(np.concatenate(parts, dtype=parts[0].dtype) for parts in zip(*mixtures, strict=True)))


def with_room(mixture: Mixture, states: int, channel_count: int) -> Mixture:
    """Returns the mixture with room for this many states and channels."""
    count, mode_count, before = mixture.means.shape
    means = np.zeros((count, mode_count, states))
    covariances = np.zeros((count, mode_count, states, states))
    channels = np.zeros((count, channel_count), CHANNEL)
    means[..., :before] = mixture.means
    covariances[..., :before, :before] = mixture.covariances
    kept = min(channel_count, mixture.channels.shape[1])
    channels[:, :kept] = mixture.channels[:, :kept]
    return mixture._replace(means=means, covariances=covariances, channels=channels)


def merged(weights: Array, means: Array, covariances: Array) -> Gaussian:
    """Returns the mean and covariance of a mixture, whose parts lie along the weights' last axis."""
    weights = weights / weights.sum(axis=-1, keepdims=True)
    mean = np.einsum("...k,...ki->...i", weights, means)
    apart = means - mean[..., None, :]
    spread = covariances + apart[..., :, None] * apart[..., None, :]
    return Gaussian(mean, np.einsum("...k,...kij->...ij", weights, spread))


def beliefs_of(mixture: Mixture, size: int | None = None) -> Gaussian:
    """Returns each hypothesis's belief of its first states, over all its modes."""
    return merged(mixture.probabilities, mixture.means[..., :size], mixture.covariances[..., :size, :size])


def with_belief(mixture: Mixture, modes: Modes, belief: Gaussian) -> Mixture:
    """Returns hypotheses that start each of these modes from their belief."""
    count = len(modes.table)
    means = np.repeat(belief.mean[:, None], count, axis=1)
    covariances = np.repeat(belief.covariance[:, None], count, axis=1)
    probabilities = np.tile(modes.first_probabilities, (len(means), 1))
    return mixture._replace(probabilities=probabilities, means=means, covariances=covariances)


def placed(setup: Setup, modes: Modes, seed: Mixture, places_m: Array, covariance_m2: Array) -> Mixture:
    """Returns a copy of one hypothesis at each place in the plane, with an unknown velocity and no channels.

    The copies keep what the seed knows of the height, of the noise, and of each kind's gain and offset.
    """
    size = setup.kinematic_size
    mean, P = beliefs_of(seed).at(0)
    velocities = list(VELOCITIES[: axes_of(size)])
    unknown = [X, Y, *velocities]
    mean[unknown] = P[unknown] = P[:, unknown] = 0
    P[POSITION, POSITION] = covariance_m2
    P[velocities, velocities] = setup.tuning["wide_turn_mps"] ** 2
    if size == SPATIAL:
        P[VZ, VZ] *= setup.tuning["climb_ratio"]

    copies = take(seed, np.zeros(len(places_m), dtype=np.intp))
    for name in (
        "reversal_fraction",
        "is_lost",
        "is_suspect",
        "was_alarmed",
        "knows_side",
        "recent_count",
        "rejected_fraction",
        "channel_count",
    ):
        copies.tracks[name] = 0
    means = np.tile(mean, (len(places_m), 1))
    means[:, POSITION] = places_m
    return with_belief(copies, modes, Gaussian(means, np.tile(P, (len(means), 1, 1))))


def distances2(beliefs: Gaussian, one: int) -> Array:
    """Returns the squared Mahalanobis distance of each belief's position from that of one of them."""
    axes = [X, Y, Z][: axes_of(beliefs.mean.shape[1])]
    gaps_m = (beliefs.mean - beliefs.mean[one])[:, axes]
    covariances = (beliefs.covariance + beliefs.covariance[one])[:, axes][:, :, axes] + NEGLIGIBLE * np.eye(len(axes))
    return np.asarray(np.einsum("ki,ki->k", gaps_m, np.linalg.solve(covariances, gaps_m[..., None])[..., 0]))


def pruned(setup: Setup, mixture: Mixture, best_log_weight: float) -> Mixture:
    """Returns the hypotheses that are still plausible, the likeliest first.

    A rival starts with the odds of two rare events against it, and is dropped when it has lost as much again.
    """
    log_weights = mixture.tracks["log_weight"]
    is_kept = ~mixture.tracks["is_lost"] & (log_weights > best_log_weight + 2 * 2 * math.log(setup.tuning["rare"]))
    order = np.argsort(-log_weights, kind="stable")
    return take(mixture, order[is_kept[order]])


def without_twins(setup: Setup, mixture: Mixture) -> Mixture:
    """Drops each rival that has had its time to overtake the leader, and has only come to the same place."""
    tracks = mixture.tracks
    ages_s = np.abs(tracks["time_s"] - tracks["born_s"])
    is_kept = np.minimum(ages_s, ages_s[0]) < setup.tuning["first_wait_s"]
    if not is_kept[1:].all():
        is_kept |= distances2(beliefs_of(mixture, setup.kinematic_size), 0) > setup.tuning["gate"] ** 2
    is_kept[0] = True
    return take(mixture, np.flatnonzero(is_kept)[:MAX_HYPOTHESES])
