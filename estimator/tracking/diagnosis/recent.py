"""The last readings of all targets, for a second look."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.tracking.batch import SEARCHING, Batch, Fixes

# These limit the memory.
READINGS_KEPT = 20_000
BATCHES_KEPT = 1_000


class RecentReadings(NamedTuple):
    """Each array has a row for each reading."""

    tracks: Index
    times_s: Array
    nodes: Index
    kinds: Index
    values: Array
    misses: Array  # NaN if it was left out as stuck
    rate_errors: Array
    fixes_m: Array  # NaN while the target was being searched for

    def where(self, chosen: Mask | Index) -> RecentReadings:
        return RecentReadings._make(column[chosen] for column in self)


class Recent:
    def __init__(self) -> None:
        self._parts: deque[RecentReadings] = deque(maxlen=BATCHES_KEPT)
        self._count = 0

    def add(self, tracks: Index, batch: Batch, fixes: Fixes) -> None:
        rows = np.repeat(np.arange(len(tracks)), np.diff(batch.bounds))[-READINGS_KEPT:]
        fixes_m = np.where(fixes.statuses[rows, None] == SEARCHING, np.nan, fixes.states[rows, POSITION])
        of_readings = (
            column[-READINGS_KEPT:].copy() for column in (batch.nodes, batch.kinds, batch.values, fixes.misses)
        )
        if len(self._parts) == BATCHES_KEPT:
            self._count -= len(self._parts[0].tracks)
        self._parts.append(
            RecentReadings._make([tracks[rows], batch.times_s[rows], *of_readings, fixes.rate_errors[rows], fixes_m])
        )
        self._count += len(rows)
        while self._count - len(self._parts[0].tracks) >= READINGS_KEPT:
            self._count -= len(self._parts.popleft().tracks)

    def readings(self) -> RecentReadings:
        """Returns them in order of time. Of a round that was fused again, only the last time counts."""
        whole = RecentReadings._make(np.concatenate(column)[::-1] for column in zip(*self._parts, strict=True))
        keys = np.column_stack([whole.times_s, whole.tracks, whole.kinds, whole.nodes])
        return whole.where(np.unique(keys, axis=0, return_index=True)[1])
