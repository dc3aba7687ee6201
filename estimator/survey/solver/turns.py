"""A motion prior that joins events whose ranges come one at a time: the velocity changes little, except in turns."""

from __future__ import annotations

import itertools

import numpy as np

from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.solver.band import Band

# Events further apart in time than this are not tied. A chain is also cut now and then, as it couples all its nodes.
LONGEST_TIE_S = 10.0
LONGEST_CHAIN, LONGEST_AMONG_FEW = 200, 20_000
TAIL = 8.0


class Turns:
    def __init__(self, targets: Index, times_s: Array, longest_chain: int, axes: list[int]) -> None:
        """`axes` are the columns of an event that the prior applies to."""
        gaps_s = np.maximum(np.diff(times_s), 1e-3)
        tied = (gaps_s < LONGEST_TIE_S) & (np.diff(targets) == 0)
        tied[longest_chain::longest_chain] = False
        self.chain_starts, self._axes = np.r_[0, np.flatnonzero(~tied) + 1], axes
        self._firsts = np.flatnonzero(tied[:-1] & tied[1:])
        before_s, after_s = gaps_s[self._firsts], gaps_s[self._firsts + 1]
        # The change in velocity at an event, scaled to unit variance for a white acceleration of 1 m^2/s^3.
        self._terms = np.array([1 / before_s, -1 / before_s - 1 / after_s, 1 / after_s]) / np.sqrt(
            (before_s + after_s) / 2
        )

    def squares(self, events: Array, noise_m2ps3: float) -> Array:
        return np.asarray((self._changes(events) ** 2).sum(axis=1) / noise_m2ps3)

    def cost(self, events: Array, noise_m2ps3: float) -> float:
        return float(TAIL / 2 * np.log1p(self.squares(events, noise_m2ps3) / TAIL).sum())

    def add_to(self, hessian: Band, gradient: Array, events: Array, noise_m2ps3: float) -> None:
        weights, size = 1 / (1 + self.squares(events, noise_m2ps3) / TAIL) / noise_m2ps3, events.shape[1]
        for axis, changes in zip(self._axes, self._changes(events).T, strict=True):
            for step, term in enumerate(self._terms):
                gradient[self._firsts + step, axis] -= weights * term * changes
            for one, other in itertools.combinations_with_replacement(range(3), 2):
                cells = (other - one) * size, (self._firsts + one) * size + axis
                hessian.diagonals[cells] += weights * self._terms[one] * self._terms[other]

    def refit(self, events: Array, noise_m2ps3: float, free_unknowns: float) -> float:
        """Return the acceleration's noise density after one step of MacKay's update."""
        squares = self.squares(events, noise_m2ps3)
        gain = (squares / (1 + squares / TAIL)).sum() / max(free_unknowns, 1)
        return float(np.clip(noise_m2ps3 * np.clip(gain, 0.5, 2), 1e-3, 1e2))

    def _changes(self, events: Array) -> Array:
        places_m = events[:, self._axes]
        return np.asarray(sum(term[:, None] * places_m[self._firsts + step] for step, term in enumerate(self._terms)))
