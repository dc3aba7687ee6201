"""Finds a mistake in the set-up, by solving some rounds of lengths again under each one that people make.

Each round is solved by itself, so nothing that the filter has assumed or learnt takes part.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.diagnosis.recent import RecentReadings

MOMENTS = 30
MIN_MOMENTS = 10
MAX_NODES = 8
# A mistake must explain most of a misfit that matters. Those that explain nearly as much are named too.
MIN_MISFIT_M = 0.08
MIN_GAIN = 2.0
NEARLY = 1.25
AS_WELL = 1.12
# The filter copes with less than these.
MIN_OFFSET_M = 0.6
MIN_RISE_M = 0.7
MIN_SCALE = 1.25
UNITS = {"feet": ("ft", 0.3048), "inches": ("in", 0.0254), "centimetres": ("cm", 0.01), "millimetres": ("mm", 0.001)}


class Snapshots(NamedTuple):
    names: Sequence[str]
    nodes_m: Array  # with z as the height above the target
    lengths_m: Array  # for each moment and node, or NaN
    shares_offset: bool
    axes: int

    @classmethod
    def of(
        cls, own: RecentReadings, names: Sequence[str], nodes_m: Array, *, shares_offset: bool, axes: int
    ) -> Snapshots:
        """From one target's lengths of one kind. Ranges that come in turn are interpolated."""
        counts = np.bincount(own.nodes)
        nodes = np.sort(np.argsort(-counts, kind="stable")[: min(MAX_NODES, np.count_nonzero(counts))])
        times_s = np.unique(own.times_s)
        times_s = times_s[:: max(len(times_s) // (4 * MOMENTS), 1)]
        columns = [_at(times_s, own.where(own.nodes == node), 0.0 if shares_offset else 1.5) for node in nodes]
        lengths_m = np.column_stack(columns)
        lengths_m = lengths_m[np.isfinite(lengths_m).sum(axis=1) > axes + shares_offset]
        lengths_m = lengths_m[:: max(len(lengths_m) // MOMENTS, 1)]
        if shares_offset and len(lengths_m):
            lengths_m = lengths_m - np.nanmin(lengths_m, axis=1, keepdims=True)
        return cls([names[node] for node in nodes], nodes_m[nodes], lengths_m, shares_offset, axes)

    def misfits_m(self, nodes_m: Array, lengths_m: Array) -> Array:
        """The typical RMS residual of the best positions, for stacks of nodes (n, 1, nodes, 3) or of lengths."""
        heard = np.isfinite(lengths_m)
        weights = heard / heard.sum(axis=-1, keepdims=True)
        lengths_m = np.nan_to_num(lengths_m)
        places_m = np.zeros((*np.broadcast_shapes(nodes_m.shape[:-2], lengths_m.shape[:-1]), 1, 3))
        places_m[..., :2] = self.nodes_m[:, :2].mean(axis=0)
        reach_m = np.ptp(self.nodes_m, axis=0).max() / 2
        for _ in range(8):
            offsets_m = places_m - nodes_m
            ranges_m = np.sqrt((offsets_m**2).sum(axis=-1)) + 1e-9
            H = offsets_m[..., : self.axes] / ranges_m[..., None]
            residuals_m = lengths_m - ranges_m
            if self.shares_offset:
                H = H - (weights[..., None] * H).sum(axis=-2, keepdims=True)
                residuals_m = residuals_m - (weights * residuals_m).sum(axis=-1, keepdims=True)
            weighted = (weights[..., None] * H).swapaxes(-1, -2)
            steps_m = np.linalg.solve(weighted @ H + 1e-3 * np.eye(self.axes), weighted @ residuals_m[..., None])
            places_m[..., : self.axes] += steps_m.swapaxes(-1, -2).clip(-reach_m, reach_m)
        return np.asarray(np.median(np.sqrt((weights * residuals_m**2).sum(axis=-1)), axis=-1))


def _at(times_s: Array, own: RecentReadings, max_gap_s: float) -> Array:
    before = own.times_s[(np.searchsorted(own.times_s, times_s, side="right") - 1).clip(0)]
    after = own.times_s[np.searchsorted(own.times_s, times_s).clip(max=len(own.times_s) - 1)]
    is_near = (before <= times_s) & (times_s <= after) & (after - before <= max_gap_s)
    return np.where(is_near, np.interp(times_s, own.times_s, own.values), np.nan)


def mistakes(seen: Snapshots, target: str, height_m: float) -> list[str] | None:
    """The likeliest first. None if there are too few rounds to tell."""
    if len(seen.lengths_m) < MIN_MOMENTS:
        return None
    if (misfit_m := float(seen.misfits_m(seen.nodes_m, seen.lengths_m))) < MIN_MISFIT_M:
        return []
    found = sorted(_explanations(seen, target, height_m))
    enough_m = min(misfit_m / MIN_GAIN, NEARLY * found[0][0] + 0.01)
    if any(left_m <= AS_WELL * found[0][0] for left_m, words in found if not words):
        return []  # what needs no words, such as a small offset, explains it as well
    return [words for left_m, words in found if words and left_m <= enough_m]


def _explanations(seen: Snapshots, target: str, height_m: float) -> Iterator[tuple[float, str]]:
    """Each with the misfit that it leaves."""
    nodes_m, lengths_m = seen.nodes_m, seen.lengths_m
    size_m = math.hypot(*np.ptp(nodes_m, axis=0))
    typical_m = float(np.nanmedian(np.abs(lengths_m))) + 1e-9

    def scaled(logs: Array) -> Array:
        scales = np.exp(logs)  # the misfit is in the readings' own unit, or shrinking them all would pay
        return np.asarray(seen.misfits_m(nodes_m, lengths_m * scales[:, None, None]) / scales)

    left_m, log_scale = _least(scaled, math.log(size_m / typical_m / 2 + 1e-9), 1.7)
    yield left_m, _unit_words(math.exp(log_scale)) * (abs(log_scale) > math.log(MIN_SCALE))

    if not seen.shares_offset:
        middle_m = float(np.nanmedian(lengths_m)) - size_m / 2
        left_m, offset_m = _least(lambda b: seen.misfits_m(nodes_m, lengths_m - b[:, None, None]), middle_m, size_m)
        words = f"all ranges of {target} read about {abs(offset_m):.1f} m too {'long' if offset_m > 0 else 'short'}"
        yield left_m, f"{words}; calibrate the antenna delay, or take that offset off" * (abs(offset_m) > MIN_OFFSET_M)

    if seen.axes == 2:
        level_m = float(nodes_m[:, 2].mean())
        upwards = np.array([0, 0, 1.0])
        sides = [
            _least(
                lambda z: seen.misfits_m(nodes_m - z[:, None, None, None] * upwards, lengths_m), middle_m, size_m / 2
            )
            for middle_m in (level_m - size_m / 2, level_m + size_m / 2)
        ]
        # Level nodes cannot tell the sides apart, and most targets are below them.
        left_m, rise_m = sides[sides[1][0] * NEARLY < sides[0][0]]
        words = (
            f"{target} seems to be {abs(rise_m - level_m):.1f} m above or below the nodes, "
            f"and not {abs(level_m):.1f} m; check that the nodes' z and its height of {height_m:g} m have one zero, "
            f"or set that height to about {height_m + rise_m:.1f}, or track it in three dimensions"
        )
        yield left_m, words * (abs(abs(rise_m - level_m) - abs(level_m)) > MIN_RISE_M)

    # One bad node is named by the filter, which outvotes it. With a node less, any fit is easier.
    without_m = np.where(np.eye(len(nodes_m), dtype=bool)[:, None], np.nan, lengths_m)
    if np.median(np.isfinite(lengths_m).sum(axis=1)) > seen.axes + seen.shares_offset + 1:
        yield 2 * float(seen.misfits_m(nodes_m, without_m).min()), ""

    pairs = list(itertools.combinations(range(len(nodes_m)), 2))
    swapped_m = np.tile(nodes_m, (len(pairs), 1, 1, 1))
    for own_m, (one, other) in zip(swapped_m, pairs, strict=True):
        own_m[0, [one, other]] = nodes_m[[other, one]]
    lefts_m = seen.misfits_m(swapped_m, lengths_m)
    one, other = pairs[lefts_m.argmin()]
    yield float(lefts_m.min()), f"{seen.names[one]} and {seen.names[other]} seem to be swapped; check their ids"


def _least(misfits_m: Callable[[Array], Array], middle: float, reach: float) -> tuple[float, float]:
    """The least misfit and where it is, on ever finer grids."""
    for steps in (24, 5, 5):  # the true valley is narrow, and others are wide
        tried = middle + reach * np.arange(-steps, steps + 1) / steps
        found_m = misfits_m(tried)
        middle = float(tried[found_m.argmin()])
        reach = reach / steps
    return float(found_m.min()), middle


def _unit_words(scale: float) -> str:
    for name, (symbol, metres) in UNITS.items():
        if math.isclose(scale, metres, rel_tol=0.15):
            return f"the ranges seem to be in {name}; name the log's column value_{symbol}, or send metres"
        if math.isclose(1 / scale, metres, rel_tol=0.15):
            return f"the nodes' positions seem to be in {name}; name their columns x_{symbol} and so on, or give metres"
    return f"lengths read about {1 / scale:.2g} times what the layout allows; check their unit, and the wave's speed"
