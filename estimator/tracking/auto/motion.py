"""The ways in which a target may move, as interacting multiple models.

It rests, goes straight, turns suddenly, or follows a curve that is gentle or tight. A sudden turn happens at some
moment between two rounds. Not knowing that moment blurs the position, but only along the change in velocity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.kalman import Gaussian


class Mode(NamedTuple):
    start_fraction: float
    # Entries a second: from rest, from going straight, and from a curve.
    rates: tuple[float, float, float]
    after_turn_fraction: float
    acceleration_noise_m2ps3: float = 0.0
    turn_sigma_mps: float = 0.0
    # The stretch of the interval in which a turn falls, as fractions of it that are left afterwards.
    turn_between: tuple[float, float] = (0.0, 0.0)


_MODES = (
    Mode(0.1, (0.0, 0.01, 0.01), 0.01),
    Mode(0.5, (0.0, 0.0, 0.005), 0.88, acceleration_noise_m2ps3=2e-5),
    Mode(0.0, (0.03, 0.05, 0.003), 0.03, turn_sigma_mps=0.5, turn_between=(0, 1)),
    # A wide turn is split by its moment, since a fast target ends up metres apart for an early and a late one.
    Mode(0.0, (0.01, 0.023, 0.001), 0.03, turn_sigma_mps=2.5, turn_between=(2 / 3, 1)),
    Mode(0.0, (0.01, 0.023, 0.001), 0.01, turn_sigma_mps=2.5, turn_between=(1 / 3, 2 / 3)),
    Mode(0.0, (0.01, 0.023, 0.001), 0.01, turn_sigma_mps=2.5, turn_between=(0, 1 / 3)),
    Mode(0.1, (0.0, 0.003, 0.015), 0.005, acceleration_noise_m2ps3=0.003),
    Mode(0.1, (0.001, 0.003, 0.015), 0.008, acceleration_noise_m2ps3=0.025),
    Mode(0.1, (0.002, 0.002, 0.015), 0.01, acceleration_noise_m2ps3=0.2),
    Mode(0.1, (0.001, 0.001, 0.01), 0.007, acceleration_noise_m2ps3=1.6),
)
MODES = len(_MODES)
REST, TURNS, CURVES = 0, slice(2, 6), slice(6, MODES)
START_PROBABILITIES, _RATES, _AFTER_TURN, _ACCELERATION_NOISES, _TURN_SIGMAS, _TURN_BETWEEN = map(
    np.array, zip(*_MODES, strict=True)
)
IS_STEADY = (_TURN_SIGMAS == 0) & (_ACCELERATION_NOISES < 0.1)
_TURN_LEFT, _TURN_BLUR = _TURN_BETWEEN.mean(axis=1), np.diff(_TURN_BETWEEN)[:, 0] ** 2 / 12

# From a row's mode to a column's. A curve changes mostly into one that is a little gentler or tighter.
_CHANGE_RATES = np.tile(_RATES[:, 1], (MODES, 1))
_CHANGE_RATES[REST], _CHANGE_RATES[CURVES] = _RATES[:, 0], _RATES[:, 2]
_steps = np.abs(np.subtract.outer(range(MODES), range(MODES)))[CURVES, CURVES]
_CHANGE_RATES[CURVES, CURVES] *= (_steps > 0) * 10.0 ** (1 - _steps)
_LEAVING_RATES = _CHANGE_RATES.sum(axis=1)
_CHANGES = _CHANGE_RATES / _LEAVING_RATES[:, None]
# Where a mode goes if nothing changes. A turn lasts one round, unless a window has cut it in two.
_CARRYING_ON = np.eye(MODES)
_CARRYING_ON[TURNS] = _AFTER_TURN


def merge(probabilities: Array, beliefs: Gaussian) -> Gaussian:
    """Gaussians with the moments of mixtures. Weights (rounds, k, modes) make k mixtures of each round's modes."""
    count, modes, size = beliefs.mean.shape
    offsets = beliefs.mean - beliefs.mean[:, :1]  # small numbers, whatever the site's origin
    mean = probabilities @ offsets
    squares = (beliefs.covariance + _outer(offsets)).reshape(count, modes, -1)
    return Gaussian(mean + beliefs.mean[:, :1], (probabilities @ squares).reshape(count, -1, size, size) - _outer(mean))


def collapse(probabilities: Array, beliefs: Gaussian) -> Gaussian:
    mean, covariance = merge(probabilities[:, None], beliefs)
    return Gaussian(mean[:, 0], covariance[:, 0])


def interact(probabilities: Array, beliefs: Gaussian, elapsed_s: Array) -> tuple[Array, Gaussian]:
    """Each mode's chance in the coming interval, and the belief that it starts from."""
    staying = np.exp(-_LEAVING_RATES * elapsed_s[:, None])[..., None]
    flows = probabilities[..., None] * (staying * _CARRYING_ON + (1 - staying) * _CHANGES)
    flows += 1e-30 * probabilities[..., None]
    arriving = flows.sum(axis=1)
    return arriving, merge(flows.swapaxes(1, 2) / arriving[..., None], beliefs)


def predict(beliefs: Gaussian, elapsed_s: Array) -> Gaussian:
    """Move each mode on, as if a stop or a turn came in the middle of its stretch of the interval."""
    t = elapsed_s[:, None]
    sudden, gradual = _TURN_SIGMAS**2, _ACCELERATION_NOISES * t
    spans_s = np.where(np.arange(MODES) == REST, t / 2, t)
    mean, P = drift(
        beliefs,
        spans_s,
        t**2 * (sudden * _TURN_LEFT**2 + gradual / 3),
        t * (sudden * _TURN_LEFT + gradual / 2),
        sudden + gradual,
    )
    velocity, P_velocity = mean[:, REST, 2:4], P[:, REST, 2:4, 2:4]
    P[:, REST, :2, :2] += t[..., None] ** 2 / 12 * (_outer(velocity) + P_velocity)
    mean[:, REST, 2:4] = P[:, REST, 2:4, :] = P[:, REST, :, 2:4] = 0
    return Gaussian(mean, P)


def drift(beliefs: Gaussian, spans_s: Array, of_position: Array, shared: Array, of_velocity: Array) -> Gaussian:
    """Constant velocity for the span, then process noise with these three terms on each axis."""
    mean, P = beliefs.mean.copy(), beliefs.covariance.copy()
    mean[..., :2] += spans_s[..., None] * mean[..., 2:4]
    P[..., :2, :] += spans_s[..., None, None] * P[..., 2:4, :]
    P[..., :, :2] += spans_s[..., None, None] * P[..., :, 2:4]
    for position, velocity in ((0, 2), (1, 3)):
        P[..., position, position] += of_position
        P[..., position, velocity] += shared
        P[..., velocity, position] += shared
        P[..., velocity, velocity] += of_velocity
    return Gaussian(mean, P)


def foresee(predicted: Gaussian, first_fit: Gaussian, elapsed_s: Array) -> Array:
    """Where each mode will roughly end up, given a first fit of the round. That is the place to linearise at.

    It also shows what a turn's change in velocity was, so the turns' predictions get their blur here, in place.
    """
    P = predicted.covariance
    pilot_spread = (first_fit.covariance[:, 2, 2] + first_fit.covariance[:, 3, 3])[:, None]
    change_mps = first_fit.mean[:, None, 2:4] - predicted.mean[..., 2:4]
    score = 2 * change_mps / (P[..., 2, 2] + P[..., 3, 3] + pilot_spread + 1e-12)[..., None]
    around: Array = predicted.mean + (P[..., 2:4] @ score[..., None])[..., 0]
    turns_mps = around[:, TURNS, 2:4] - predicted.mean[:, TURNS, 2:4]
    P[:, TURNS, :2, :2] += (
        elapsed_s[:, None, None, None] ** 2
        * _TURN_BLUR[TURNS, None, None]
        * (_outer(turns_mps) + first_fit.covariance[:, None, 2:4, 2:4])
    )
    return around


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]
