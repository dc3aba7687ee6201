"""The two Kalman steps, on a Gaussian belief."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.records import Array


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    def at(self, index: Any) -> Gaussian:
        """One or some of a stack of beliefs."""
        return Gaussian(self.mean[index], self.covariance[index])


def predict(belief: Gaussian, F: Array, Q: Array) -> Gaussian:
    return Gaussian(F @ belief.mean, F @ belief.covariance @ F.T + Q)


def correct(belief: Gaussian, innovation: Array, H: Array, R: Array) -> Gaussian:
    P = belief.covariance
    K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    # Joseph's form keeps the covariance symmetric and positive under rounding.
    kept = np.eye(len(P)) - K @ H
    return Gaussian(belief.mean + K @ innovation, kept @ P @ kept.T + K @ R @ K.T)
