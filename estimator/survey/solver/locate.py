"""Finds many points, each from its ranges to known ones: events from nodes, and nodes from events.

It needs no guess. Candidates are where pairs of circles cross. The best is refined, and so is its mirror image in the
line along which the known points lie, to see how clearly the ranges prefer one side.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.models.model import STILL
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import Array, Index, Mask

PAIRS, STEPS = 6, 3
# An unknown clock must be searched for, which takes more candidates and more steps.
CLOCKED_PAIRS, CLOCKED_STEPS = 16, 8
# A Student loss, with a fatter tail for ranges that are too long than for those too short.
LONG_TAIL, SHORT_TAIL = 1.5, 3.0
# A mirror image that ends up nearer than this, in sigmas of the position, is the same solution.
SAME_SIGMAS = 4.0


class Circles(NamedTuple):
    """Ranges from known centres to unknown points, one in each row. `owners` says which point each belongs to."""

    owners: Index
    centres_m: Array
    rises_m: Array
    values_m: Array
    sigmas_m: Array
    clocked: Mask | None = None  # whether it includes an unknown length that its point's ranges share

    def where(self, kept: Mask) -> Circles:
        return Circles._make(None if part is None else part[kept] for part in self)


class Located(NamedTuple):
    """The points that `locate` found, one in each row."""

    owners: Index
    positions_m: Array
    variances_m2: Array  # the sum of the variances in x and y
    margins: Array  # the log likelihood by which it beats its mirror image
    counts: Index
    clocks_m: Array


def loss(sigmas: Array) -> Array:
    """Return the robust loss of residuals that are given in sigmas."""
    tail = _tail(sigmas)
    return np.asarray(tail * np.log(1 + sigmas * sigmas / (2 * tail)))  # log1p is several times as slow


def _tail(sigmas: Array) -> Array:
    return np.asarray(SHORT_TAIL + (LONG_TAIL - SHORT_TAIL) * (sigmas > 0).astype(sigmas.dtype))


def locate(circles: Circles, limit: int, wanted_margin: float = 0.0) -> Located:
    """Locate each point from up to `limit` of its ranges, spread evenly over those that it has.

    If any margin is below `wanted_margin`, refinement runs for longer, since the mirror image may still be converging
    to the same place.
    """
    order = np.argsort(circles.owners, kind="stable")
    starts = np.flatnonzero(np.diff(circles.owners[order], prepend=-1))
    owners, counts = circles.owners[order[starts]], np.diff(starts, append=len(order))
    used = np.minimum(counts, limit)
    rows = np.arange(used.max(initial=1))[:, None]
    cells, averaging = order[starts + np.minimum(rows, used - 1) * counts // used], (rows < used) / used
    centres = circles.centres_m[:, 0][cells] + 1j * circles.centres_m[:, 1][cells]
    middles = (averaging * centres).sum(axis=0)
    centres -= middles
    clocked = (rows < used) & circles.clocked[cells] if circles.clocked is not None and circles.clocked.any() else None
    parts = (
        centres.real,
        centres.imag,
        circles.rises_m[cells],
        circles.values_m[cells],
        (rows < used) / circles.sigmas_m[cells],
    )
    padded = _Padded._make([*(part[:, None].astype(np.float32) for part in parts), clocked])

    points, draws, pairs = np.arange(len(owners)), np.random.default_rng(0), PAIRS if clocked is None else CLOCKED_PAIRS
    first = (draws.random((pairs, len(owners))) * used).astype(int)
    second = (first + 1 + (draws.random(first.shape) * (used - 1)).astype(int)) % used
    ends = []
    for end in (first, second):
        values_m = circles.values_m[cells[end, points]]
        if clocked is not None:  # each pair tries another distance to the nearest node
            nearest_m = np.linspace(0, 1.5, pairs)[:, None] * np.abs(centres).max(axis=0)
            values_m += clocked[end, points] * (nearest_m - np.where(clocked, parts[3], 1e9).min(axis=0))
        flat_m2 = np.maximum(values_m, 0) ** 2 - circles.rises_m[cells[end, points]] ** 2
        ends += [centres[end, points].T, np.sqrt(np.maximum(flat_m2, 0)).T]
    candidates = crossings(*ends).T
    best, _ = padded.refine(candidates[padded.cost(candidates).argmin(axis=0), points][None])

    doubled_axis = np.exp(1j * np.angle((averaging * centres**2).sum(axis=0)))
    both = np.vstack([best, doubled_axis * np.conj(best)])
    for _ in range(2):
        both, variances_m2 = padded.refine(both)
        costs = padded.cost(both)
        side = costs.argmin(axis=0)
        found, variances_m2 = both[side, points], variances_m2[side, points].astype(float)
        distinct = np.abs(both[0] - both[1]) ** 2 > SAME_SIGMAS**2 * variances_m2
        margins, places = np.where(distinct, np.abs(costs[0] - costs[1]), np.inf), middles + found
        if not (margins < wanted_margin).any():
            break
    clocks_m = np.zeros(len(owners)) if clocked is None else padded.residuals(found[None])[3][0]
    return Located(owners, np.column_stack([places.real, places.imag]), variances_m2, margins, counts, clocks_m)


def crossings(one: Array, one_m: Array, other: Array, other_m: Array) -> Array:
    """Return both points where two circles cross, or where they come nearest. Points are complex numbers."""
    between = other - one + 1e-9
    gap_m = np.abs(between)
    along_m = np.clip((one_m**2 - other_m**2 + gap_m**2) / (2 * gap_m), -one_m, one_m)
    aside_m = np.sqrt(one_m**2 - along_m**2)
    return np.hstack([one + between / gap_m * (along_m + side * aside_m) for side in (1j, -1j)])


class _Padded(NamedTuple):
    """Circles as padded arrays of shape (ranges, 1, points), in single precision for speed.

    The guesses that its methods take are complex, with shape (k, points).
    """

    x_m: Any
    y_m: Any
    rises_m: Any
    values_m: Any
    per_sigma: Any  # zero for padding
    clocked: Mask | None

    def residuals(self, guesses: Array) -> tuple[Array, Array, Array, Any]:
        """Return the residuals in sigmas, the unit lines of sight along x and y, and the clocks that fit."""
        x_m, y_m = guesses.real.astype(np.float32) - self.x_m, guesses.imag.astype(np.float32) - self.y_m
        ranges_m, (x, y, _), _ = RANGE.predict((x_m, y_m, self.rises_m), STILL)
        residuals_m, clocks_m = self.values_m - ranges_m, 0.0
        if self.clocked is not None:
            ranked_m = np.sort(np.where(self.clocked[:, None], residuals_m, np.float32(1e9)), axis=0)
            middle = np.maximum(self.clocked.sum(axis=0) - 1, 0) // 2
            clocks_m = np.take_along_axis(ranked_m, middle[None, None], 0)[0] * self.clocked.any(axis=0)
            residuals_m = residuals_m - clocks_m * self.clocked[:, None]
        return residuals_m * self.per_sigma, x, y, clocks_m

    def cost(self, guesses: Array) -> Array:
        return np.asarray(loss(self.residuals(guesses)[0]).sum(axis=0))

    def refine(self, guesses: Array) -> tuple[Array, Array]:
        """Return the guesses after some reweighted Gauss-Newton steps, and their variances."""
        reach_m = np.abs(self.values_m).max(axis=0).astype(float) / 2 + 1e-6
        for _ in range(STEPS if self.clocked is None else CLOCKED_STEPS):
            sigmas, x, y, _ = self.residuals(guesses)
            weights, x, y = 1 / (1 + sigmas * sigmas / (2 * _tail(sigmas))), x * self.per_sigma, y * self.per_sigma
            if self.clocked is not None:  # the clock takes up what the sights have in common
                clock = self.clocked[:, None] * self.per_sigma
                share = weights * clock / ((weights * clock**2).sum(axis=0) + 1e-9)
                x, y = (one - clock * (share * one).sum(axis=0) for one in (x, y))
            rows = np.array([x, y, sigmas])
            (xx, xy, to_x), (_, yy, to_y) = np.einsum("irkp,jrkp->ijkp", weights * rows[:2], rows).astype(float)
            ridge = 0.5 / reach_m**2 + 1e-6 * (xx + yy)
            xx, yy = xx + ridge, yy + ridge
            determinant = xx * yy - xy**2
            step = (yy * to_x - xy * to_y + 1j * (xx * to_y - xy * to_x)) / determinant
            guesses = guesses + step / np.maximum(1, np.abs(step) / reach_m)
        return guesses, (xx + yy) / determinant
