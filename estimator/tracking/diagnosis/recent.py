"""The last readings of all targets, for a second look."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.tracking.batch import SEARCHING, Batch, Fixes

READINGS_KEPT = 20_000
BATCHES_KEPT = 1_000


class RecentReadings(NamedTuple):
    """Each array has a row for each reading."""

    tracks: Index
    times_s: Array
    nodes: Index
    kinds: Index
    values: Array  # NaN for one that was no measurement
    fixes_m: Array  # NaN if the target was not found

    def where(self, chosen: Mask | Index) -> RecentReadings:
        tracks, times_s, nodes, kinds, values, fixes_m = self
        return RecentReadings(
            tracks[chosen], times_s[chosen], nodes[chosen], kinds[chosen], values[chosen], fixes_m[chosen]
        )


class Recent:
    def __init__(self) -> None:
        self._parts: deque[tuple[Index, Batch, Fixes]] = deque()
        self._count = 0

    def add(self, tracks: Index, batch: Batch, fixes: Fixes) -> None:
        """`tracks` numbers each round's track."""
        self._parts.append((tracks, batch, fixes._replace(covariances=np.empty(0))))
        self._count += len(batch.values)
        while len(self._parts) > BATCHES_KEPT or self._count - len(self._parts[0][1].values) >= READINGS_KEPT:
            self._count -= len(self._parts.popleft()[1].values)

    def readings(self) -> RecentReadings:
        """In order of time. One that was fused again, after a late round, is there once."""
        tracks, batches, fixes = zip(*self._parts, strict=True)

        def joined(parts: tuple[Batch, ...] | tuple[Fixes, ...], name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])

        sizes = np.concatenate([np.diff(batch.bounds) for batch in batches])
        rounds = np.repeat(np.arange(len(sizes)), sizes)[-READINGS_KEPT:]
        last = slice(-READINGS_KEPT, None)
        nodes, kinds = (joined(batches, name)[last].astype(np.intp) for name in ("nodes", "kinds"))
        times_s, values = joined(batches, "times_s")[rounds], joined(batches, "values")[last]
        keys = np.column_stack([times_s, own := np.concatenate(tracks)[rounds], nodes, kinds, values])
        places_m = joined(fixes, "states")[rounds, POSITION]
        places_m[joined(fixes, "statuses")[rounds] == SEARCHING] = values[joined(fixes, "flaws")[last] > 0] = np.nan
        return RecentReadings(own, times_s, nodes, kinds, values, places_m).where(np.unique(keys, True, axis=0)[1])
