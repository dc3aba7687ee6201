"""Finds what is wrong with the layout, or with single nodes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.tracking.batch import Batch, Fixes
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.recent import RecentReadings
from dopplernet.estimator.tracking.diagnosis.thresholds import DISAGREEING_FRACTION, ENOUGH, FEW, GATE
from dopplernet.estimator.tracking.layout import Layout, on_one_line


def height_findings(layout: Layout, heights_m: Iterable[float]) -> list[Finding]:
    """Returns a finding for the lowest of these first guesses from which the layout cannot tell height, if any."""
    for height_m in sorted(heights_m):
        if not layout.tells_height(height_m):
            return [Finding(Cause.LEVEL_WITH_NODES, values=(height_m,))]
        if layout.is_level() and math.isinf(layout.mirror_m(height_m)):
            return [Finding(Cause.NO_SIDE_GIVEN, values=(height_m,))]
    return []


class NodeChecks:
    """Keeps a few totals for each node, so that a fault early in a long log is still named at its end."""

    def __init__(self, names: Sequence[str], layout: Layout, models: Sequence[Model], dimensions: int) -> None:
        self._names = np.array(names, dtype=object)
        self._layout = layout
        self._models = models
        # A third axis is one more unknown, or two where the velocity is needed as well. Level nodes give its side.
        self._needed = np.array([model.nodes_needed + (dimensions - 2) * (1 + model.is_rate) for model in models])
        self._needed -= dimensions == 3 and layout.is_level()
        self._counts = np.zeros((len(models), len(names)), dtype=int)
        self._largest = np.zeros(len(models))
        self._first_s, self._last_s = np.full((2, len(names)), math.nan)
        self._stuck_first_s, self._stuck_last_s, self._stuck_values = np.full((3, len(names)), math.nan)

    def observe(self, batch: Batch, fixes: Fixes) -> None:
        times_s = np.repeat(batch.times_s, np.diff(batch.bounds))
        np.add.at(self._counts, (batch.kinds, batch.nodes), 1)
        np.maximum.at(self._largest, batch.kinds, np.abs(batch.values) * (batch.groups > 0))
        np.fmin.at(self._first_s, batch.nodes, times_s)
        self._last_s[batch.nodes] = times_s
        if (is_stuck := fixes.repeats >= FEW).any():
            np.fmin.at(self._stuck_first_s, batch.nodes[is_stuck], times_s[is_stuck])
            self._stuck_last_s[batch.nodes[is_stuck]] = times_s[is_stuck]
            self._stuck_values[batch.nodes[is_stuck]] = batch.values[is_stuck]

    def of_layout(self) -> Iterator[Finding]:
        is_heard = self._counts.any(axis=0)
        has_enough = self._counts.max() >= ENOUGH
        chosen = is_heard if has_enough else slice(None)
        if on_one_line(self._layout.nodes_m[chosen]):
            yield Finding(Cause.NODES_IN_LINE, tuple(self._names[chosen]))
        node_counts = np.count_nonzero(self._counts, axis=1)
        if has_enough and (node_counts / self._needed).sum() < 1:
            kind = node_counts.argmax()
            yield Finding(
                Cause.TOO_FEW_NODES, tuple(self._names[is_heard]), (self._needed[kind],), self._models[kind].kind
            )
        for model, step in zip(self._models, np.spacing(self._largest), strict=True):
            if GATE**2 * step * abs(model.unit(self._layout.wave)) > model.noise.sigma:
                yield Finding(Cause.TOO_LARGE, kind=model.kind)

    def of_sensors(self, recent: RecentReadings, since_s: float) -> Iterator[Finding]:
        """Finds nodes that are stuck or silent, and a value that stands for no reading."""
        stand_in = stand_in_value(recent.where(recent.times_s >= since_s))
        if not math.isnan(stand_in):
            yield Finding(Cause.STAND_IN_VALUE, values=(stand_in,))
        if (is_stuck := (self._stuck_last_s >= since_s) & (self._stuck_values != stand_in)).any():
            yield Finding(Cause.STUCK, tuple(self._names[is_stuck]), (self._stuck_first_s[is_stuck].min(),))
        counts = self._counts.sum(axis=0)
        periods_s = (self._last_s - self._first_s) / np.maximum(counts - 1, 1)
        is_quiet = (counts >= ENOUGH) & (recent.times_s[-1] - self._last_s > np.maximum(ENOUGH * periods_s, FEW))
        for node in np.flatnonzero(is_quiet)[:ENOUGH]:
            since = recent.where(recent.times_s > self._last_s[node])
            own_m, others_m = (np.hypot(*(since.fixes_m - self._layout.nodes_m[n, :2]).T) for n in (node, since.nodes))
            further = since.nodes[own_m < others_m]
            if len(further) >= 2 * ENOUGH and len(np.unique(further)) > 1:
                yield Finding(Cause.SILENT, (self._names[node],), (self._last_s[node],))

    def of_disagreement(self, recent: RecentReadings) -> list[Finding]:
        """Names the nodes that keep disagreeing, unless they are so many that the cause must lie elsewhere."""
        judged = recent.where(~np.isnan(recent.misses))
        counts = np.bincount(judged.nodes, minlength=len(self._names))
        misses = np.bincount(judged.nodes, np.abs(judged.misses) > GATE, len(self._names))
        blamed = self._names[(counts >= ENOUGH) & (misses > DISAGREEING_FRACTION * counts)]
        if 2 * len(blamed) >= np.count_nonzero(counts):
            return []
        return [Finding(Cause.DISAGREES, (name,)) for name in blamed]


def stand_in_value(recent: RecentReadings) -> float:
    """Returns a value that several nodes send, that recurs and that never fits. NaN if there is none."""
    unfit = recent.where(~(np.abs(recent.misses) <= GATE))
    values, counts = np.unique(unfit.values, return_counts=True)
    if counts.max(initial=0) < ENOUGH:
        return math.nan
    value = float(values[counts.argmax()])
    never_fits = 2 * counts.max() > np.count_nonzero(recent.values == value)
    return value if never_fits and len(np.unique(unfit.nodes[unfit.values == value])) > 1 else math.nan
