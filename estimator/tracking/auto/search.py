"""Finds a target whose position is unknown or in doubt, with a grid of small filters where it may be."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import motion, track
from dopplernet.estimator.tracking.auto.fit import RobustFit, Rounds, fit_robustly
from dopplernet.estimator.tracking.batch import Layout
from dopplernet.estimator.tracking.kalman import Gaussian

CELLS = 150
CELL_SIGMA = 0.6
MARGIN = 0.2
# Low, because a straight leg says most about position. The fit makes room for turns.
ACCELERATION_NOISE_M2PS3 = 0.04
# Each round's evidence counts a little less than in full, since the noise is not yet well known.
TEMPERING = 0.85
PRUNED_LOG_PROBABILITY = -18.0
# The recent mean chi-square of the velocity. Below this, what rounds seem to say of position is noise.
MOVING_CHI2 = 5.5
MIN_ROUNDS, MAX_ROUNDS = 5, 60
# Beyond this, one round's evidence against a filter grows only slowly, since the round itself may be bad.
MAX_EVIDENCE = 6.0


class Search(NamedTuple):
    log_probabilities: Array
    beliefs: Gaussian
    begun: bool = False  # until then its beliefs are already of the coming round
    rounds: int = 0
    motion_chi2: float = MOVING_CHI2 - 1

    def belief(self) -> Gaussian:
        mean, covariance = self.beliefs
        return motion.collapse(np.exp(self.log_probabilities)[None], Gaussian(mean[None], covariance[None])).at(0)

    def own_spread_m2(self) -> float:
        return float(np.exp(self.log_probabilities) @ track.spread_m2(self.beliefs))

    def is_stale(self) -> bool:
        """It has gone on for so long that the right filter may be among those that were dropped."""
        return self.rounds > MAX_ROUNDS

    def agrees(self) -> bool:
        """Whether the filters lie closer to each other than each is to the truth, so that one can stand for all."""
        return self.rounds >= MIN_ROUNDS and bool(track.spread_m2(self.belief()) < 1.5 * self.own_spread_m2())


def can_begin(round_: Rounds) -> bool:
    """Three beats are used up by their offset and the velocity, and say nothing of position."""
    return bool((round_.present & ~round_.is_beat).any() or round_.is_beat.sum() > 3)


def begin(layout: Layout, round_: Rounds, known: Gaussian, incumbent_probability: float) -> Search:
    """Cover the places from which this round could have come. The known belief may join in, with a probability."""
    low_m, high_m = _region_m(layout, round_)
    cell_m = math.sqrt((high_m - low_m).prod() / CELLS)
    axes_m = [(np.arange(count) - (count - 1) / 2) * cell_m for count in np.ceil((high_m - low_m) / cell_m)]
    points_m = np.stack(np.meshgrid(*axes_m), axis=-1).reshape(-1, 2) + (low_m + high_m) / 2
    grid = track.placed(known, points_m, (CELL_SIGMA * cell_m) ** 2 * np.eye(2))

    # Targets are likelier among the nodes than outside them.
    outside_m = np.linalg.norm(points_m - points_m.clip(layout.low_m, layout.high_m), axis=1)
    log_probabilities = _normalised(-3 * np.log1p(outside_m / (MARGIN * layout.radius_m)))
    if not incumbent_probability:
        return Search(log_probabilities, grid)
    beliefs = Gaussian(*(np.concatenate([many, own[None]]) for many, own in zip(grid, known, strict=True)))
    return Search(
        np.append(log_probabilities + math.log1p(-incumbent_probability), math.log(incumbent_probability)), beliefs
    )


def _region_m(layout: Layout, round_: Rounds) -> tuple[Array, Array]:
    if round_.is_range.any():  # within the middle range of its node, which one outlying range cannot spoil
        nodes_m, ranges_m = round_.nodes_m[round_.is_range], round_.values[round_.is_range]
        middle = np.argsort(ranges_m)[len(ranges_m) // 2]
        reach_m = float(np.clip(ranges_m[middle] * (1 + MARGIN), 1, 100 * layout.radius_m))
        return nodes_m[middle, :2] - reach_m, nodes_m[middle, :2] + reach_m
    hearing_m = round_.nodes_m[round_.present][:, :2]
    reach_m = float(layout.spacing_m(hearing_m).max())
    margin_m = np.maximum(2 * MARGIN * layout.radius_m, layout.radius_m - (layout.high_m - layout.low_m) / 2)
    low_m = np.maximum(hearing_m.min(axis=0) - reach_m, layout.low_m - margin_m)
    return low_m, np.minimum(hearing_m.max(axis=0) + reach_m, layout.high_m + margin_m)


def advance(search: Search, round_: Rounds, elapsed_s: float) -> tuple[Search, RobustFit]:
    """Fuse one round. Also gives the fit of the likeliest filter."""
    t = np.array(elapsed_s * (search.begun))
    noise = ACCELERATION_NOISE_M2PS3 * t
    predicted = motion.drift(search.beliefs, t, noise * t**2 / 3, noise * t / 2, noise)
    each = np.zeros(len(search.log_probabilities), dtype=int)
    fit = fit_robustly(predicted, round_.select(each), np.full(len(each), elapsed_s))
    search = search._replace(begun=True)
    evidence = TEMPERING * (fit.log_likelihood - fit.log_likelihood.max())
    log_probabilities = _normalised(search.log_probabilities - MAX_EVIDENCE * np.log1p(-evidence / MAX_EVIDENCE))
    best = [int(log_probabilities.argmax())]
    best_fit = RobustFit(fit.belief.at(best), *(part[best] for part in fit[1:]))

    velocity, P_velocity = best_fit.belief.mean[0, 2:4], best_fit.belief.covariance[0, 2:4, 2:4]
    chi2 = min(float(velocity @ np.linalg.solve(P_velocity, velocity)), 4 * MOVING_CHI2)
    search = search._replace(motion_chi2=search.motion_chi2 + (chi2 - search.motion_chi2) / 4)
    if search.motion_chi2 < MOVING_CHI2 and can_begin(round_) and not round_.is_range.any():
        # It may still creep, too slowly for one round to show.
        crept_m2 = (P_velocity + np.outer(velocity, velocity)) * min(elapsed_s, 2.0) ** 2
        held = Gaussian(search.beliefs.mean.copy(), search.beliefs.covariance.copy())
        held.mean[:, 2:4] = 0
        held.covariance[:, :2, :2] += crept_m2
        return search._replace(beliefs=held), best_fit
    kept = log_probabilities > PRUNED_LOG_PROBABILITY
    return Search(log_probabilities[kept], fit.belief.at(kept), True, search.rounds + 1, search.motion_chi2), best_fit


def _normalised(log_probabilities: Array) -> Array:
    return np.asarray(log_probabilities - np.logaddexp.reduce(log_probabilities))
