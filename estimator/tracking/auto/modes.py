"""The ways in which a target may move, and how one gives way to another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.tracking.auto.settings import SETTINGS


class Mode(NamedTuple):
    acceleration_noise_m2ps3: float = 0.0
    turn_sigma_mps: float = 0.0
    # A turn falls in a stretch of the interval: the fraction that is left after its middle, and the stretch's length.
    turn_left: float = 0.0
    turn_stretch: float = 0.0


_SLIGHT_MPS, _WIDE_MPS = SETTINGS.turn_sigmas_mps
_MODES = (
    Mode(),
    Mode(acceleration_noise_m2ps3=SETTINGS.curve_noises_m2ps3[0] / 100),
    Mode(turn_sigma_mps=_SLIGHT_MPS, turn_left=1 / 2, turn_stretch=1.0),
    # A wide turn is split by its moment, since a fast target ends up metres apart for an early and a late one.
    *(Mode(turn_sigma_mps=_WIDE_MPS, turn_left=left, turn_stretch=1 / 3) for left in (5 / 6, 1 / 2, 1 / 6)),
    *(Mode(acceleration_noise_m2ps3=noise) for noise in SETTINGS.curve_noises_m2ps3),
)
MODES, REST, STRAIGHT = len(_MODES), 0, 1
ACCELERATION_NOISES_M2PS3, TURN_SIGMAS_MPS, TURNS_LEFT, TURN_STRETCHES = map(np.array, zip(*_MODES, strict=True))

_is_rest, _is_straight = np.eye(MODES)[[REST, STRAIGHT]]
_is_turn, _is_curve = TURN_SIGMAS_MPS > 0, SETTINGS.curve_noises_m2ps3[0] <= ACCELERATION_NOISES_M2PS3
_any_turn, _any_curve = TURN_STRETCHES / TURN_STRETCHES.sum(), _is_curve / _is_curve.sum()
_neighbours = np.outer(_is_curve, _is_curve) * (np.eye(MODES, k=1) + np.eye(MODES, k=-1))
IS_STEADY = ~_is_turn & (SETTINGS.curve_noises_m2ps3[2] > ACCELERATION_NOISES_M2PS3)
FIRST_PROBABILITIES = 0.1 * _is_rest + 0.5 * _is_straight + 0.4 * _any_curve

# A second, from a row's mode to a column's. Legs end in turns; a curve becomes one that is gentler or tighter.
_rates = SETTINGS.changes_per_s * (_is_rest + _any_curve + np.outer(_is_curve, _is_straight + _any_turn) / 2)
_rates[_is_curve[:, None] & _is_curve] = 0
_rates += SETTINGS.changes_per_s * 1.5 * _neighbours
_rates += SETTINGS.turns_per_s * np.outer(~_is_curve - _is_rest / 2, _any_turn)
_rates[REST, REST] = 0
LEAVING_PER_S = _rates.sum(axis=1)
CHANGES = _rates / LEAVING_PER_S[:, None]
# Where a mode goes if nothing changes. A turn lasts one round, unless a window has cut it in two.
CARRYING_ON = np.eye(MODES)
CARRYING_ON[_is_turn] = 0.88 * _is_straight + 0.08 * _any_turn + 0.03 * _any_curve + 0.01 * _is_rest
