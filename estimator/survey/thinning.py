"""Thins ranges where they are crowded, so that a tag that rests or paces cannot outweigh a walk or push it out.

No map is needed: two stretches of path are at one *place* if most nodes measured about the same range to both.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array, Index, Mask, Reading
from dopplernet.estimator.survey.ranges import LONGEST_RANGE_M, Ranges, spans

# A stretch ends when a node has this many ranges in it. It is kept or dropped whole, so ranges that come one at a time
# keep their neighbours. Its place is given by its median ranges. If ranges were judged singly, outliers would look like
# new places, and be the ones kept.
STRETCH_RANGES = 8
# A place's radius, as a fraction of its median range.
RADIUS_FRACTION = 0.05
# A place keeps at most this many times the stretches of the median place.
MAX_CROWDING = 8


class _Medians(NamedTuple):
    """Each node's median range in each stretch, in order of stretch. Stretches are numbered from the newest."""

    stretches: Index
    nodes: Index
    values_m: Array


def thin(readings: Iterable[Reading], max_ranges: float = math.inf) -> list[Reading]:
    """Return the readings that are worth keeping, in order of time."""
    usable = (r for r in readings if math.isfinite(r.time_s) and abs(r.value) < LONGEST_RANGE_M)
    ordered = sorted(dict.fromkeys(usable), key=lambda r: (r.target, r.time_s, r.node, r.value))
    rows = {node: row for row, node in enumerate(sorted({reading.node for reading in ordered}))}
    ranges = Ranges.of(ordered, rows, np.zeros(len(rows)), lambda _: 0.0)
    return sorted(ordered[row] for row in np.flatnonzero(worth_keeping(ranges, max_ranges)).tolist())


def worth_keeping(ranges: Ranges, max_ranges: float = math.inf) -> Mask:
    """Return a mask of the ranges to keep. The most crowded places lose ranges first, and lose their oldest."""
    if not len(ranges.events):
        return np.zeros(0, dtype=bool)
    stretches = _stretches(ranges)
    medians, sizes, fraction = _medians(ranges, stretches), np.bincount(stretches), RADIUS_FRACTION
    ranks = _ranks(medians, fraction)
    # If one stretch for each place would exceed the limit, widen the places, or age alone would choose among them.
    while sizes[ranks == 0].sum() > max_ranges and fraction < 1:
        fraction *= math.sqrt(2)
        ranks = _ranks(medians, fraction)
    places_by_rank = np.bincount(ranks)
    median_count = np.count_nonzero(places_by_rank > places_by_rank[0] / 2)
    order, is_kept = np.argsort(ranks, kind="stable"), np.zeros(len(ranks), dtype=bool)
    is_kept[order] = (ranks[order] < MAX_CROWDING * median_count) & (np.cumsum(sizes[order]) <= max_ranges)
    return is_kept[stretches]


def _stretches(ranges: Ranges) -> Index:
    """Return the stretch that each range belongs to, counted from the newest. No event is split."""
    count, ahead = len(ranges.events), STRETCH_RANGES - 1
    by_node, fills = np.argsort(ranges.nodes, kind="stable"), np.full(count, count - 1)
    is_same = ranges.nodes[by_node[ahead:]] == ranges.nodes[by_node[:-ahead]]
    fills[by_node[:-ahead][is_same]] = by_node[ahead:][is_same]
    targets = ranges.targets[ranges.events]
    lasts = np.minimum(np.minimum.accumulate(fills[::-1])[::-1], np.searchsorted(targets, targets, side="right") - 1)
    bounds = [0]
    while bounds[-1] < count:
        bounds.append(int(np.searchsorted(ranges.events, ranges.events[lasts[bounds[-1]]], side="right")))
    ages = np.argsort(np.argsort(-ranges.times_s[ranges.events[np.array(bounds[1:]) - 1]], kind="stable"))
    return np.repeat(ages, np.diff(bounds))


def _medians(ranges: Ranges, stretches: Index) -> _Medians:
    width = int(ranges.nodes.max()) + 1
    cells = np.sort(stretches * width + ranges.nodes + 1j * ranges.values_m)  # by cell, then by range
    starts = np.flatnonzero(np.diff(cells.real, prepend=-1))
    # Take the lower median, since echoes read long.
    middles = cells[starts + (np.diff(starts, append=len(cells)) - 1) // 2]
    stretches, nodes = np.divmod(middles.real.astype(np.intp), width)
    return _Medians(stretches, nodes, middles.imag.copy())


def _ranks(medians: _Medians, radius_fraction: float) -> Index:
    """Return, for each stretch, how many newer stretches share its place. A place is defined by its newest stretch."""
    counts = np.bincount(medians.stretches)
    bounds, by_node = np.r_[0, np.cumsum(counts)], np.argsort(medians.nodes, kind="stable")
    ends, stretches = np.cumsum(np.bincount(medians.nodes)), medians.stretches[by_node]
    values_m, firsts = medians.values_m[by_node], np.empty_like(by_node)
    firsts[by_node] = np.arange(len(by_node))
    ranks = np.full(len(counts), -1)
    for founder in range(len(counts)):
        if ranks[founder] >= 0:
            continue
        own = slice(bounds[founder], bounds[founder + 1])
        nodes, own_m = medians.nodes[own], medians.values_m[own]
        rows, lengths = spans(firsts[own], ends[nodes]), ends[nodes] - firsts[own]  # all newer ones have their ranks
        radius_m = radius_fraction * np.sort(np.abs(own_m))[len(nodes) // 2]
        agreeing = np.bincount(stretches[rows[np.abs(values_m[rows] - np.repeat(own_m, lengths)) <= radius_m]])
        # A majority, so that a blocked or moved node makes no new place, and its stale ranges are replaced.
        near = np.flatnonzero(2 * agreeing > len(nodes))
        here = near[(2 * agreeing[near] > counts[near]) & (ranks[near] < 0)]
        ranks[here] = np.arange(len(here))
    return ranks
