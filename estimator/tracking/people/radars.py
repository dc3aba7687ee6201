"""What the radars can see, and what is learnt of them: their noise, their misses and their false speeds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.tracking.people.mixtures import STOPPED

# In scans: how long an observation is remembered, and how much the first guess weighs.
MEMORY = 300.0
FIRST_WEIGHT = 10.0
FIRST_DETECTION = 0.8
DETECTIONS = (0.05, 0.95)
# The mean number of false speeds in one list. It is capped, or clutter would explain away anyone not yet tracked.
FIRST_CLUTTER = 0.2
CLUTTERS = (0.1, 1.0)
# The variance of a speed for a person who walks along the line of sight, and across it. The radar paper found the
# second far larger.
FIRST_VARIANCES_M2PS2 = RANGE_RATE.noise.sigma**2 * np.array([1.0, 4.0])
MIN_SIGMA_MPS = 0.02
# False speeds are taken to be uniform between plus and minus this.
CLUTTER_MPS = 2.5
# Most radars drop speeds below about `BLIND_MPS`. That is assumed, unless such speeds are at least half as dense as
# those below `SLOW_MPS`.
BLIND_MPS = 0.05
SLOW_MPS = 0.5
# The least visibility of a person, even outside the beam or too slow to be seen.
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
        """Return how far inside the beam each point is, from 0 outside to 1 inside.

        Points are relative to the radar.
        """
        share: Array | float = 1.0
        if self.width_rad < math.tau:
            aside_rad = np.abs((np.arctan2(y_m, x_m) - self.heading_rad + math.pi) % math.tau - math.pi)
            share = (1 + np.tanh((self.width_rad / 2 - aside_rad) / EDGE_RAD)) / 2
        if self.range_m < math.inf:
            share = share * (1 + np.tanh((1 - np.hypot(x_m, y_m) / self.range_m) / EDGE_FRACTION)) / 2
        return share


def across(means: Array, covariances: Array, rates_mps: Array) -> Array:
    """Return the fraction of the squared speed that is across the line of sight: a half for an unknown velocity."""
    unsure_m2ps2 = covariances[..., 2, 2] + covariances[..., 3, 3]
    return np.asarray(1 - (rates_mps**2 + unsure_m2ps2 / 2) / (means[..., 2] ** 2 + means[..., 3] ** 2 + unsure_m2ps2))


class _RunningMean:
    """An exponentially weighted running mean, which starts from a first guess."""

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
    """Each radar's probability of detection, clutter rate and noise, which are learnt as the scans come in."""

    def __init__(self, nodes_m: Array, views: Sequence[View]) -> None:
        """Each node's z is its height above the people."""
        self.nodes_m = nodes_m
        self.views = views
        count = len(nodes_m)
        self._detections = _RunningMean(np.full(count, FIRST_DETECTION))
        self._clutters = _RunningMean(np.full(count, FIRST_CLUTTER))
        self._variances = _RunningMean(np.full(count, FIRST_VARIANCES_M2PS2.mean()))
        # All radars share the factors for walking along and across, whose mean is one.
        self._aspects = _RunningMean(FIRST_VARIANCES_M2PS2 / FIRST_VARIANCES_M2PS2.mean())
        self._still = _RunningMean(np.zeros(1))
        self._refresh_estimates()

    def learn_people(self, radars: Index, expected: Array, seen: Array, squares_m2ps2: Array, crossing: Array) -> None:
        """Learn the radars' detection rates and noise from the people who surely exist.

        The arrays have the shape (people, radars). They hold who was in view, who was seen, the squared error, and the
        fraction of the squared speed that is across the line of sight.
        """
        self._detections.add(radars, seen.sum(axis=0), expected.sum(axis=0))
        parts = np.stack([1 - crossing, crossing], axis=-1) * self.aspects
        factors = parts.sum(axis=-1)
        self._variances.add(radars, (squares_m2ps2 / factors).sum(axis=0), seen.sum(axis=0))
        shares = parts / factors[..., None]
        ratios = squares_m2ps2 / factors / self.variances_m2ps2[radars]
        found, counts = (np.einsum("nr,nra->a", part, shares) for part in (ratios, seen))
        self._aspects.add(slice(2), self.aspects * found, counts)

    def noise(self, radars: int | Index, crossing: Array) -> Array:
        """Return the variance of a measured speed.

        `crossing` is the fraction of the person's squared speed that is across the radar's line of sight.
        """
        factors = self.aspects[0] * (1 - crossing) + self.aspects[1] * crossing
        return np.asarray(np.maximum(self.variances_m2ps2[radars] * factors, MIN_SIGMA_MPS**2))

    def learn_lists(self, radars: Index, speeds_mps: Array, strays: Array) -> None:
        """Learn the clutter rates, and whether slow speeds are reported, and put all that was learnt into effect.

        `strays` is how many of each radar's speeds belonged to nobody.
        """
        sizes_mps = np.abs(speeds_mps)
        self._clutters.add(radars, strays, 1.0)
        self._still.add(slice(1), float(np.sum(sizes_mps < BLIND_MPS)), float(np.sum(sizes_mps < SLOW_MPS)))
        self._refresh_estimates()

    def visible(
        self, radar: int, means: Array, modes: Index, rates_mps: Array, variances_m2ps2: Array | float = 0.0
    ) -> Array:
        """Return the factor by which the beam and the blind speeds scale a radar's detection rate for each state.

        `variances_m2ps2` is the uncertainty of `rates_mps`.
        """
        x_m, y_m, _ = self.nodes_m[radar]
        share = self.views[radar].share(means[..., 0] - x_m, means[..., 1] - y_m) * np.ones_like(rates_mps)
        if self.is_blind_at_rest:
            widths_m2ps2 = (2 * BLIND_MPS) ** 2 + 2 * variances_m2ps2
            share *= 1 - 2 * BLIND_MPS / np.sqrt(widths_m2ps2) * np.exp(-(rates_mps**2) / widths_m2ps2)
        share[modes == STOPPED] = 0  # a Doppler radar cannot see what stands still
        return np.asarray(np.maximum(share, GLIMPSE))

    def expected_gains(self, radars: Index, crossing: Array) -> Array:
        """Return the mean log likelihood ratio that each radar gives a person whose state is known."""
        seen = self.detections[radars]
        peaks = 1 / np.sqrt(math.tau * math.e * self.noise(radars, crossing))
        return np.asarray(seen * np.log(seen * peaks / self.clutters_per_mps[radars]) + (1 - seen) * np.log(1 - seen))

    def _refresh_estimates(self) -> None:
        self.detections = np.clip(self._detections.value(), *DETECTIONS)
        self.clutters_per_mps = np.clip(self._clutters.value(), *CLUTTERS) / (2 * CLUTTER_MPS)
        self.variances_m2ps2 = np.maximum(self._variances.value(), MIN_SIGMA_MPS**2)
        aspects = self._aspects.value()
        self.aspects = aspects / aspects.mean()
        self.is_blind_at_rest = bool(self._still.value()[0] < BLIND_MPS / SLOW_MPS / 2)
