"""The errors of ranges: mostly small, often too long from an echo or a blocked path, and now and then far off."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.noise import cauchy, densities
from dopplernet.estimator.records import Array

OUTLIER_FRACTION, OUTLIER_SIGMAS = 0.003, 5.0
MIN_LONG_FRACTION, MAX_LONG_FRACTION = 0.003, 0.6
MIN_LONG_SIGMAS = 4.0
MIN_SIGMA_M = 0.002


class Verdict(NamedTuple):
    """How well some ranges fit the noise model, as `RangeNoise.judge` finds.

    `good` holds each range's probability of having only Gaussian noise, and `long` its probability of reading too long.
    """

    cost: float
    weights: Array
    good: Array
    long: Array


class RangeNoise(NamedTuple):
    """A mixture model of range errors: Gaussian for good ranges, with heavy tails for long ones and outliers."""

    sigma_m: float
    long_fraction: float = 0.05
    long_scale_m: float = 0.0

    def judge(self, residuals_m: Array) -> Verdict:
        """Return the residuals' negative log likelihood, their weights, and their chances of being good or long."""
        residuals_m = residuals_m.astype(np.float32)
        density, good, long, outlier = self._chances(residuals_m)
        squares_m2, (long_m, outlier_m) = residuals_m**2, self._widths_m()
        weights = good / self.sigma_m**2 + 2 * (long / (long_m**2 + squares_m2) + outlier / (outlier_m**2 + squares_m2))
        return Verdict(-float(np.log(density).sum(dtype=float)), weights.astype(float), good, long)

    def refit(self, residuals_m: Array) -> RangeNoise:
        """Return the model after one step of expectation-maximisation on these residuals."""
        residuals_m = residuals_m.astype(np.float32)
        _, good, long, _ = self._chances(residuals_m)
        sigma_m = math.sqrt((good @ residuals_m**2 + self.sigma_m**2) / (good.sum() + 1))
        scale_m = math.exp(long @ np.log(np.abs(residuals_m) + self.sigma_m) / (long.sum() + 1e-9))
        fraction = min(max(float(long.sum()) / len(long), MIN_LONG_FRACTION), MAX_LONG_FRACTION)
        return RangeNoise(max(sigma_m, MIN_SIGMA_M), fraction, scale_m)

    def _widths_m(self) -> tuple[float, float]:
        """Return the scales of the long errors and of the outliers."""
        return max(self.long_scale_m, MIN_LONG_SIGMAS * self.sigma_m), OUTLIER_SIGMAS * self.sigma_m

    def _chances(self, residuals_m: Array) -> tuple[Array, Array, Array, Array]:
        """Return each residual's density, and its probabilities of being good, long or an outlier.

        Callers pass single precision, which is several times as fast.
        """
        long_m, outlier_m = self._widths_m()
        # An echo's excess is Cauchy here, and not exponential: a map that is still rough misses by any amount.
        echoes = self.long_fraction, 2 * cauchy(residuals_m, long_m)
        good, long, outlier = densities(residuals_m, np.float32(self.sigma_m**2), OUTLIER_FRACTION, outlier_m, *echoes)
        density = good + long + outlier
        return density, good / density, long / density, outlier / density
