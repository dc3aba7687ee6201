"""The ways in which a target may move, and how often one gives way to another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.records import Records, record_type
from dopplernet.estimator.tracking.auto.tuning import Tuning

# Every set of modes begins with these two, and ends with its turns. The last is a wide turn in mid-interval.
REST = 0
STRAIGHT = 1
CURVES = 4

MODE = record_type(
    acceleration_m2ps3=float,  # the density of white acceleration
    turn_sigma_mps=float,  # of a sudden change of velocity
    # A turn falls in one part of the interval between two rounds. These are fractions of the interval.
    turn_left=float,  # what is left after the middle of that part
    turn_span=float,  # the length of that part
)


class Modes(NamedTuple):
    """A Markov chain in continuous time. A turn is an instant, so its mode lasts for one round."""

    table: Records
    first_probabilities: Array
    leaving_per_s: Array
    # From a row's mode to a column's:
    changes: Array  # if it leaves its mode
    carrying_on: Array  # if it does not


def tracking_modes(tuning: Tuning) -> Modes:
    """Returns the modes of a target that has been found."""
    curves = [tuning.gentlest_curve_m2ps3 * tuning.curve_ratio**step for step in range(CURVES)]
    # A wide turn is split by its moment, since a fast target ends up metres apart for an early and a late one.
    wide = [(tuning.wide_turn_mps, left, 1 / 3) for left in (5 / 6, 1 / 6, 1 / 2)]
    return _chain(tuning, [0.0, *curves], [(tuning.slight_turn_mps, 1 / 2, 1.0), *wide])


def search_modes(tuning: Tuning) -> Modes:
    """Returns the few modes that each of a search's many cells can afford."""
    return _chain(tuning, [tuning.gentlest_curve_m2ps3 * tuning.curve_ratio], [(tuning.wide_turn_mps, 1 / 2, 1.0)])


def _chain(tuning: Tuning, steady: list[float], turns: list[tuple[float, float, float]]) -> Modes:
    rows = [(0.0, 0.0, 0.0, 0.0), *((noise, 0.0, 0.0, 0.0) for noise in steady), *((0.0, *turn) for turn in turns)]
    table = np.array(rows, MODE)
    is_turn = table["turn_sigma_mps"] > 0
    is_curve = ~is_turn & (np.arange(len(table)) > STRAIGHT)
    any_turn = table["turn_span"] / table["turn_span"].sum()
    any_steady = ~is_turn / np.sum(~is_turn)

    # Any mode may give way to any other. Only a straight leg or a stop often ends in a sudden turn.
    rates_per_s = np.tile(tuning.switches_per_s * (~is_turn + any_turn), (len(table), 1))
    rates_per_s[~is_curve] += tuning.turns_per_s * any_turn
    leaving_per_s = rates_per_s.sum(axis=1)
    carrying_on = np.eye(len(table))
    carrying_on[is_turn] = tuning.turn_again * (any_turn + any_steady / 2)
    carrying_on[is_turn, STRAIGHT] += 1 - carrying_on[-1].sum()
    return Modes(table, any_steady, leaving_per_s, rates_per_s / leaving_per_s[:, None], carrying_on)
