"""Data association: decides which of the radars' speeds belongs to which person.

Each person's mixture is updated by the radars in turn. At each radar, every component branches into a miss and into
each of the listed speeds, and only the heaviest branches are kept. People compete for speeds by belief propagation, as
in Williams and Lau (2014) and, for several sensors, Meyer, Braca, Willett and Hlawatsch (2017). Two people can still
share a speed, since a radar merges speeds that are close.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.tracking.people.crowd import MERGE_MPS
from dopplernet.estimator.tracking.people.mixtures import Mixtures
from dopplernet.estimator.tracking.people.radars import Radars, across

# A claim's probability is capped, since pruning the branches could make it seem certain.
MAX_CLAIM = 0.999
# This fraction of errors is `WIDE_SIGMAS` times wider: turns within a window, limbs, speeds that nearly merged.
WIDE_FRACTION = 0.03
WIDE_SIGMAS = 3.0


class Scan(NamedTuple):
    """The radars that listened, and their speeds, padded with NaN."""

    radars: Index
    speeds_mps: Array


class Explained(NamedTuple):
    """The people's mixtures after a scan, with the speeds that each component took."""

    mixtures: Mixtures
    log_ratios: Array  # the log of the scan's likelihood with each person over that without
    choices: Index  # (people, components, radars): the column of the speed that was taken, or -1 for a miss
    sole: Array  # the same shape: the probability that the speed was this person's alone

    def put(self, person: int, other: Explained) -> None:
        """Replace one person's entries with those of `other`, which holds only that person."""
        for own, new in zip((*self.mixtures, *self[1:]), (*other.mixtures, *other[1:]), strict=True):
            own[person] = new[0]

    def claims(self, columns: int) -> Array:
        """Return the probability (people, radars, speeds) that a speed is a person's alone, if that person exists."""
        is_taken = self.choices[..., None] == np.arange(columns)
        return np.asarray(np.einsum("nkr,nkrm->nrm", self.mixtures.weights[..., None] * self.sole, is_taken))


def explain(
    mixtures: Mixtures, scan: Scan, free: Array, clear: Array, radars: Radars, width: int, order: Index
) -> Explained:
    """Update each person's mixture with a scan, taking the radars in `order` and keeping `width` branches.

    `free` (people, radars, speeds) is the probability that no other person takes a speed. `clear` (people, radars) is
    the probability that no other person blocks the line of sight.
    """
    weights, means, covariances, modes = mixtures
    people = np.arange(len(weights))[:, None]
    log_ratios = np.zeros(len(weights))
    trail = []
    for row in order.tolist():
        radar = int(scan.radars[row])
        speeds_mps = scan.speeds_mps[row]
        speeds_mps = speeds_mps[np.isfinite(speeds_mps)]
        rates_mps, H = (part[:, :, 0] for part in RANGE_RATE.linearize(means, radars.nodes_m[radar : radar + 1]))
        gains = np.einsum("nkij,nkj->nki", covariances, H)
        noise = radars.noise(radar, across(means, covariances, rates_mps))
        spreads = np.einsum("nki,nki->nk", gains, H) + _bilinear(means, covariances, radars.nodes_m[radar])
        detections = (
            radars.detections[radar] * clear[:, row, None] * radars.visible(radar, means, modes, rates_mps, spreads)
        )
        spreads += noise

        gaps_mps = speeds_mps - rates_mps[..., None]
        own_free = free[:, None, row, : len(speeds_mps)]
        narrow = (1 - WIDE_FRACTION) * _normal(gaps_mps, spreads[..., None])
        wide = WIDE_FRACTION * _normal(gaps_mps, (spreads + (WIDE_SIGMAS**2 - 1) * noise)[..., None])
        narrow, wide = (part * own_free / radars.clutters_per_mps[radar] for part in (narrow, wide))
        shared = (1 - own_free) * 2 * MERGE_MPS * _normal(gaps_mps, spreads[..., None] + MERGE_MPS**2 / 4)
        taken = narrow + wide + shared + 1e-300
        branches = np.concatenate([detections[..., None] * taken, 1 - detections[..., None]], axis=2)
        branches = (weights[..., None] * branches).reshape(len(weights), -1)
        totals = branches.sum(axis=1)
        log_ratios += np.log(totals)

        best = np.argpartition(-branches, min(width, branches.shape[1]) - 1, axis=1)[:, :width]
        parents, choices = np.divmod(best, len(speeds_mps) + 1)
        weights = branches[people, best]
        weights /= weights.sum(axis=1, keepdims=True)
        means = means[people, parents]
        covariances = covariances[people, parents]
        modes = modes[people, parents]
        is_seen = choices < len(speeds_mps)
        sole = np.zeros_like(weights)
        if len(speeds_mps):
            at = (people, parents, np.minimum(choices, len(speeds_mps) - 1))
            sole = is_seen * (1 - shared[at] / taken[at])
            wide_part = wide[at] * (WIDE_SIGMAS**2 - 1) * noise[people, parents]
            added = (wide_part + shared[at] * MERGE_MPS**2 / 4) / taken[at]
            gains = gains[people, parents]
            steps = gains * (is_seen / (spreads[people, parents] + added))[..., None]
            means = means + steps * gaps_mps[at][..., None]
            covariances = covariances - steps[..., :, None] * gains[..., None, :]
        trail.append((row, parents, np.where(is_seen, choices, -1), sole))
    return Explained(Mixtures(weights, means, covariances, modes), log_ratios, *_traced(trail, len(scan.radars)))


def odds_of_claims(claims: Array, free: Array) -> Array:
    """Return belief propagation's message from each person to each speed: the odds of taking it, if uncontested."""
    claims = np.minimum(claims, MAX_CLAIM)
    return np.asarray(claims / (1 - claims) / free)


def _normal(gaps: Array, variances: Array) -> Array:
    return np.asarray(np.exp(-(gaps * gaps) / (2 * variances)) / np.sqrt(math.tau * variances))


def _bilinear(means: Array, covariances: Array, node_m: Array) -> Array:
    """Return the variance of the range rate's second-order term.

    It matters while both the position and the velocity are uncertain.
    """
    place_m2 = (covariances[..., 0, 0] + covariances[..., 1, 1]) / 2
    ranges_m2 = (means[..., 0] - node_m[0]) ** 2 + (means[..., 1] - node_m[1]) ** 2 + node_m[2] ** 2
    return np.asarray((covariances[..., 2, 2] + covariances[..., 3, 3]) / 2 * place_m2 / (ranges_m2 + place_m2))


def _traced(trail: list[tuple[int, Index, Index, Array]], radar_count: int) -> tuple[Index, Array]:
    """Trace each surviving branch back through the radars, and return its `choices` and `sole` for `Explained`."""
    count, width = trail[-1][1].shape
    people = np.arange(count)[:, None]
    branches = np.arange(width)[None]
    choices = np.full((count, width, radar_count), -1)
    sole = np.zeros((count, width, radar_count))
    for row, parents, own_choices, own_sole in reversed(trail):
        choices[..., row] = own_choices[people, branches]
        sole[..., row] = own_sole[people, branches]
        branches = parents[people, branches]
    return choices, sole
