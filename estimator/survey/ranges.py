"""Ranges as arrays. An *event* is one target at one moment."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array, Index, Mask, Reading

# An event with fewer ranges than this leans on its neighbours in time.
FULL_EVENT = 4
# In a node's usual intervals between ranges: a longer gap is not bridged.
LONGEST_BRIDGE = 2.5
LONGEST_RANGE_M = 1e6


class Ranges(NamedTuple):
    # For each range, in order of event:
    events: Index
    nodes: Index
    values_m: Array
    rises_m: Array  # the node's height above the target
    # For each event, in order of target and then of time:
    targets: Index
    times_s: Array

    @classmethod
    def of(
        cls,
        readings: Sequence[Reading],
        rows: Mapping[str, int],
        heights_m: Array,
        target_height_m: Callable[[str], float],
    ) -> Ranges:
        numbers = {target: number for number, target in enumerate(sorted({reading.target for reading in readings}))}
        table = np.array([(numbers[r.target], r.time_s, rows[r.node], r.value) for r in readings]).reshape(-1, 4)
        table = table[np.isfinite(table[:, 1]) & (np.abs(table[:, 3]) < LONGEST_RANGE_M)]
        rises_m = (
            heights_m[table[:, 2].astype(int)] - np.array([*map(target_height_m, numbers)])[table[:, 0].astype(int)]
        )
        return cls._from_table(np.column_stack([table, rises_m]))

    @classmethod
    def _from_table(cls, table: Array) -> Ranges:
        """Rows are target, time, node, value and rise. An exact repeat counts once."""
        table = table[np.lexsort(table.T[::-1])]
        table = table[np.diff(table, axis=0, prepend=np.nan).any(axis=1)]
        opens = np.diff(table[:, :2], axis=0, prepend=np.nan).any(axis=1)
        nodes, targets = table[:, 2].astype(np.intp), table[opens, 0].astype(np.intp)
        return cls(np.cumsum(opens) - 1, nodes, table[:, 3], table[:, 4], targets, table[opens, 1])

    def where(self, kept: Mask) -> Ranges:
        """Some of the ranges. Events keep their numbers."""
        events, nodes, values_m, rises_m, targets, times_s = self
        return Ranges(events[kept], nodes[kept], values_m[kept], rises_m[kept], targets, times_s)

    def sizes(self) -> Index:
        return np.bincount(self.events, minlength=len(self.times_s))

    def are_thin(self) -> bool:
        """Whether they come more or less one at a time."""
        return bool(np.mean(self.sizes()[self.events] < FULL_EVENT - 1) > 0.5)

    def aligned(self) -> Ranges:
        """Each node's ranges interpolated to shared moments, as if they had come together, for a first guess."""
        tables = [np.empty((0, 5))]
        for target in np.unique(self.targets):
            own = self.where(self.targets[self.events] == target)
            series = [own.where(own.nodes == node) for node in np.unique(own.nodes)]
            gaps_s = np.concatenate([np.diff(self.times_s[one.events]) for one in series])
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
                columns = (target, at_s, one.nodes[0], np.interp(at_s, times_s, one.values_m), one.rises_m[0])
                tables.append(np.column_stack(np.broadcast_arrays(*columns)))
        return self._from_table(np.vstack(tables))

    def flat_m(self) -> Array:
        """The ranges' horizontal parts."""
        return np.asarray(np.sqrt(np.maximum(np.maximum(self.values_m, 0) ** 2 - self.rises_m**2, 0)))
