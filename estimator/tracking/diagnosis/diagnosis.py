"""Gathers what all the checks find."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import distance
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Index
from dopplernet.estimator.tracking.batch import Batch, Fixes
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.mistakes import Snapshots, find_mistake, has_two_targets
from dopplernet.estimator.tracking.diagnosis.nodes import NodeChecks, stand_in_value
from dopplernet.estimator.tracking.diagnosis.recent import Recent, RecentReadings
from dopplernet.estimator.tracking.diagnosis.thresholds import FEW, HIGHEST_MOUNT_M, REFLECTIVE_SIGMAS
from dopplernet.estimator.tracking.layout import Layout

# These limit the time and the memory that it takes. A look at the readings costs tens of milliseconds.
TRACKS_EXAMINED = 3
TRACKS_KEPT = 1000
READINGS_BETWEEN_LOOKS = 2000


class TrackLabel(NamedTuple):
    target: str
    height_m: float


@dataclass
class _Alarms:
    """The rounds in which the integrity stage raised the alarm for one track, or rejected most readings."""

    first_s: float
    last_s: float
    count: int = 0


class Diagnosis:
    """Watches the readings and fixes go by, and names likely causes when asked."""

    def __init__(self, names: Sequence[str], layout: Layout, models: Sequence[Model], dimensions: int) -> None:
        self._names = names
        self._layout = layout
        self._models = models
        self._dimensions = dimensions
        self._nodes = NodeChecks(names, layout, models, dimensions)
        self._recent = Recent()
        self._alarms: dict[int, _Alarms] = {}
        self._newest_s = -math.inf
        self._count = 0
        self._count_at_look = 0
        self._look: tuple[RecentReadings, Finding | None] | None = None
        self._had_cause = False

    def observe(self, tracks: Index, batch: Batch, fixes: Fixes) -> None:
        if not len(batch.values):
            return
        self._count += len(batch.values)
        self._newest_s = float(batch.times_s[-1])
        self._nodes.observe(batch, fixes)
        self._recent.add(tracks, batch, fixes)
        is_misfit = fixes.alarms | ((fixes.readings_used == 0) & (np.diff(batch.bounds) > self._dimensions))
        for track, time_s in zip(tracks[is_misfit].tolist(), batch.times_s[is_misfit].tolist(), strict=True):
            alarms = self._alarms.setdefault(track, _Alarms(time_s, time_s))
            alarms.last_s = time_s
            alarms.count += 1
        while len(self._alarms) > TRACKS_KEPT:
            del self._alarms[next(iter(self._alarms))]

    def findings(self, tracks: Mapping[int, TrackLabel], within_s: float) -> list[Finding]:
        """A fault that has passed is named only if it was `within_s` of the newest reading."""
        if self._layout.is_point():
            return [Finding(Cause.NODES_IN_ONE_SPOT)]
        if not self._count:
            return list(self._nodes.of_layout())
        since_s = self._newest_s - within_s
        recent, cause = self._look_again(tracks, is_final=math.isinf(within_s))
        if cause is None and self._is_reflective(recent):
            cause = self._for_radars(Finding(Cause.REFLECTIVE), recent, tracks)
        found = [*self._nodes.of_sensors(recent, since_s), *self._nodes.of_layout()]
        # A cause that upsets all nodes is no reason to blame some of them.
        if cause is not None:
            return [cause, *found]
        blamed = [] if found else self._nodes.of_disagreement(recent.where(recent.times_s >= since_s))
        if len(blamed) > 1:
            blamed[0] = self._for_radars(blamed[0], recent, tracks)
        found += blamed
        alarmed = {
            tracks[track].target: alarms.first_s
            for track, alarms in self._alarms.items()
            if track in tracks and alarms.count >= FEW and alarms.last_s >= since_s
        }
        if alarmed and not found:
            return [self._for_radars(Finding(Cause.MISFIT, tuple(alarmed), (min(alarmed.values()),)), recent, tracks)]
        return found

    def _for_radars(self, finding: Finding, recent: RecentReadings, tracks: Mapping[int, TrackLabel]) -> Finding:
        """Radars that give one speed each may watch different targets, which is the likelier cause of any misfit."""
        if any(self._models[kind] is not RANGE_RATE for kind in np.unique(recent.kinds)):
            return finding
        targets = tuple(tracks[track].target for track in np.unique(recent.tracks).tolist() if track in tracks)
        return Finding(Cause.SEVERAL_BEFORE_RADARS, targets, alternatives=(finding,))

    def _is_reflective(self, recent: RecentReadings) -> bool:
        has_only_rates = all(self._models[kind].is_rate for kind in np.unique(recent.kinds))
        return has_only_rates and bool(np.median(recent.rate_errors) > REFLECTIVE_SIGMAS)

    def _look_again(self, tracks: Mapping[int, TrackLabel], *, is_final: bool) -> tuple[RecentReadings, Finding | None]:
        """While readings still come, a cause must be found twice running, since a survey's first map may be far off."""
        due = 1 if is_final else min(self._count_at_look // 2 + 1, READINGS_BETWEEN_LOOKS)
        if self._look is None or self._count - self._count_at_look >= due:
            self._had_cause = bool(self._look and self._look[1])
            recent = self._recent.readings()
            self._count_at_look = self._count
            self._look = recent, self._find_cause(recent, tracks)
        return self._look if is_final or self._had_cause else (self._look[0], None)

    def _find_cause(self, recent: RecentReadings, tracks: Mapping[int, TrackLabel]) -> Finding | None:
        """Examines the tracks with most alarms, or else with most readings."""
        numbers, counts = (column.tolist() for column in np.unique(recent.tracks, return_counts=True))
        alarms = [self._alarms[number].count if number in self._alarms else 0 for number in numbers]
        ranked = [number for *_, number in sorted(zip(alarms, counts, numbers, strict=True)) if number in tracks]
        for number in reversed(ranked[-TRACKS_EXAMINED:]):
            own = recent.where(recent.tracks == number)
            if (is_real := own.values != stand_in_value(own)).any():
                own = own.where(is_real)
            kinds, kind_counts = np.unique(own.kinds, return_counts=True)
            # Lengths tell far more than the other kinds.
            _, _, kind = max(
                zip([self._models[one].predict is distance for one in kinds], kind_counts, kinds, strict=True)
            )
            if cause := self._cause_of(own.where(own.kinds == kind), self._models[kind], number, tracks[number]):
                return cause
        return None

    def _cause_of(self, own: RecentReadings, model: Model, number: int, track: TrackLabel) -> Finding | None:
        target, height_m = track
        if number in self._alarms and has_two_targets(own, model.shares_offset):
            return Finding(Cause.TWO_TARGETS, (target,))
        nodes_m = self._layout.nodes_m - [0, 0, height_m]
        if model.predict is distance:
            lengths = own._replace(values=own.values * model.unit(self._layout.wave))
            seen = Snapshots.of(lengths, self._names, nodes_m, shares_offset=model.shares_offset, axes=self._dimensions)
            if mistake := find_mistake(seen, target, height_m):
                return mistake
        gap_m = float(np.abs(nodes_m[:, 2]).min())
        if gap_m > max(self._layout.radius_m, HIGHEST_MOUNT_M):
            return Finding(Cause.FAR_BELOW, (target,), (height_m, gap_m))
        return None
