"""Finds many points, each from its ranges to known ones: events from nodes, and nodes from events.

It needs no guess. Candidates are where pairs of circles cross. The best is refined, and so is its mirror image in the
line along which the known points lie, to see how clearly the ranges prefer one side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import STILL
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import Array, Index

PAIRS = 8
STEPS = 4
# A Student loss, with a fatter tail for ranges that are too long than for those too short.
LONG_TAIL, SHORT_TAIL = 1.5, 3.0
# A mirror image that ends up nearer than this, in sigmas of the position, is the same solution.
SAME_SIGMAS = 4.0


class Circles(NamedTuple):
    """One row a range. `owners` says to which unknown point it belongs."""

    owners: Index
    centres_m: Array
    rises_m: Array
    values_m: Array
    sigmas_m: Array


class Located(NamedTuple):
    owners: Index
    positions_m: Array
    variances_m2: Array  # x and y together
    margins: Array  # the log likelihood by which it beats its mirror image
    counts: Index


def loss(sigmas: Array) -> Array:
    tail = np.where(sigmas > 0, LONG_TAIL, SHORT_TAIL)
    return np.asarray(tail * np.log1p(sigmas**2 / (2 * tail)))


def locate(circles: Circles, limit: int) -> Located:
    """Uses up to `limit` ranges of each point, spread evenly over those that it has."""
    order = np.argsort(circles.owners, kind="stable")
    owners, starts, counts = np.unique(circles.owners[order], return_index=True, return_counts=True)
    used = np.minimum(counts, limit)[:, None]
    columns = np.arange(used.max(initial=1))
    cells = order[starts[:, None] + np.minimum(columns, used - 1) * counts[:, None] // used]
    centres = circles.centres_m[cells] @ np.array([1, 1j])
    padded = _Padded(
        centres, circles.rises_m[cells], circles.values_m[cells], (columns < used) / circles.sigmas_m[cells]
    )

    rows, draws = np.arange(len(owners))[:, None], np.random.default_rng(0)
    first = (draws.random((len(owners), PAIRS)) * used).astype(int)
    second = (first + 1 + (draws.random(first.shape) * (used - 1)).astype(int)) % used
    flat_m = np.sqrt(np.maximum(np.maximum(padded.values_m, 0) ** 2 - padded.rises_m**2, 0))
    candidates = crossings(centres[rows, first], flat_m[rows, first], centres[rows, second], flat_m[rows, second])
    best, _ = padded.refine(candidates[rows, padded.cost(candidates).argmin(axis=1, keepdims=True)])

    averaging = (columns < used) / used
    middle = (averaging * centres).sum(axis=1, keepdims=True)
    doubled_axis = np.exp(1j * np.angle((averaging * (centres - middle) ** 2).sum(axis=1, keepdims=True)))
    both, variances_m2 = padded.refine(np.hstack([best, middle + doubled_axis * np.conj(best - middle)]))
    costs = padded.cost(both)
    side = costs.argmin(axis=1, keepdims=True)
    found, variances_m2 = both[rows, side][:, 0], variances_m2[rows, side][:, 0]
    distinct = np.abs(both[:, 0] - both[:, 1]) ** 2 > SAME_SIGMAS**2 * variances_m2
    margins = np.where(distinct, np.abs(costs[:, 0] - costs[:, 1]), np.inf)
    return Located(owners, np.column_stack([found.real, found.imag]), variances_m2, margins, counts)


def crossings(one: Array, one_m: Array, other: Array, other_m: Array) -> Array:
    """Both points where two circles cross, or where they come nearest. Points are complex numbers."""
    between = other - one + 1e-9
    gap_m = np.abs(between)
    along_m = np.clip((one_m**2 - other_m**2 + gap_m**2) / (2 * gap_m), -one_m, one_m)
    aside_m = np.sqrt(one_m**2 - along_m**2)
    return np.hstack([one + between / gap_m * (along_m + side * aside_m) for side in (1j, -1j)])


class _Padded(NamedTuple):
    """Rows are points and columns their ranges. Guesses are (points, k), as complex numbers."""

    centres: Array
    rises_m: Array
    values_m: Array
    per_sigma: Array  # zero for padding

    def _residuals(self, guesses: Array) -> tuple[Array, Array]:
        offsets = guesses[..., None] - self.centres[:, None]
        ranges_m, (x, y, _), _ = RANGE.predict((offsets.real, offsets.imag, -self.rises_m[:, None]), STILL)
        return (self.values_m[:, None] - ranges_m) * self.per_sigma[:, None], x + 1j * y

    def cost(self, guesses: Array) -> Array:
        return np.asarray(loss(self._residuals(guesses)[0]).sum(axis=-1))

    def refine(self, guesses: Array) -> tuple[Array, Array]:
        """Reweighted Gauss-Newton steps. Also gives the variances."""
        reach_m = np.abs(self.values_m).max(axis=1, keepdims=True) / 2 + 1e-9
        for _ in range(STEPS):
            sigmas, sights = self._residuals(guesses)
            weights = 1 / (1 + sigmas**2 / (2 * np.where(sigmas > 0, LONG_TAIL, SHORT_TAIL)))
            slopes = sights * self.per_sigma[:, None]
            # A symmetric 2 x 2 matrix acts on a complex z as (trace z + skew conj(z)) / 2.
            trace = (weights * (slopes.real**2 + slopes.imag**2)).sum(axis=-1) + 1 / reach_m**2
            skew, gradient = (weights * slopes**2).sum(axis=-1), (weights * sigmas * slopes).sum(axis=-1)
            determinant = trace**2 - np.abs(skew) ** 2 + 1e-300
            step = 2 * (trace * gradient - skew * np.conj(gradient)) / determinant
            guesses = guesses + step / np.maximum(1, np.abs(step) / reach_m)
        return guesses, 4 * trace / determinant
