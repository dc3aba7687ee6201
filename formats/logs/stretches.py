"""Cuts a log into stretches where its clock restarted, and puts the stretches in sequence.

Rows may come in any order, so a time that goes backward does not prove a restart. A target's rows are cut into runs
wherever the time goes backward. The clock restarted if a long run covers the same times as an earlier run, at the same
nodes, but with different values.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from operator import attrgetter

import numpy as np

from dopplernet.estimator.records import AnyReading, Array, Index
from dopplernet.formats.logs.clock import JUMP_S, is_smooth

# A backward step of up to this many rounds is only jitter.
JITTER_ROUNDS = 3
# A long run has at least RUN_ROUNDS rounds. Two runs can clash only if they overlap for CLASH_ROUNDS.
RUN_ROUNDS = 10
CLASH_ROUNDS = 5
# A run is compared with at most this many earlier runs, and at most at this many nodes.
COMPARED = 8
# This gap is put between two stretches, so that a tracker does not take the motion to be continuous.
PAUSE_S = 10.0


def stretch_numbers(readings: Sequence[AnyReading], times_s: Array) -> Index:
    """Return, for each reading in the file's order, how often its target's clock has restarted before it."""
    numbers = np.zeros(len(readings), dtype=np.intp)
    if (np.diff(times_s) >= 0).all():
        return numbers
    series = _numbered(map(attrgetter("target", "node", "kind", "reference"), readings))
    order = np.argsort(series, kind="stable")
    falls = order[1:][(np.diff(times_s[order]) < 0) & (np.diff(series[order]) == 0)]
    if len(falls):
        targets = _numbered(map(attrgetter("target"), readings))
        values = np.fromiter(map(attrgetter("value"), readings), float)
        by_target = np.split(np.argsort(targets, kind="stable"), np.cumsum(np.bincount(targets))[:-1])
        for rows in (by_target[target] for target in np.unique(targets[falls]).tolist()):
            numbers[rows] = _of_target(times_s[rows], series[rows], values[rows])
    return numbers


def split_path(path: Array) -> list[Array]:
    """Split a target's rows of time, x, y and z where the clock restarts, and sort each stretch by time."""
    numbers = _of_target(path[:, 0], np.zeros(len(path), dtype=np.intp), path[:, 1] + np.pi * path[:, 2])
    return [np.array(sorted(path[numbers == number].tolist())) for number in np.unique(numbers)]


def in_sequence(stretches: Sequence[list[AnyReading]]) -> list[AnyReading]:
    """Join the stretches on one clock that neither restarts nor jumps.

    If there is only one stretch and its times need no shift, that same list is returned.
    """
    readings = list[AnyReading]()
    end_s = -np.inf
    for stretch in stretches:
        times_s = np.fromiter(map(attrgetter("time_s"), stretch), float)
        stamps_s = np.unique(times_s)
        shifts_s = np.zeros(len(stretch))
        for at in np.flatnonzero(np.diff(stamps_s) > JUMP_S).tolist():
            if 0 < at < len(stamps_s) - 2:  # the times after a jump are the true ones
                shifts_s[times_s <= stamps_s[at]] += stamps_s[at + 1] - stamps_s[at] - PAUSE_S
        shifts_s += max(0.0, end_s + PAUSE_S - (times_s + shifts_s).min())
        if len(stretches) == 1 and not shifts_s.any():
            return stretch
        times_s += shifts_s
        readings += [one._replace(time_s=time_s) for one, time_s in zip(stretch, times_s.tolist(), strict=True)]
        end_s = times_s.max()
    return readings


def _numbered(keys: Iterable[object]) -> Index:
    numbers: dict[object, int] = {}
    return np.fromiter((numbers.setdefault(key, len(numbers)) for key in keys), np.intp)


class _Run:
    """Consecutive rows in which the time does not go backward. A series is one node's readings of one kind."""

    def __init__(self, rows: slice, times_s: Array, series: Index, values: Array) -> None:
        order = np.argsort(times_s[rows], kind="stable")
        self.rows = rows
        self.times_s = times_s[rows][order]
        self._series = series[rows][order]
        self._values = values[rows][order]
        self.heard = set(self._series.tolist())

    def clashes_with(self, earlier: _Run) -> bool:
        """Return whether most of the series that both runs have give different values for the same times."""
        verdicts = []
        for number in sorted(self.heard & earlier.heard):
            (times_s, values), (old_s, old) = self._of(number), earlier._of(number)
            if len(old) < CLASH_ROUNDS:
                continue
            after = np.searchsorted(old_s, times_s).clip(1, len(old) - 1)
            gaps_s = np.minimum(np.abs(old_s[after] - times_s), np.abs(old_s[after - 1] - times_s))
            is_near = gaps_s <= np.median(np.diff(old_s))
            if is_near.sum() < CLASH_ROUNDS:
                continue
            miss = np.median(np.abs(values - np.interp(times_s, old_s, old))[is_near])
            # Neither of these is a clash: repeated rows, which differ by nothing, and rows that fill the gaps of the
            # earlier run, which lie on the same curve.
            fills_gaps = gaps_s[is_near].all() and is_smooth(old) and miss < 2 * _roughness(old_s, old)
            verdicts.append(miss > 0 and not fills_gaps)
            if len(verdicts) == COMPARED:
                break
        return 2 * sum(verdicts) > len(verdicts)

    def _of(self, number: int) -> tuple[Array, Array]:
        """Return the times and values of one series. Of values that share a time, the smallest is kept."""
        times_s = self.times_s[self._series == number]
        values = self._values[self._series == number]
        order = np.lexsort((values, times_s))
        stamps_s, firsts = np.unique(times_s[order], return_index=True)
        return stamps_s, values[order][firsts]


def _roughness(times_s: Array, values: Array) -> float:
    """Return the median distance of a value from the line between its two neighbours."""
    return float(np.median(np.abs(values[1::2] - np.interp(times_s[1::2], times_s[::2], values[::2]))))


def _of_target(times_s: Array, series: Index, values: Array) -> Index:
    """Return the stretch number of each of one target's rows."""
    numbers = np.zeros(len(times_s), dtype=np.intp)
    runs = _long_runs(times_s, series, values)
    firsts_s, lasts_s = (np.array([run.times_s[end] for run in runs]) for end in (0, -1))
    stretches = np.full(len(runs), -1)
    heard = set[int]()
    stretch = 0
    for at, run in enumerate(runs):
        if heard.isdisjoint(run.heard):  # the log is grouped by node, and the next node begins here
            stretch = 0
        heard |= run.heard
        overlaps = (firsts_s < lasts_s[at]) & (lasts_s > firsts_s[at])
        while True:
            earlier = (runs[other] for other in np.flatnonzero(overlaps & (stretches == stretch)).tolist())
            rivals = itertools.islice((other for other in earlier if not run.heard.isdisjoint(other.heard)), COMPARED)
            if not any(map(run.clashes_with, rivals)):
                break
            stretch += 1
        if stretch != numbers[run.rows.start]:
            # Short runs may lie between this long run and the previous one. Cut at the largest backward step.
            end = runs[at - 1].rows.stop
            numbers[end + np.diff(times_s[end - 1 : run.rows.start + 1]).argmin() :] = stretch
        stretches[at] = stretch
    return numbers


def _long_runs(times_s: Array, series: Index, values: Array) -> list[_Run]:
    """Return the long runs, or an empty list if they hold too few of the rows for the file's order to matter."""
    stamps_s = np.unique(times_s[series == np.bincount(series).argmax()])
    if len(stamps_s) < RUN_ROUNDS:
        return []
    # The period is measured over several rounds, since the rounds of two stretches may lie close together.
    round_s = np.median(stamps_s[CLASH_ROUNDS:] - stamps_s[:-CLASH_ROUNDS]) / CLASH_ROUNDS
    bounds = np.array([0, *(np.flatnonzero(np.diff(times_s) < -JITTER_ROUNDS * round_s) + 1), len(times_s)])
    spans = (slice(bounds[at], bounds[at + 1]) for at in np.flatnonzero(np.diff(bounds) >= RUN_ROUNDS).tolist())
    long = [rows for rows in spans if len(np.unique(times_s[rows])) >= RUN_ROUNDS]
    is_ordered = 2 * sum(rows.stop - rows.start for rows in long) > len(times_s)
    if not is_ordered:
        return []
    return [_Run(rows, times_s, series, values) for rows in long]
