"""Names the nodes that stick, send a stand-in for no reading, or go quiet."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.batch import SENTINEL, STUCK, Batch, Fixes
from dopplernet.estimator.tracking.diagnosis.recent import RecentReadings
from dopplernet.estimator.tracking.node_checks import name_some

# A true reading may happen to have a sentinel's value, but not this often.
MIN_SENTINELS = 10
MIN_SENTINEL_FRACTION = 0.02
# A node is quiet after this many of its usual gaps, if nodes that are further off were heard meanwhile.
QUIET_GAPS = 40
QUIET_S = 15.0


@dataclass
class Spell:
    first_s: float
    last_s: float
    count: int = 0

    def extend(self, times_s: Array) -> None:
        self.last_s = float(times_s[-1])
        self.count = self.count + len(times_s)


class SensorChecks:
    def __init__(self, names: Sequence[str], nodes_m: Array) -> None:
        self._names = names
        self._nodes_m = nodes_m
        self._stuck: dict[int, Spell] = {}
        self._stuck_values: dict[int, float] = {}
        self._sentinel = math.nan
        self._sentinels = Spell(math.inf, -math.inf)
        self._since_sentinel = 0
        self._first_s, self._last_s = np.full((2, len(names)), math.nan)
        self._counts = np.zeros(len(names))

    def observe(self, batch: Batch, fixes: Fixes) -> None:
        times_s = np.repeat(batch.times_s, np.diff(batch.bounds))
        np.fmin.at(self._first_s, batch.nodes, times_s)
        self._last_s[batch.nodes] = times_s
        self._counts += np.bincount(batch.nodes, minlength=len(self._counts))
        self._since_sentinel += len(times_s)
        if not fixes.flaws.any():
            return
        for node in np.unique(batch.nodes[is_stuck := fixes.flaws == STUCK]).tolist():
            is_own = is_stuck & (batch.nodes == node)
            own_s = times_s[is_own]
            self._stuck_values[node] = batch.values[is_own][-1]
            self._stuck.setdefault(node, Spell(own_s[0], own_s[0])).extend(own_s)
        if len(rows := np.flatnonzero(fixes.flaws == SENTINEL)):
            values, counts = np.unique(batch.values[rows], return_counts=True)
            if (value := float(values[counts.argmax()])) != self._sentinel:
                self._sentinel = value
                self._sentinels = Spell(0, 0)
                self._since_sentinel = len(times_s) - rows[0]
            self._sentinels.extend(times_s[rows[batch.values[rows] == value]])

    def warnings(self, recent: RecentReadings, since_s: float) -> Iterator[str]:
        nodes = [node for node, value in self._stuck_values.items() if value != self._sentinel]
        if stuck := {self._names[node]: self._stuck[node] for node in nodes if self._stuck[node].last_s >= since_s}:
            suspect = "whatever passes the readings on" if len(stuck) > 2 else "its power and firmware"
            yield (
                f"{name_some(stuck)} got stuck at {min(spell.first_s for spell in stuck.values()):.0f} s, "
                f"and the repeats of one value were left out; check {suspect}"
            )
        enough = max(MIN_SENTINELS, MIN_SENTINEL_FRACTION * self._since_sentinel)
        if self._sentinels.count >= enough and self._sentinels.last_s >= since_s:
            yield f"the value {self._sentinel:g} seems to mean no reading, and was left out; leave such values empty"
        for node in self._quiet_nodes(recent):
            yield (
                f"{self._names[node]} has been silent since {self._last_s[node]:.0f} s, though nodes further off "
                "still give readings; check its power, its antenna and its link"
            )

    def _quiet_nodes(self, recent: RecentReadings) -> Iterator[int]:
        gaps_s = (self._last_s - self._first_s) / np.maximum(self._counts - 1, 1)
        is_quiet = recent.times_s[-1] - self._last_s > np.maximum(QUIET_GAPS * gaps_s, QUIET_S)
        for node in np.flatnonzero(is_quiet & (self._counts >= QUIET_GAPS))[:100].tolist():
            since = recent.where(recent.times_s > self._last_s[node])
            own_m, others_m = (np.hypot(*(since.fixes_m - self._nodes_m[n, :2]).T) for n in (node, since.nodes))
            further = since.nodes[own_m < others_m]
            if len(further) >= 2 * QUIET_GAPS and len(set(further.tolist())) > 1:
                yield node
