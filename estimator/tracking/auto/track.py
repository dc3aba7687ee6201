"""All that `auto` keeps of one target, as a numpy record, so that many are read and written at once."""

from __future__ import annotations

import numpy as np

from dopplernet.estimator.records import KINDS, Array
from dopplernet.estimator.tracking.auto import motion, sensors
from dopplernet.estimator.tracking.auto.fit import SCALE
from dopplernet.estimator.tracking.auto.motion import MODES, REST
from dopplernet.estimator.tracking.auto.sensors import Records
from dopplernet.estimator.tracking.kalman import Gaussian

STATES = 6
RANGE_SCALE_SIGMA, RANGE_OFFSET_SIGMA_M = 0.04, 0.3
SPEED_SIGMA_MPS = 2.0

TRACK = np.dtype(
    [
        ("time_s", float),
        ("probabilities", float, MODES),
        ("mean", float, (MODES, STATES)),
        ("covariance", float, (MODES, STATES, STATES)),
        ("kinds", sensors.KIND, len(KINDS)),
        ("mean_nis", float),
        ("score", float, 2),
        ("score_information", float, (2, 2)),
        ("ranged", bool),
        ("lost", bool),
    ],
    align=True,
)


def clear(track: Records) -> None:
    track[...] = 0
    track["probabilities"] = motion.START_PROBABILITIES
    track["covariance"] = np.diag([0, 0, 0, 0, RANGE_SCALE_SIGMA**2, RANGE_OFFSET_SIGMA_M**2])
    sensors.forget(track["kinds"])


def size_of(tracks: Records) -> int:
    """The ranges' two states are left out until there is a range."""
    return STATES if tracks["ranged"].any() else SCALE


def modes(tracks: Records, size: int) -> Gaussian:
    """Views, through which the modes can be written too."""
    return Gaussian(tracks["mean"][..., :size], tracks["covariance"][..., :size, :size])


def belief(tracks: Records, size: int) -> Gaussian:
    return motion.collapse(tracks["probabilities"], modes(tracks, size))


def placed(known: Gaussian, position_m: Array, covariance_m2: Array) -> Gaussian:
    """Beliefs at these positions, of unknown velocity, which keep what is known of the ranges."""
    shape = position_m.shape[:-1]
    mean, P = np.tile(known.mean, (*shape, 1)), np.tile(known.covariance, (*shape, 1, 1))
    mean[..., :2], mean[..., 2:4], P[..., :4, :], P[..., :, :4] = position_m, 0, 0, 0
    P[..., :2, :2], P[..., 2:4, 2:4] = covariance_m2, SPEED_SIGMA_MPS**2 * np.eye(2)
    return Gaussian(mean, P)


def settle(track: Records, start: Gaussian) -> None:
    """Start every mode from one belief."""
    mean, P = modes(track, start.mean.shape[-1])
    mean[:], P[:] = start
    mean[:, REST, 2:4] = P[:, REST, 2:4, :] = P[:, REST, :, 2:4] = 0
    track["probabilities"] = motion.START_PROBABILITIES
    track["mean_nis"] = track["score"] = track["score_information"] = 0


def spread_m2(beliefs: Gaussian) -> Array:
    return beliefs.covariance[..., 0, 0] + beliefs.covariance[..., 1, 1]
