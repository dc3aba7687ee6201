"""Student's t as weights for least squares, with its scale and degrees of freedom learnt from the errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from dopplernet.estimator.records import Array

DEGREES = (1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 30.0)


class Tails(NamedTuple):
    variance: float
    degrees: float = 3.0

    def weights(self, squares: Array, size: int = 1) -> Array:
        """Return the weights of errors with `size` components each, given their expected squared lengths."""
        return (self.degrees + size) / (self.degrees * self.variance + squares)

    def learn(self, squares: Array, least_variance: float, size: int = 1) -> Tails:
        """Return the distribution after one step towards the most likely scale and degrees of freedom."""
        if not len(squares):
            return self

        def likelihood(degrees: float) -> float:
            scale = gammaln((degrees + size) / 2) - gammaln(degrees / 2) - size / 2 * np.log(degrees)
            misfit = (degrees + size) / 2 * np.log1p(squares / (degrees * self.variance)).sum()
            return float(len(squares) * scale - misfit)

        tails = self._replace(degrees=max(DEGREES, key=likelihood))
        weights = tails.weights(squares, size)
        return tails._replace(variance=max(float(weights @ squares / weights.sum()) / size, least_variance))
