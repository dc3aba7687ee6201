"""Thins ranges where they are crowded, so that a tag that rests or paces cannot outweigh a walk or push it out.

No map is needed: two stretches of path are at one *place* if most nodes measured about the same range to both.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from operator import itemgetter

import numpy as np

from dopplernet.estimator.records import Array, Index, Reading
from dopplernet.estimator.survey.ranges import LONGEST_RANGE_M

# A stretch ends when a node has this many ranges in it. It is kept or dropped whole, so ranges that come one at a time
# keep their neighbours. Its medians give its place: judged singly, outlying ranges would look new and be the ones kept.
STRETCH_RANGES = 8
# A place's radius, as a fraction of its median range.
RADIUS_FRACTION = 0.05
# A place keeps at most this many times the stretches of the median place.
MAX_CROWDING = 8


def thin(readings: Iterable[Reading], max_ranges: float = math.inf) -> list[Reading]:
    """The ranges worth keeping, in order of time. The most crowded places give way first, and lose their oldest."""
    usable = (r for r in readings if math.isfinite(r.time_s) and abs(r.value) < LONGEST_RANGE_M)
    stretches = _stretches(sorted(dict.fromkeys(usable), key=itemgetter(1, 0)))
    if not stretches:
        return []
    stretches.sort(key=lambda stretch: -stretch[-1].time_s)
    medians_m, sizes = _medians_m(stretches), np.array([len(stretch) for stretch in stretches])
    fraction = RADIUS_FRACTION
    ranks = _ranks(medians_m, fraction)
    # Where the places alone would fill the store they are made wider, or age alone would choose among them.
    while sizes[ranks == 0].sum() > max_ranges and fraction < 1:
        fraction *= math.sqrt(2)
        ranks = _ranks(medians_m, fraction)
    places_by_rank = np.bincount(ranks)
    median_count = np.count_nonzero(places_by_rank > places_by_rank[0] / 2)
    order = np.argsort(ranks, kind="stable")
    kept = order[(ranks[order] < MAX_CROWDING * median_count) & (np.cumsum(sizes[order]) <= max_ranges)]
    return sorted(reading for row in kept for reading in stretches[row])


def _stretches(readings: Sequence[Reading]) -> list[list[Reading]]:
    """Of readings in order of target and time. No event is split."""
    stretches, counts, is_full = list[list[Reading]](), dict[str, int](), False
    for reading in readings:
        last = stretches[-1][-1] if stretches else None
        if last is None or reading.target != last.target or (is_full and reading.time_s > last.time_s):
            stretches.append([])
            counts, is_full = {}, False
        stretches[-1].append(reading)
        counts[reading.node] = counts.get(reading.node, 0) + 1
        is_full |= counts[reading.node] == STRETCH_RANGES
    return stretches


def _medians_m(stretches: Sequence[Sequence[Reading]]) -> Array:
    """One row a node and one column a stretch; NaN where the node did not hear it."""
    rows = dict[str, int]()
    table = (
        (rows.setdefault(reading.node, len(rows)) * len(stretches) + column, reading.value)
        for column, stretch in enumerate(stretches)
        for reading in stretch
    )
    cells = np.sort(np.fromiter((complex(*cell) for cell in table), complex))  # by cell, then by range
    heard, starts, counts = np.unique(cells.real.astype(np.intp), return_index=True, return_counts=True)
    medians_m = np.full((len(rows), len(stretches)), np.nan)
    medians_m.flat[heard] = cells.imag[starts + (counts - 1) // 2]  # the lower, since echoes read long
    return medians_m


def _ranks(medians_m: Array, radius_fraction: float) -> Index:
    """How many newer stretches share each one's place. They come newest first, and the first at a place founds it."""
    is_heard = ~np.isnan(medians_m)
    counts = is_heard.sum(axis=0)
    ranks, free = np.zeros(len(counts), dtype=np.intp), np.arange(len(counts))
    while len(free):
        nodes = np.flatnonzero(is_heard[:, free[0]])
        ranges_m = medians_m[np.ix_(nodes, free)]
        radius_m = radius_fraction * np.sort(np.abs(ranges_m[:, 0]))[len(nodes) // 2]
        # A majority, so that a blocked or moved node makes no new place, and its stale ranges are replaced.
        agreeing = (np.abs(ranges_m - ranges_m[:, :1]) <= radius_m).sum(axis=0)
        here = 2 * agreeing > np.maximum(counts[free], len(nodes))
        ranks[free[here]] = np.arange(here.sum())
        free = free[~here]
    return ranks
