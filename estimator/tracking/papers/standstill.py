"""Tells a target at rest from one that creeps.

Doppler readings of a still target are pure noise. A filter that integrates them wanders off, and believes
that it learns its position on the way. One round cannot tell rest from a slow walk, so rounds are pooled.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array

POOLED_ROUNDS = 10
ROUNDS_TO_SETTLE = 3
# Chi-square with two degrees of freedom: noise passes the first in 5% of tries, the second in 3 of 10^7.
STILL_CHI2 = 6.0
MOVING_CHI2 = 30.0


class _Evidence(NamedTuple):
    score: Array
    information: Array
    span_s: float


class Standstill:
    """A chi-square test on the velocity, pooled over recent rounds, that decides whether a target is at rest."""

    def __init__(self) -> None:
        self.at_rest = False
        self._recent: deque[_Evidence] = deque(maxlen=POOLED_ROUNDS)

    def observe(self, residual: Array, H: Array, elapsed_s: float) -> Array:
        """Weigh one round, and return how far the target crept before that was noticed.

        `residual` is the readings less those of a still target, and `H` their Jacobian by velocity, both scaled
        by the noise.
        """
        self._recent.appendleft(_Evidence(H.T @ residual, H.T @ H, elapsed_s))
        scores, informations, spans_s = (np.cumsum(part, axis=0) for part in zip(*self._recent, strict=True))
        # Row k pools the newest k + 1 rounds. The ridge covers a direction that no receiver sees.
        velocities = np.linalg.solve(informations + 1e-6 * np.eye(2), scores[..., None])[..., 0]
        chi2 = (velocities * scores).sum(axis=1)
        if not self.at_rest:
            settling = chi2[:ROUNDS_TO_SETTLE]
            if len(settling) == ROUNDS_TO_SETTLE and settling.max() < STILL_CHI2:
                self.at_rest = True
                self._recent.clear()
        elif chi2.max() > MOVING_CHI2:
            self.at_rest = False
            since = int(chi2.argmax())
            crept_m: Array = velocities[since] * (spans_s[since] - elapsed_s)
            return crept_m
        return np.zeros(2)
