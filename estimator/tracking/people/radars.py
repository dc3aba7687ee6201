"""What the radars can see, and what is learnt of them: their noise, their misses and their false speeds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.tracking.people.mixtures import STOPPED

# In scans: how long a lesson lasts, and for how many the first guess counts.
MEMORY = 300.0
FIRST_WEIGHT = 10.0
FIRST_DETECTION = 0.8
DETECTIONS = (0.05, 0.95)
# False speeds in one list. With more, they would explain away anyone who is not yet tracked.
FIRST_CLUTTER = 0.2
CLUTTERS = (0.1, 1.0)
# For one who walks along the line of sight, and across it. The radar paper found the second far larger.
FIRST_VARIANCES_M2PS2 = RANGE_RATE.noise.sigma**2 * np.array([1.0, 4.0])
MIN_SIGMA_MPS = 0.02
# False speeds spread evenly, up to about this either way.
CLUTTER_MPS = 2.5
# Most radars drop what is slower than about the first. They are taken to, unless such speeds come at least half as
# thickly as those up to the second.
BLIND_MPS = 0.05
SLOW_MPS = 0.5
# The chance to be seen all the same, outside the beam or when too slow.
GLIMPSE = 0.01
# A beam's edge is soft by about this much.
EDGE_RAD = 0.05
EDGE_FRACTION = 0.03


class View(NamedTuple):
    """A radar's beam."""

    heading_rad: float = 0.0
    width_rad: float = math.tau
    range_m: float = math.inf

    def share(self, x_m: Array, y_m: Array) -> Array | float:
        """From 1 inside to 0 outside, for points that count from the radar."""
        share: Array | float = 1.0
        if self.width_rad < math.tau:
            aside_rad = np.abs((np.arctan2(y_m, x_m) - self.heading_rad + math.pi) % math.tau - math.pi)
            share = (1 + np.tanh((self.width_rad / 2 - aside_rad) / EDGE_RAD)) / 2
        if self.range_m < math.inf:
            share = share * (1 + np.tanh((1 - np.hypot(x_m, y_m) / self.range_m) / EDGE_FRACTION)) / 2
        return share


def across(means: Array, covariances: Array, rates_mps: Array) -> Array:
    """The share of the squared speed that is across the line of sight. It is a half if the velocity is unknown."""
    unsure_m2ps2 = covariances[..., 2, 2] + covariances[..., 3, 3]
    return np.asarray(1 - (rates_mps**2 + unsure_m2ps2 / 2) / (means[..., 2] ** 2 + means[..., 3] ** 2 + unsure_m2ps2))


class _Mean:
    """Of recent values, with a first guess."""

    def __init__(self, first: Array) -> None:
        self._total = FIRST_WEIGHT * first
        self._weight = np.full_like(first, FIRST_WEIGHT)

    def add(self, rows: Index | slice, total: Array | float, weight: Array | float) -> None:
        kept = np.exp(-weight / MEMORY)
        self._total[rows] = kept * self._total[rows] + total
        self._weight[rows] = kept * self._weight[rows] + weight

    def value(self) -> Array:
        return self._total / self._weight


class Radars:
    def __init__(self, nodes_m: Array, views: Sequence[View]) -> None:
        """A node's z counts from the people's height."""
        self.nodes_m = nodes_m
        self.views = views
        count = len(nodes_m)
        self._detections = _Mean(np.full(count, FIRST_DETECTION))
        self._clutters = _Mean(np.full(count, FIRST_CLUTTER))
        self._variances = _Mean(np.full(count, FIRST_VARIANCES_M2PS2.mean()))
        # All radars share the factors for walking along and across, whose mean is one.
        self._aspects = _Mean(FIRST_VARIANCES_M2PS2 / FIRST_VARIANCES_M2PS2.mean())
        self._still = _Mean(np.zeros(1))
        self._take_up()

    def learn_people(self, radars: Index, expected: Array, seen: Array, squares_m2ps2: Array, crossing: Array) -> None:
        """All are (known people, these radars): who was in view, who was seen, the squared error, and `across`."""
        self._detections.add(radars, seen.sum(axis=0), expected.sum(axis=0))
        parts = np.stack([1 - crossing, crossing], axis=-1) * self.aspects
        factors = parts.sum(axis=-1)
        self._variances.add(radars, (squares_m2ps2 / factors).sum(axis=0), seen.sum(axis=0))
        shares = parts / factors[..., None]
        ratios = squares_m2ps2 / factors / self.variances_m2ps2[radars]
        found, counts = (np.einsum("nr,nra->a", part, shares) for part in (ratios, seen))
        self._aspects.add(slice(2), self.aspects * found, counts)

    def noise(self, radars: int | Index, crossing: Array) -> Array:
        """The variance of a speed, given `across`."""
        factors = self.aspects[0] * (1 - crossing) + self.aspects[1] * crossing
        return np.asarray(np.maximum(self.variances_m2ps2[radars] * factors, MIN_SIGMA_MPS**2))

    def learn_lists(self, radars: Index, speeds_mps: Array, strays: Array) -> None:
        """From each one's speeds, and how many of them were nobody's. All lessons count from then on."""
        sizes_mps = np.abs(speeds_mps)
        self._clutters.add(radars, strays, 1.0)
        self._still.add(slice(1), float(np.sum(sizes_mps < BLIND_MPS)), float(np.sum(sizes_mps < SLOW_MPS)))
        self._take_up()

    def visible(
        self, radar: int, means: Array, modes: Index, rates_mps: Array, variances_m2ps2: Array | float = 0.0
    ) -> Array:
        """The share of its chance of detection that a radar has for each of these states, whose rates are so unsure."""
        x_m, y_m, _ = self.nodes_m[radar]
        share = self.views[radar].share(means[..., 0] - x_m, means[..., 1] - y_m) * np.ones_like(rates_mps)
        if self.is_blind_at_rest:
            widths_m2ps2 = (2 * BLIND_MPS) ** 2 + 2 * variances_m2ps2
            share *= 1 - 2 * BLIND_MPS / np.sqrt(widths_m2ps2) * np.exp(-(rates_mps**2) / widths_m2ps2)
        share[modes == STOPPED] = 0  # a Doppler radar cannot see what stands still
        return np.asarray(np.maximum(share, GLIMPSE))

    def expected_gains(self, radars: Index, crossing: Array) -> Array:
        """The mean log likelihood ratio that each radar gives a person whose state is known."""
        seen = self.detections[radars]
        peaks = 1 / np.sqrt(math.tau * math.e * self.noise(radars, crossing))
        return np.asarray(seen * np.log(seen * peaks / self.clutters_per_mps[radars]) + (1 - seen) * np.log(1 - seen))

    def _take_up(self) -> None:
        self.detections = np.clip(self._detections.value(), *DETECTIONS)
        self.clutters_per_mps = np.clip(self._clutters.value(), *CLUTTERS) / (2 * CLUTTER_MPS)
        self.variances_m2ps2 = np.maximum(self._variances.value(), MIN_SIGMA_MPS**2)
        self.aspects = (aspects := self._aspects.value()) / aspects.mean()
        self.is_blind_at_rest = bool(self._still.value()[0] < BLIND_MPS / SLOW_MPS / 2)
