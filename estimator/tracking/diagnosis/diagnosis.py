"""Gathers what all the checks find."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import distance
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Index
from dopplernet.estimator.tracking.batch import DOUBTED, Batch, Fixes
from dopplernet.estimator.tracking.diagnosis.handovers import Handovers
from dopplernet.estimator.tracking.diagnosis.recent import Recent, RecentReadings
from dopplernet.estimator.tracking.diagnosis.sensors import SensorChecks, Spell
from dopplernet.estimator.tracking.diagnosis.setup import Snapshots, mistakes
from dopplernet.estimator.tracking.diagnosis.shared_id import has_two_strands
from dopplernet.estimator.tracking.layout import Layout
from dopplernet.estimator.tracking.node_checks import NodeChecks, name_some

MIN_DOUBTED_ROUNDS = 5
TRACKS_EXAMINED = 3
MAX_SPELLS = 1000
# A second look takes tens of milliseconds, so it waits for a quarter more readings, or for this many.
LOOK_AGAIN_READINGS = 2000
# Rates have to be this often of an echo, for fixes to be metres off.
REFLECTIVE = 0.12
# Until then, a node that disagrees may only be the first to show a room's echoes.
ECHOES_LEARNT_S = 20.0
# Nodes are rarely mounted higher than this, unless the site is wider still.
HIGHEST_MOUNT_M = 15.0


class TrackLabel(NamedTuple):
    target: str
    height_m: float


class Diagnosis:
    def __init__(self, names: Sequence[str], layout: Layout, models: Sequence[Model], dimensions: int) -> None:
        self._names = names
        self._layout = layout
        self._models = models
        self._dimensions = dimensions
        self._nodes = NodeChecks(names, layout, models, dimensions)
        self._sensors = SensorChecks(names, layout.nodes_m)
        self._recent = Recent()
        self.handovers = Handovers(models.index(RANGE_RATE), layout.nodes_m)
        self._doubts: dict[int, Spell] = {}
        self._echo_fraction = 0.0
        self._first_s = math.inf
        self._newest_s = -math.inf
        self._readings = self._looked_at = 0
        self._was_found = False
        self._look: tuple[RecentReadings, list[str]] | None = None

    def observe(self, tracks: Index, batch: Batch, fixes: Fixes) -> None:
        self._nodes.observe(batch, fixes)
        if not len(batch.values):
            return
        self._readings = self._readings + len(batch.values)
        self._newest_s = float(batch.times_s[-1])
        self._first_s = min(self._first_s, float(batch.times_s[0]))
        self._sensors.observe(batch, fixes)
        self._recent.add(tracks, batch, fixes)
        self._echo_fraction += (fixes.echo_fractions.mean() - self._echo_fraction) * -math.expm1(-len(tracks) / 100)
        if (doubted := fixes.alarms == DOUBTED).any():
            for track in np.unique(tracks[doubted]).tolist():
                times_s = batch.times_s[doubted & (tracks == track)]
                self._doubts.setdefault(track, Spell(times_s[0], times_s[0])).extend(times_s)
            while len(self._doubts) > MAX_SPELLS:
                del self._doubts[next(iter(self._doubts))]

    def warnings(self, tracks: Mapping[int, TrackLabel], within_s: float) -> list[str]:
        """Of faults that have passed, only those `within_s` of the newest reading."""
        if self._layout.is_point():
            return ["the nodes are all in one spot, as if in degrees; give metres, or latitude and longitude"]
        if not self._readings:
            return self._nodes.warnings()
        recent, causes = self._look_again(tracks, is_final=math.isinf(within_s))
        since_s = self._newest_s - within_s
        shared = [tracks[track].target for track in self.handovers.since(since_s) if track in tracks]
        if shared and not causes:
            causes = [
                f"the radars' speeds of {name_some(shared)} cannot be explained by one, so there may be several "
                "targets; to follow them all, set tracking.people, or leave the log's target empty"
                + ". Or else the site is too reflective for Doppler shifts alone"
                * bool(self._echo_fraction > REFLECTIVE)
            ]
        is_reflective = self._echo_fraction > REFLECTIVE and not causes
        # Echoes upset many nodes at once, and a mistake in the set-up all.
        blamable = 0.0 if causes or is_reflective else 0.5 if self._echo_fraction < REFLECTIVE / 4 else 0.3
        blamable *= self._newest_s - self._first_s > ECHOES_LEARNT_S or math.isinf(within_s)
        found = [*causes, *self._sensors.warnings(recent, since_s), *self._nodes.warnings(blamable)]
        if is_reflective and all(self._models[kind].is_rate for kind in np.unique(recent.kinds)):
            found.append(
                "the site is too reflective for Doppler shifts alone, so fixes are metres off; "
                "add a range every 2 s or so, as from UWB radios, or more anchors near the targets"
            )
        doubts = {
            tracks[track].target: spell
            for track, spell in self._doubts.items()
            if track in tracks and spell.count >= MIN_DOUBTED_ROUNDS and spell.last_s >= since_s
        }
        if doubts and not found:
            found.append(
                f"the readings of {name_some(doubts)} did not agree with the layout and with any motion, first at "
                f"{min(spell.first_s for spell in doubts.values()):.0f} s, so those fixes are 'searching'; look for "
                "garbage or interference then, or else for a wrong unit, carrier, height, id or node position"
            )
        return found

    def _look_again(self, tracks: Mapping[int, TrackLabel], *, is_final: bool) -> tuple[RecentReadings, list[str]]:
        """While readings still come, a cause must be found twice running. A survey's first map may be far off."""
        due = 1 if is_final else min(self._looked_at // 4 + 1, LOOK_AGAIN_READINGS)
        if self._look is None or self._readings - self._looked_at >= due:
            self._was_found = bool(self._look and self._look[1])
            recent = self._recent.readings()
            self._looked_at = self._readings
            self._look = recent, self._causes(recent, tracks)
        return self._look if is_final or self._was_found else (self._look[0], [])

    def _causes(self, recent: RecentReadings, tracks: Mapping[int, TrackLabel]) -> list[str]:
        """Of the tracks that are most in doubt, or else have the most readings."""
        recent = recent.where(np.isfinite(recent.values))
        numbers, counts = (own.tolist() for own in np.unique(recent.tracks, return_counts=True))
        doubts = [self._doubts[number].count if number in self._doubts else 0 for number in numbers]
        ranked = [number for *_, number in sorted(zip(doubts, counts, numbers, strict=True)) if number in tracks]
        weights = np.array([1 if model.is_rate else 10 for model in self._models])  # lengths tell far more
        for number in reversed(ranked[-TRACKS_EXAMINED:]):
            own = recent.where(recent.tracks == number)
            kind = int(np.bincount(own.kinds, weights[own.kinds]).argmax())
            if found := self._causes_of(own.where(own.kinds == kind), self._models[kind], tracks[number]):
                return found
        return []

    def _causes_of(self, own: RecentReadings, model: Model, track: TrackLabel) -> list[str]:
        target, height_m = track
        if has_two_strands(own, model):
            return [
                f"the readings of {target} keep jumping between two targets; "
                "look for two tags with one id, or for a clock that restarted"
            ]
        nodes_m = self._layout.nodes_m - [0, 0, height_m]
        found = None
        if model.predict is distance:
            lengths = own._replace(values=own.values * model.unit(self._layout.wave))
            seen = Snapshots.of(lengths, self._names, nodes_m, shares_offset=model.shares_offset, axes=self._dimensions)
            found = mistakes(seen, target, height_m)
        if found is None and (gap_m := np.abs(nodes_m[:, 2]).min()) > max(self._layout.radius_m, HIGHEST_MOUNT_M):
            return [
                f"all nodes are {gap_m:.0f} m or more above or below {target}; "
                f"check that their z and its height of {height_m:g} m have one zero"
            ]
        return [" Or else ".join(f"{words}." for words in found).removesuffix(".")] if found else []
