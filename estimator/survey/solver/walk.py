"""A walk among walls as a table of ranges, and the layout that fits it when long ranges tend to read too long."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.blockage import Blockage

MIN_EVENTS, MIN_KEPT_EVENTS, EVENTS_A_NODE = 20, 300, 25
# The tag's speed is measured over this fraction of the median range, which is well above the noise. That distance is
# covered by about `EVENTS_IN_TIMED` of the events that are kept.
TIMED_FRACTION, EVENTS_IN_TIMED = 0.4, 6
# The sigma of a stride along each axis, as a fraction of its length.
STRIDE_SIGMA = math.sqrt(0.5)
# The prior sigmas of each node's offset and of the offset that all share, in sigmas of a range.
OWN_OFFSET_SIGMAS, SHARED_OFFSET_SIGMAS = 0.5, 1.5
# A known length holds only to this fraction, as the ranges' scale may be off. It is counted once for every
# `EVENTS_A_LENGTH` events.
LENGTH_SIGMA, EVENTS_A_LENGTH = 0.03, 10
# Keeps steps finite where the frame or a node is not held. In the inverse square of the median range.
DAMPING = 10.0

Length = tuple[int, int, float]  # two columns of the table, and the metres between their nodes


class WalkSolution(NamedTuple):
    nodes_m: Array
    events_m: Array
    offsets_m: Array
    cost: float = math.inf  # for each range


@dataclass(frozen=True)
class RangedWalk:
    values_m: Array  # events by nodes; zero where nothing was heard
    heard: Array  # one or zero
    ties: Array  # the inverse variance of each stride
    sigma_m: float
    typical_m: float
    lengths: Sequence[Length]

    @classmethod
    def of(cls, ranges: Ranges, order: Index, lengths: Sequence[Length]) -> RangedWalk | None:
        """Build the table from events, in each of which several nodes measure the tag at once.

        Return None if there are too few ranges to estimate their noise and the tag's speed.
        """
        ranges = ranges.where(np.isin(ranges.nodes, order) & ~ranges.clocked)
        events, rows = np.unique(ranges.events, return_inverse=True)
        if len(events) < MIN_EVENTS:
            return None
        table_m = np.full((len(events), len(order)), np.nan)
        table_m[rows, np.argmax(ranges.nodes[:, None] == order, axis=1)] = ranges.flat_m()
        typical_m = float(np.nanmedian(table_m)) + 1e-3
        near_m = np.where(table_m <= typical_m, table_m, np.nan)
        if np.isfinite(bends_m := np.abs(np.diff(near_m, 2, axis=0))).sum() < MIN_EVENTS:
            return None
        sigma_m = 1.48 * float(np.nanmedian(bends_m)) / math.sqrt(6) + 1e-3

        lag, moved_m = _timed(near_m, table_m, TIMED_FRACTION * typical_m)
        gaps_s = np.where(np.diff(ranges.targets[events]) == 0, np.diff(ranges.times_s[events]), np.inf)
        speed_mps = max(moved_m, sigma_m) / (lag * float(np.quantile(gaps_s, 0.5, method="lower")))
        span = max(1, round(lag / EVENTS_IN_TIMED))
        count = min(len(events) // span, max(MIN_KEPT_EVENTS, EVENTS_A_NODE * len(order)))
        firsts = np.linspace(0, len(events) - span, count).astype(int)
        windows_m = np.sort(table_m[firsts[:, None] + np.arange(span)], axis=1)
        counts = np.isfinite(windows_m).sum(axis=1, keepdims=True)
        medians_m = np.take_along_axis(windows_m, np.hstack([(counts - 1) // 2, counts // 2]), axis=1).mean(axis=1)
        middles = firsts + span // 2
        strides_m = speed_mps * np.add.reduceat(gaps_s[: middles[-1]], middles[:-1])
        ties = np.nan_to_num((STRIDE_SIGMA * strides_m) ** -2.0)
        return cls(np.nan_to_num(medians_m), 1.0 * np.isfinite(medians_m), ties, sigma_m, typical_m, lengths)

    def residuals_m(self, layout: WalkSolution) -> Array:
        distances_m = np.linalg.norm(layout.events_m[:, None] - layout.nodes_m, axis=2)
        return np.asarray(self.heard * (self.values_m - distances_m - layout.offsets_m))

    def fit(self, layout: WalkSolution, blockage: Blockage, steps: int) -> WalkSolution:
        for _ in range(steps):
            layout = self._step(layout, blockage)
        return layout

    def _step(self, layout: WalkSolution, blockage: Blockage) -> WalkSolution:
        """Take one reweighted Gauss-Newton step, with the events eliminated. The result's cost is from before it."""
        (nodes_m, events_m, offsets_m, _), (count, size) = layout, self.heard.shape
        arms_m = events_m[:, None] - nodes_m
        distances_m = np.hypot(arms_m[..., 0], arms_m[..., 1]) + 1e-9
        sights, residuals_m = arms_m / distances_m[..., None], self.values_m - distances_m - offsets_m
        costs, weights = (self.heard * part for part in blockage.judge(residuals_m))
        cost = float(costs.sum())

        weighted, strides_m = (weights[..., None] * sights).transpose(0, 2, 1), np.diff(events_m, axis=0)
        blocks, band, tugs = weighted @ sights, np.zeros((3, count, 2)), self.ties[:, None] * strides_m
        band[0] = blocks[:, [0, 1], [0, 1]] + np.convolve(self.ties, [1, 1])[:, None] + self.typical_m**-2
        band[1, :, 0], band[2, :-1] = blocks[:, 1, 0], -self.ties[:, None]
        event_pulls = (weighted @ residuals_m[..., None])[..., 0] + np.diff(tugs, axis=0, prepend=0, append=0)
        cost += float((tugs * strides_m).sum()) / 2

        slopes = np.concatenate([sights, np.full((count, size, 1), -1.0)], axis=2)  # of a residual, by x, y and offset
        prior_cost, information, pulls = self._priors(layout)
        of_nodes = (weights[..., None] * slopes).transpose(1, 2, 0)
        information[range(size), :, range(size)] += of_nodes @ slopes.transpose(1, 0, 2)
        pulls -= (of_nodes @ residuals_m.T[..., None])[..., 0]

        factor = lapack.dpbtrf(band.reshape(3, -1), lower=1)[0]
        coupling = (weighted[..., None] * slopes[:, None]).reshape(2 * count, -1)
        white = lapack.dtbtrs(factor, np.column_stack([coupling, event_pulls.ravel()]), uplo="L")[0]
        gram = white.T @ white
        reduced = information.reshape(3 * size, -1) - gram[:-1, :-1] + DAMPING / self.typical_m**2 * np.eye(3 * size)
        steps = np.linalg.solve(reduced, pulls.ravel() + gram[:-1, -1])
        event_steps = lapack.dtbtrs(factor, white @ np.append(steps, 1), uplo="L", trans="T")[0].reshape(count, 2)
        steps, cost = steps.reshape(size, 3), (cost + prior_cost) / float(self.heard.sum())
        return WalkSolution(nodes_m + steps[:, :2], events_m + event_steps, offsets_m + steps[:, 2], cost)

    def _priors(self, layout: WalkSolution) -> tuple[float, Array, Array]:
        """Return the cost, information and downhill gradient of the priors on the offsets and the known lengths."""
        count, size = self.heard.shape
        information, pulls = np.zeros((size, 3, size, 3)), np.zeros((size, 3))
        of_offsets = np.linalg.inv(OWN_OFFSET_SIGMAS**2 * np.eye(size) + SHARED_OFFSET_SIGMAS**2) / self.sigma_m**2
        information[:, 2, :, 2], pulls[:, 2] = of_offsets, -of_offsets @ layout.offsets_m
        cost = -float(pulls[:, 2] @ layout.offsets_m) / 2
        for one, other, length_m in self.lengths:
            between_m, slopes = layout.nodes_m[one] - layout.nodes_m[other], np.zeros((size, 3))
            found_m = math.hypot(*between_m) + 1e-9
            slopes[[one, other], :2] = np.outer([1, -1], between_m / found_m)
            weight = count / EVENTS_A_LENGTH / (LENGTH_SIGMA * length_m + 1e-3) ** 2
            information += weight * np.multiply.outer(slopes, slopes)
            pulls += weight * (length_m - found_m) * slopes
            cost += weight * (length_m - found_m) ** 2 / 2
        return cost, information, pulls


def _timed(near_m: Array, table_m: Array, far_m: float) -> tuple[int, float]:
    """Return how many events the tag takes to move about `far_m`, and how far it really moves in that many."""
    lag = 1
    while True:
        changes_m = np.abs(near_m[lag:] - table_m[:-lag])
        moved_m = float(np.quantile(np.append(changes_m[np.isfinite(changes_m)], 0), 0.75))
        if moved_m >= far_m or lag >= len(table_m) // 4:
            return lag, moved_m
        lag = math.ceil(1.3 * lag)
