"""Finds a target from its readings alone, with a grid of small filters over the places where it may be."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import SPATIAL, Gaussian, X, Y, Z
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import hypotheses
from dopplernet.estimator.tracking.auto.integrity import NEAREST_NODES, is_alarmed
from dopplernet.estimator.tracking.auto.modes import Modes
from dopplernet.estimator.tracking.auto.readings import DISTANCE
from dopplernet.estimator.tracking.auto.records import Mixture, Setup
from dopplernet.estimator.tracking.batch import Batch

# No ranging radio reaches this far, and the limit keeps an absurd range from giving an absurd fix.
LONGEST_RANGE_M = 1e5

# Two opposite corners.
Box = tuple[Array, Array]


class Search:
    """Makes the cells of a search that begins at one round."""

    def __init__(self, setup: Setup, modes: Modes, batch: Batch, row: int) -> None:
        own = slice(batch.bounds[row], batch.bounds[row + 1])
        kinds = setup.kinds[batch.kinds[own]]
        is_range = (kinds["predictor"] == DISTANCE) & (batch.groups[own] == 0)
        self._setup = setup
        self._modes = modes
        self._time_s = float(batch.times_s[row])
        self._count = setup.tuning["rate_cells" if kinds["is_rate"].all() else "position_cells"]
        self._heard_m = setup.nodes_m[batch.nodes[own], :2]
        self._range_kinds = batch.kinds[own][is_range]
        self._ranges_m = (batch.values[own] * kinds["unit"])[is_range]
        self._ranging_m = self._heard_m[is_range]

    def for_lost(self, lost: Mixture) -> Mixture:
        """Returns cells for a target that could be anywhere. They keep what its last hypothesis had learnt."""
        learnt = (lost.probabilities, lost.means, lost.covariances, lost.noises["variance"])
        is_sound = all(np.isfinite(part).all() for part in learnt) and not lost.tracks["is_suspect"][0]
        return self._grid(lost if is_sound else self._fresh(lost), self._box_m())

    def for_rivals(self, leader: Mixture, *, is_again: bool) -> Mixture:
        """Returns cells that challenge a suspect hypothesis, with little weight beside it.

        They start from what it has learnt of the noise, but are quick to learn another. One of them is at its own
        place, so that a change in the noise is not taken for a change of place.
        """
        rare = math.log(self._setup.tuning["rare"])
        seed = hypotheses.with_room(hypotheses.take(leader, [0]), leader.means.shape[-1], 0)
        seed.noises["count"] = 0
        plausible = (self._setup.tuning["gate"] * self._setup.kinds["sigma"]) ** 2
        for name in ("variance", "lasting_variance"):  # any more may have been learnt from garbage
            seed.noises[name] = np.minimum(seed.noises[name], plausible)
        seed.tracks["born_s"] = self._time_s
        for name in ("log_weight", "channel_count", "recent_count", "rejected_fraction", "was_alarmed"):
            seed.tracks[name] = 0
        twin = hypotheses.with_belief(seed, self._modes, hypotheses.beliefs_of(seed))
        grid = self._grid(seed, self._box_m())
        # Once an alarm is over, the place that the leader came out with counts for much less.
        has_recovered = leader.tracks["was_alarmed"][0] and not is_alarmed(leader.tracks[0])
        grid.tracks["log_weight"] += 0.0 if has_recovered else rare
        parts = [grid, twin]
        of_ranges = leader.noises[0, self._range_kinds]
        errors_last = (of_ranges["lasting_variance"] > self._setup.tuning["gate"] ** 2 * of_ranges["variance"]).any()
        if len(of_ranges) and is_again and (errors_last or is_alarmed(leader.tracks[0])):
            # All ranges may be off by one amount, as when an antenna delay was never set.
            variances = seed.noises["variance"]
            seed = self._fresh(leader)
            seed.noises["variance"] = variances
            seed.noises["time_s"] = self._time_s
            seed.noises["calibration_sigmas"][0, self._range_kinds, 1] = np.abs(self._ranges_m).max()
            parts.append(self._grid(seed, self._near_nodes_m()))
        cells = hypotheses.joined(parts)
        cells.tracks["log_weight"] += leader.tracks["log_weight"] + rare
        return cells

    def _fresh(self, like: Mixture) -> Mixture:
        return hypotheses.fresh(self._setup, self._modes, self._time_s, like.means.shape[-1])

    def _grid(self, seed: Mixture, box_m: Box) -> Mixture:
        """Returns copies of the seed that cover a box, and whose weights add up to 1."""
        setup = self._setup
        low_m, high_m = box_m
        cell_m = math.sqrt((high_m - low_m).prod() / self._count)
        axes_m = [(np.arange(count) - (count - 1) / 2) * cell_m for count in np.ceil((high_m - low_m) / cell_m)]
        places_m = np.stack(np.meshgrid(*axes_m), axis=-1).reshape(-1, 2) + (low_m + high_m) / 2
        # This is the variance of a uniform distribution over two cells, so neighbours overlap.
        cells = hypotheses.placed(setup, self._modes, seed, places_m, (2 * cell_m) ** 2 / 12 * np.eye(2))
        # A target is likelier among the nodes that hear it. Outside them, the prior has Cauchy tails.
        nearest_inside_m = places_m.clip(self._heard_m.min(axis=0), self._heard_m.max(axis=0))
        outside_m = np.linalg.norm(places_m - nearest_inside_m, axis=1)
        cells.tracks["log_weight"] = -3 * np.log1p(outside_m / setup.margin_m)
        rise_m = 2 * (setup.nodes_m[:, 2].mean() - setup.height_m)
        if setup.kinematic_size == SPATIAL and math.isinf(setup.mirror_m) and abs(rise_m) > setup.height_sigma_m:
            # Nodes that are nearly level allow a second solution, as far above them as the first guess is below.
            images = hypotheses.take(cells, np.arange(len(places_m)))
            images.means[..., Z] = rise_m - images.means[..., Z]
            images.tracks["log_weight"] += math.log(setup.tuning["rare"]) / 2
            cells = hypotheses.joined([cells, images])
        cells.tracks["log_weight"] -= np.logaddexp.reduce(cells.tracks["log_weight"])
        cells.tracks["time_s"] = cells.tracks["born_s"] = self._time_s
        return hypotheses.with_room(cells, cells.means.shape[-1], 0)

    def _box_m(self) -> Box:
        if not len(self._ranges_m):
            return self._near_nodes_m()
        middle = np.argsort(self._ranges_m)[len(self._ranges_m) // 2]  # the median, which one outlier cannot spoil
        reach_m = np.clip(self._ranges_m[middle], 0, LONGEST_RANGE_M) + self._setup.tuning["trusted_m"]
        return self._ranging_m[middle] - reach_m, self._ranging_m[middle] + reach_m

    def _near_nodes_m(self) -> Box:
        """Returns the part of the site that is within a few neighbours of the nodes that were heard."""
        setup = self._setup
        gaps_m = np.sort(np.linalg.norm(setup.nodes_m[:, :2] - self._heard_m[0], axis=1))
        reach_m = 2 * gaps_m[:NEAREST_NODES][-1] + setup.margin_m
        low_m, high_m = np.transpose(setup.box_m)
        # A narrow layout is widened to a square.
        margins_m = np.maximum(2 * setup.margin_m, ((high_m - low_m).max() - (high_m - low_m)) / 2)
        return (
            np.maximum(self._heard_m.min(axis=0) - reach_m, low_m - margins_m),
            np.minimum(self._heard_m.max(axis=0) + reach_m, high_m + margins_m),
        )


def settled(setup: Setup, modes: Modes, cells: Mixture, trusted_m: float) -> Mixture | None:
    """Returns a hypothesis for each place that the cells have agreed on, or None while they are still spread out.

    The cells must be in order, the likeliest first.
    """
    log_weights = cells.tracks["log_weight"]
    weights = np.exp(log_weights - log_weights[0])
    beliefs = hypotheses.beliefs_of(cells)
    kinematic = Gaussian(beliefs.mean[:, : setup.kinematic_size], beliefs.covariance)
    left = weights.copy()
    leaders: list[int] = []
    shares = []
    while left.sum() > setup.tuning["rare"] * weights.sum():
        leader = int(left.argmax())
        spread_m2 = beliefs.covariance[leader, X, X] + beliefs.covariance[leader, Y, Y]
        if len(leaders) == hypotheses.MAX_HYPOTHESES or not spread_m2 < trusted_m**2:
            return None
        leaders.append(leader)
        shares.append(left * (hypotheses.distances2(kinematic, leader) < setup.tuning["gate"] ** 2))
        left -= shares[-1]
    found = hypotheses.merged(np.array(shares), beliefs.mean[None], beliefs.covariance[None])
    if not (found.covariance[:, X, X] + found.covariance[:, Y, Y] < trusted_m**2).all():
        return None
    promoted = hypotheses.with_belief(hypotheses.take(cells, leaders), modes, found)
    promoted.tracks["log_weight"] = log_weights[0] + np.log(np.sum(shares, axis=1))
    return promoted
