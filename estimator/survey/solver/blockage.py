"""The likelihood of a range's error among walls.

Its path is either direct, perhaps through a few walls, or a detour.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array

# The degrees of freedom of the errors' Student's t, as is usual in robust regression, and its density at zero.
TAIL, PEAK = 4.0, 0.375
# This many of the nearest nodes place the tag with some to spare. Farther ones are seldom direct, and are not needed.
NEEDED_NODES, DIRECT_FRACTION, FALL_POWER, LEAST_DIRECT_FRACTION = 5, 0.7, 4, 0.01
# A detour may add any length, up to about this fraction of the range.
DETOUR_FRACTION = 0.5


class Blockage(NamedTuple):
    """The error model.

    A direct range follows a two-piece Student's t, and a detour only bounds the distance from above.
    """

    short_m: Array | float  # the scale of a direct range's error if it reads short
    long_m: Array  # and if it reads long
    direct: Array | float = 1.0  # the probability that the path is direct
    detour_m: Array | float = 1.0

    @classmethod
    def of(cls, values_m: Array, sigma_m: float, slope: float) -> Blockage:
        """Build the model for a table of ranges.

        `values_m` is events by nodes, and zero where nothing was heard. Walls add `slope` metres of error for each
        metre of range.
        """
        in_order_m = np.sort(np.where(values_m != 0, values_m, np.inf), axis=1)[:, :NEEDED_NODES]
        needed_m = max(float(np.quantile(in_order_m[:, -1], 0.5, method="lower")), sigma_m)
        lengths_m = np.abs(values_m)
        direct = DIRECT_FRACTION * np.exp(-((lengths_m / needed_m) ** FALL_POWER)) + LEAST_DIRECT_FRACTION
        return cls(sigma_m, sigma_m + slope * lengths_m, direct, sigma_m + DETOUR_FRACTION * lengths_m)

    def judge(self, residuals_m: Array) -> tuple[Array, Array]:
        """Return each range's negative log likelihood, and its weight for least squares."""
        is_long = residuals_m > 0
        scales_m2 = TAIL * np.where(is_long, self.long_m, self.short_m) ** 2
        spreads_m2 = scales_m2 + residuals_m**2
        shapes = (scales_m2 / spreads_m2) ** ((TAIL + 1) / 2)
        direct = self.direct * 2 * PEAK / (self.short_m + self.long_m) * shapes
        detour = (1 - self.direct) / self.detour_m * np.where(is_long, 1, shapes)
        return -np.log(direct + detour), (TAIL + 1) / spreads_m2 * (1 - is_long * detour / (direct + detour))
