"""Finds a mistake in the set-up, by solving some rounds of lengths again with each usual mistake undone.

Each round is solved by itself, so nothing that the tracker has assumed or learnt takes part. A mistake is named only if
undoing it makes the rounds fit.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.recent import RecentReadings
from dopplernet.estimator.tracking.diagnosis.thresholds import (
    ENOUGH,
    FEW,
    GATE,
    HARMLESS_M,
    MIN_MISFIT_M,
    NEARLY_AS_GOOD,
)

# These limit the time that it takes.
MAX_NODES = 8
ITERATIONS = 8
# Keeps a division finite.
NEGLIGIBLE = 1e-9


class Snapshots(NamedTuple):
    """One target's lengths of one kind, at some moments."""

    names: Sequence[str]
    nodes_m: Array  # with z as the height above the target
    lengths_m: Array  # for each moment and node, or NaN
    fixes_m: Array  # the tracker's for each moment, or NaN
    shares_offset: bool
    axes: int

    @classmethod
    def of(
        cls, own: RecentReadings, names: Sequence[str], nodes_m: Array, *, shares_offset: bool, axes: int
    ) -> Snapshots:
        """Ranges that come in turn are interpolated. Lengths that share an offset cannot be."""
        counts = np.bincount(own.nodes)
        nodes = np.sort(np.argsort(-counts, kind="stable")[: min(MAX_NODES, np.count_nonzero(counts))])
        times_s, firsts = np.unique(own.times_s, return_index=True)
        lengths_m = np.column_stack([_at(times_s, own.where(own.nodes == node), not shares_offset) for node in nodes])
        rows = np.flatnonzero(np.isfinite(lengths_m).sum(axis=1) > axes + shares_offset)
        rows = rows[:: max(len(rows) // ENOUGH, 1)]
        lengths_m = lengths_m[rows]
        if shares_offset and len(rows):
            lengths_m -= np.nanmin(lengths_m, axis=1, keepdims=True)
        return cls([names[n] for n in nodes], nodes_m[nodes], lengths_m, own.fixes_m[firsts[rows]], shares_offset, axes)

    def misfits_m(self, nodes_m: Array, lengths_m: Array, starts_m: Array | None = None) -> Array:
        """Returns the median RMS residual of the best positions, for stacks of nodes (n, 1, nodes, 3) or of lengths."""
        is_heard = np.isfinite(lengths_m)
        weights = is_heard / is_heard.sum(axis=-1, keepdims=True)
        lengths_m = np.nan_to_num(lengths_m)
        places_m = np.zeros((*np.broadcast_shapes(nodes_m.shape[:-2], lengths_m.shape[:-1]), 1, 3))
        places_m[..., 0, :2] = self.nodes_m[:, :2].mean(axis=0)
        if starts_m is not None:
            np.copyto(places_m[..., 0, :2], starts_m, where=np.isfinite(starts_m))
        reach_m = np.ptp(self.nodes_m, axis=0).max() / 2
        for _ in range(ITERATIONS):
            offsets_m = places_m - nodes_m
            ranges_m = np.sqrt((offsets_m**2).sum(axis=-1)) + NEGLIGIBLE
            H = offsets_m[..., : self.axes] / ranges_m[..., None]
            residuals_m = lengths_m - ranges_m
            if self.shares_offset:
                H = H - (weights[..., None] * H).sum(axis=-2, keepdims=True)
                residuals_m = residuals_m - (weights * residuals_m).sum(axis=-1, keepdims=True)
            weighted = (weights[..., None] * H).swapaxes(-1, -2)
            information = weighted @ H + math.sqrt(NEGLIGIBLE) * np.eye(self.axes)
            steps_m = np.linalg.solve(information, weighted @ residuals_m[..., None])
            places_m[..., : self.axes] += steps_m.swapaxes(-1, -2).clip(-reach_m, reach_m)
        return np.asarray(np.median(np.sqrt((weights * residuals_m**2).sum(axis=-1)), axis=-1))


def _at(times_s: Array, own: RecentReadings, interpolates: bool) -> Array:
    """Returns one node's values at these times, or NaN where it has none near enough."""
    before_s = own.times_s[(np.searchsorted(own.times_s, times_s, side="right") - 1).clip(0)]
    after_s = own.times_s[np.searchsorted(own.times_s, times_s).clip(max=len(own.times_s) - 1)]
    is_near = (before_s <= times_s) & (times_s <= after_s) & (after_s - before_s <= (1.0 if interpolates else 0.0))
    return np.where(is_near, np.interp(times_s, own.times_s, own.values), np.nan)


def find_mistake(seen: Snapshots, target: str, height_m: float) -> Finding | None:
    """Returns the likeliest mistake, with any that fit nearly as well as its alternatives."""
    if len(seen.lengths_m) < FEW:
        return None
    misfit_m = min(float(seen.misfits_m(seen.nodes_m, seen.lengths_m, starts)) for starts in (None, seen.fixes_m))
    if misfit_m < MIN_MISFIT_M:
        return None
    tried = sorted(_explanations(seen, target, height_m), key=lambda pair: pair[0])
    enough_m = min(misfit_m / 2, NEARLY_AS_GOOD * tried[0][0])
    good = [finding for left_m, finding in tried if left_m <= enough_m]
    named = [finding for finding in good if finding is not None]
    if not named or good[0] is None:
        return None
    return named[0]._replace(alternatives=tuple(named[1:]))


def _explanations(seen: Snapshots, target: str, height_m: float) -> Iterator[tuple[float, Finding | None]]:
    """Yields the misfit that each explanation leaves, with its finding. One that is harmless has none."""
    nodes_m, lengths_m = seen.nodes_m, seen.lengths_m
    size_m = math.hypot(*np.ptp(nodes_m, axis=0))
    typical_m = float(np.nanmedian(np.abs(lengths_m))) + NEGLIGIBLE

    def scaled(log_scales: Array) -> Array:
        scales = np.exp(log_scales)  # the misfit is in the readings' own unit, or shrinking them all would pay
        return np.asarray(seen.misfits_m(nodes_m, lengths_m * scales[:, None, None]) / scales)

    left_m, log_scale = _minimum(scaled, math.log(size_m / typical_m / 2 + NEGLIGIBLE), 2)
    is_harmless = abs(log_scale) < math.log(NEARLY_AS_GOOD)
    yield left_m, None if is_harmless else Finding(Cause.SCALE, values=(math.exp(log_scale),))

    if not seen.shares_offset:
        middle_m = float(np.nanmedian(lengths_m)) - size_m / 2
        left_m, offset_m = _minimum(lambda b: seen.misfits_m(nodes_m, lengths_m - b[:, None, None]), middle_m, size_m)
        yield left_m, None if abs(offset_m) < HARMLESS_M else Finding(Cause.OFFSET, (target,), (offset_m,))

    if seen.axes == 2:

        def raised(rises_m: Array) -> Array:
            return seen.misfits_m(nodes_m - rises_m[:, None, None, None] * np.array([0, 0, 1]), lengths_m)

        level_m = float(nodes_m[:, 2].mean())
        below, above = (_minimum(raised, level_m + side * size_m / 2, size_m / 2) for side in (-1, 1))
        # Level nodes cannot tell the sides apart, and most targets are below them.
        left_m, rise_m = above if above[0] * NEARLY_AS_GOOD < below[0] else below
        is_harmless = abs(abs(rise_m - level_m) - abs(level_m)) < HARMLESS_M
        heights_m = (height_m, height_m + rise_m, height_m + level_m)
        yield left_m, None if is_harmless else Finding(Cause.HEIGHT, (target,), heights_m)

    # The tracker outvotes one bad node, which is named for disagreeing. With a node less any fit is easier.
    if np.median(np.isfinite(lengths_m).sum(axis=1)) > seen.axes + seen.shares_offset + 1:
        without_m = np.where(np.eye(len(nodes_m), dtype=bool)[:, None], np.nan, lengths_m)
        yield 2 * float(seen.misfits_m(nodes_m, without_m).min()), None

    pairs = list(itertools.combinations(range(len(nodes_m)), 2))
    swapped_m = np.tile(nodes_m, (len(pairs), 1, 1, 1))
    for own_m, (one, other) in zip(swapped_m, pairs, strict=True):
        own_m[0, [one, other]] = nodes_m[[other, one]]
    lefts_m = seen.misfits_m(swapped_m, lengths_m)
    yield float(lefts_m.min()), Finding(Cause.SWAPPED, tuple(seen.names[node] for node in pairs[lefts_m.argmin()]))


def _minimum(misfits_m: Callable[[Array], Array], middle: float, reach: float) -> tuple[float, float]:
    """Returns the least misfit and where it is. It uses ever finer grids, because the true valley is narrow."""
    for steps in (ENOUGH, FEW // 2, FEW // 2):
        tried = middle + reach * np.arange(-steps, steps + 1) / steps
        found_m = misfits_m(tried)
        middle = float(tried[found_m.argmin()])
        reach /= steps
    return float(found_m.min()), middle


def has_two_targets(own: RecentReadings, shares_offset: bool) -> bool:
    """True if most nodes' values keep jumping between two curves. Garbage jumps too, but never comes back."""
    if shares_offset:
        rounds = np.unique(own.times_s, return_inverse=True)[1]
        own = own._replace(values=own.values - (np.bincount(rounds, own.values) / np.bincount(rounds))[rounds])
    nodes = np.unique(own.nodes)[:MAX_NODES]
    return 2 * sum(_keeps_returning(own.values[own.nodes == node]) for node in nodes) > len(nodes)


def _keeps_returning(values: Array) -> bool:
    steps = np.abs(np.diff(values))
    if np.count_nonzero(steps) < ENOUGH:
        return False
    strides = np.abs(values[2:] - values[:-2])
    if np.median(strides) < np.median(steps) / 2:  # they take turns, which shows even if they are close
        return True
    typical = max(float(np.median(np.minimum(steps[1:], strides))), steps[steps > 0].min())
    jumps = np.flatnonzero(steps > GATE**2 * typical)
    is_back = np.abs(values[jumps[1:] + 1] - values[jumps[:-1]]) < steps[jumps[1:]] / 2
    # An echo also goes and comes back, but the next one is of another length.
    return bool(2 * np.count_nonzero(is_back[1:] & is_back[:-1]) >= max(FEW, len(jumps)))
