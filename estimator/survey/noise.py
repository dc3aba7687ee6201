"""The errors of ranges: mostly small, often too long from an echo or a blocked path, and now and then wild."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array

WILD_SHARE, WILD_SIGMAS = 0.003, 5.0
LEAST_LONG_SHARE, MOST_LONG_SHARE = 0.003, 0.6
LEAST_LONG_SIGMAS = 4.0
LEAST_SIGMA_M = 0.002


class Verdict(NamedTuple):
    cost: float
    weights: Array
    good: Array
    long: Array


class RangeNoise(NamedTuple):
    sigma_m: float
    long_share: float = 0.05
    long_scale_m: float = 0.0

    @classmethod
    def guess(cls, misfits_m: Array) -> RangeNoise:
        return cls(max(1.5 * float(np.median(np.abs(misfits_m))), LEAST_SIGMA_M))

    def judge(self, misfits_m: Array) -> Verdict:
        """The negative log likelihood, each range's weight for least squares, and its chances to be good or long."""
        squares_m2, variance_m2 = misfits_m**2, self.sigma_m**2
        good = (
            (1 - self.long_share - WILD_SHARE)
            / math.sqrt(math.tau * variance_m2)
            * np.exp(-squares_m2 / variance_m2 / 2)
        )
        # Both tails are Cauchy, the long one on one side only.
        long_m, wild_m = max(self.long_scale_m, LEAST_LONG_SIGMAS * self.sigma_m), WILD_SIGMAS * self.sigma_m
        long_weights, wild_weights = 2 / (long_m**2 + squares_m2), 2 / (wild_m**2 + squares_m2)
        long = self.long_share * long_m / math.pi * long_weights * (0.5 + 0.5 * np.tanh(misfits_m / self.sigma_m))
        wild = WILD_SHARE * wild_m / math.tau * wild_weights
        density = good + long + wild
        weights = (good / variance_m2 + long * long_weights + wild * wild_weights) / density
        return Verdict(-float(np.log(density).sum()), weights, good / density, long / density)

    def refit(self, misfits_m: Array) -> RangeNoise:
        """One step of expectation-maximisation."""
        _, _, good, long = self.judge(misfits_m)
        sigma_m = math.sqrt((good @ misfits_m**2 + self.sigma_m**2) / (good.sum() + 1))
        scale_m = math.exp(long @ np.log(np.abs(misfits_m) + self.sigma_m) / (long.sum() + 1e-9))
        share = min(max(float(long.mean()), LEAST_LONG_SHARE), MOST_LONG_SHARE)
        return RangeNoise(max(sigma_m, LEAST_SIGMA_M), share, scale_m)
