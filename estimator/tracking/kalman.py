"""The two Kalman steps, on a Gaussian belief."""

from __future__ import annotations

import numpy as np

from dopplernet.estimator.models.state import Gaussian
from dopplernet.estimator.records import Array


def predict(belief: Gaussian, F: Array, Q: Array) -> Gaussian:
    return Gaussian(F @ belief.mean, F @ belief.covariance @ F.T + Q)


def correct(belief: Gaussian, innovation: Array, H: Array, R: Array) -> Gaussian:
    P = belief.covariance
    K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    # Joseph's form keeps the covariance symmetric and positive under rounding.
    kept = np.eye(len(P)) - K @ H
    return Gaussian(belief.mean + K @ innovation, kept @ P @ kept.T + K @ R @ K.T)
