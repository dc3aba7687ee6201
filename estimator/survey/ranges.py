"""Ranges as arrays. An *event* is one target at one moment.

Arrival times and differences are ranges too, once each event is given a clock: an unknown length that they all share.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS, AnyReading, Array, Index, Mask
from dopplernet.estimator.tracking.batch import batch_of

KINDS = {kind: model for kind, model in MODELS.items() if model.predict is RANGE.predict}
# An event with fewer ranges than this cannot be located well without its neighbours in time.
FULL_EVENT = 4
# A node's ranges are not interpolated across a gap of more than this many usual intervals.
LONGEST_BRIDGE = 2.5
LONGEST_RANGE_M = 1e6
_TARGET, _TIME, _NODE, _VALUE, _RISE, _CLOCKED = range(6)


class Ranges(NamedTuple):
    # For each range, in order of event:
    events: Index
    nodes: Index
    values_m: Array
    rises_m: Array  # the node's height above the target
    clocked: Mask  # whether it includes its event's clock
    # For each event, in order of target and then of time:
    targets: Index
    times_s: Array

    @classmethod
    def of(
        cls,
        readings: Sequence[AnyReading],
        rows: Mapping[str, int],
        heights_m: Array,
        target_height_m: Callable[[str], float],
        numbers: dict[str, int] | None = None,
        wave_speed_mps: float = SPEED_OF_LIGHT_MPS,
    ) -> Ranges:
        """Convert readings to arrays, leaving out other kinds and unknown nodes. New targets join `numbers`."""
        numbers = {} if numbers is None else numbers
        for target in sorted(set(map(attrgetter("target"), readings))):
            numbers.setdefault(target, len(numbers))
        is_plain = set(map(attrgetter("kind"), readings)) <= {RANGE.kind}
        table = _plain(readings if is_plain else [one for one in readings if one.kind == RANGE.kind], rows, numbers)
        if not is_plain:
            table = np.hstack([table, _clocked(readings, rows, numbers, Wave.of(wave_speed_mps, 1.0))])
        table = table[:, (table[_NODE] >= 0) & np.isfinite(table[_TIME]) & (np.abs(table[_VALUE]) < LONGEST_RANGE_M)]
        targets_m = np.array([*map(target_height_m, numbers)])
        table[_RISE] = heights_m[table[_NODE].astype(int)] - targets_m[table[_TARGET].astype(int)]
        return cls._from_table(table)

    @classmethod
    def empty(cls) -> Ranges:
        return cls._from_table(np.empty((6, 0)))

    @classmethod
    def _from_table(cls, table: Array) -> Ranges:
        """Build from a table with one column for each range. An exact repeat counts once."""
        table = table.take(_in_order(table), axis=1)
        steps = np.diff(table[:_RISE], prepend=np.nan) != 0
        is_new = steps.any(axis=0)
        opens, (targets, times_s, nodes, values_m, rises_m, clocked) = (
            steps[:_NODE].any(axis=0)[is_new],
            table[:, is_new],
        )
        of_events = targets[opens].astype(np.intp), times_s[opens]
        return cls(
            np.cumsum(opens) - 1, nodes.astype(np.intp), values_m.copy(), rises_m.copy(), clocked > 0, *of_events
        )

    def joined(self, other: Ranges) -> Ranges:
        """Return both sets of ranges as one. Events are renumbered, and those with no ranges are dropped."""
        return self._from_table(np.hstack([self._table(), other._table()]))

    def _table(self) -> Array:
        return np.array([self.targets[self.events], self.times_s[self.events], *self[1:5]], dtype=float)

    def where(self, kept: Mask | Index) -> Ranges:
        """Return the selected ranges. Events keep their numbers."""
        events, nodes, values_m, rises_m, clocked, targets, times_s = self
        return Ranges(events[kept], nodes[kept], values_m[kept], rises_m[kept], clocked[kept], targets, times_s)

    def of_events(self, wanted: Mask) -> Ranges:
        """Return the ranges of the wanted events, as `where` would, but without scanning all the others."""
        events = np.flatnonzero(wanted)
        return self.where(spans(np.searchsorted(self.events, events), np.searchsorted(self.events, events, "right")))

    def sizes(self) -> Index:
        """Return the number of ranges in each event."""
        return np.bincount(self.events, minlength=len(self.times_s))

    def useful_sizes(self) -> Index:
        """Return the number of ranges in each event, less one if the event has an unknown clock to solve for."""
        return self.sizes() - (np.bincount(self.events[self.clocked], minlength=len(self.times_s)) > 0)

    def are_thin(self) -> bool:
        """Return whether the ranges come more or less one at a time, and not together in events."""
        return bool(2 * np.count_nonzero(self.sizes()[self.events] < FULL_EVENT - 1) > len(self.events))

    def aligned(self) -> Ranges:
        """Return each node's ranges interpolated to shared moments, as if measured at once, for a first guess."""
        tables = [np.empty((6, 0))]
        for target in np.unique(self.targets):
            own = self.where((self.targets[self.events] == target) & ~self.clocked)
            series = [own.where(own.nodes == node) for node in np.unique(own.nodes)]
            gaps_s = np.concatenate([[], *(np.diff(self.times_s[one.events]) for one in series)])
            if not (gaps_s > 0).any():
                continue
            step_s = float(np.median(gaps_s[gaps_s > 0]))
            moments_s = np.unique(np.round(self.times_s[own.events] / step_s)) * step_s
            for one in series:
                times_s = self.times_s[one.events]
                after = np.searchsorted(times_s, moments_s).clip(0, len(times_s) - 1)
                before_s = np.abs(moments_s - times_s[np.maximum(after - 1, 0)])
                after_s = np.abs(times_s[after] - moments_s)
                bridged = (
                    (before_s + after_s < LONGEST_BRIDGE * step_s)
                    & (times_s[0] < moments_s)
                    & (moments_s < times_s[-1])
                )
                at_s = moments_s[bridged | (np.minimum(before_s, after_s) < step_s / 4)]
                rows = (target, at_s, one.nodes[0], np.interp(at_s, times_s, one.values_m), one.rises_m[0], 0)
                tables.append(np.array(np.broadcast_arrays(*rows)))
        return self._from_table(np.hstack(tables))

    def flat_m(self) -> Array:
        """Return the horizontal part of each range."""
        return np.asarray(np.sqrt(np.maximum(np.maximum(self.values_m, 0) ** 2 - self.rises_m**2, 0)))


def spans(firsts: Index, ends: Index) -> Index:
    """Return the concatenation of `range(first, end)` for each pair."""
    lengths = ends - firsts
    return np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)


def _in_order(table: Array) -> Index:
    """Return the order that sorts a table by target, time, node and value.

    Logs are nearly in order of time already, which makes a stable sort quick.
    """
    order = np.argsort(table[_TARGET] + 1j * table[_TIME], kind="stable")
    events = np.cumsum((np.diff(table[:_NODE].take(order, axis=1), prepend=np.nan) != 0).any(axis=0))
    cells = events * (table[_NODE].max(initial=0) + 1) + table[_NODE, order]
    return order[np.argsort(cells + 1j * table[_VALUE, order], kind="stable")]


def _plain(readings: Sequence[AnyReading], rows: Mapping[str, int], numbers: Mapping[str, int]) -> Array:
    table = np.zeros((6, len(readings)))
    table[_TIME], table[_VALUE] = (np.fromiter(map(attrgetter(name), readings), float) for name in ("time_s", "value"))
    for row, name, known in ((_TARGET, "target", numbers), (_NODE, "node", rows)):
        table[row] = np.fromiter(map(known.get, map(attrgetter(name), readings), itertools.repeat(-1)), np.intp)
    return table


def _clocked(readings: Sequence[AnyReading], rows: Mapping[str, int], numbers: Mapping[str, int], wave: Wave) -> Array:
    """Return the table of arrival times and differences, read as the tracker reads them.

    Of each event, only the largest set of readings that share a clock is kept, shifted so that its least value is zero.
    """
    models = [model for model in KINDS.values() if model.shares_offset]
    kinds = {model.kind for model in models}
    names, batch = batch_of([one for one in readings if one.kind in kinds and np.isfinite(one.time_s)], rows, models)
    rounds = np.repeat(np.arange(len(batch.slots)), np.diff(batch.bounds))
    _, sets, sizes = np.unique([rounds, batch.groups], axis=1, return_inverse=True, return_counts=True)
    merits, best, least = (
        sizes[sets.ravel()] * len(sizes) + sets.ravel(),
        np.zeros(len(batch.slots)),
        np.full(len(sizes), np.inf),
    )
    np.maximum.at(best, rounds, merits)
    np.minimum.at(least, sets.ravel(), batch.values)
    values_m = (batch.values - least[sets.ravel()]) * np.array([model.unit(wave) for model in models])[batch.kinds]
    targets = np.array([numbers[name] for name in names])[batch.slots[rounds]]
    table = np.array(np.broadcast_arrays(targets, batch.times_s[rounds], batch.nodes, values_m, 0, 1), dtype=float)
    return table[:, merits == best[rounds]]
