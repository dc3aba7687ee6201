"""A tracking session: readings go in, and fixes and findings come out. It does no I/O and reads no clock.

`track`, the estimator actor and the experiments all use it. A `Tracker` only filters the rounds of named targets. The
session adds what goes around that: people who carry nothing, starts, a map that changes, and tracks that end.
"""

from __future__ import annotations

import bisect
import math
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import (
    DEFAULT_CARRIER_HZ,
    NOBODY,
    SPEED_OF_LIGHT_MPS,
    AnyEstimate,
    AnyReading,
    Round,
    Start,
)
from dopplernet.estimator.tracking.auto.tuning import Tuning
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.wording import in_words
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER
from dopplernet.estimator.tracking.known_places import KnownPlaces
from dopplernet.estimator.tracking.people.following import PeopleFollower, PeopleSettings
from dopplernet.estimator.tracking.people.names import PEOPLE
from dopplernet.estimator.tracking.presence import Presence, final_fix
from dopplernet.estimator.tracking.silent_receivers import SilentReceivers
from dopplernet.estimator.tracking.single import NewFilter
from dopplernet.estimator.tracking.tracker import Tracker

# How far a target may have gone while its log's clock restarted. Only the filters that cannot search need this.
RESTART_SIGMA_M = 5.0
# Tracks carry on if no node moves further than this in a new map.
SMALL_CHANGE_M = 1.0
# A survey's map with fewer nodes is not yet worth tracking in.
MIN_NODES = 3
# Until a survey's map has held for this long, a misfit is more likely the map's fault than the readings'.
SETTLING_S = 20.0
# So many late rounds in a row earn a warning.
MAX_LATE_ROUNDS = 10

_TIME = attrgetter("time_s")


@dataclass(frozen=True)
class SessionSettings:
    """Most of these are a `Tracker`'s arguments. A node that is yet to survey itself has NaN for its x and y."""

    nodes_m: Mapping[str, Sequence[float]]
    filter: str | NewFilter | Tuning = DEFAULT_FILTER
    carrier_hz: float = DEFAULT_CARRIER_HZ
    wave_speed_mps: float = SPEED_OF_LIGHT_MPS
    height_m: float = 0.0
    target_heights_m: Mapping[str, float] = field(default_factory=dict)
    dimensions: int = 2
    models: Sequence[Model] = ()
    range_offsets_m: Mapping[str, float] = field(default_factory=dict)
    people: PeopleSettings | None = None
    # Of the targets of an inlet or a played log, it keeps this many: those that were heard last.
    max_external_targets: int = 0

    def new_tracker(self, nodes_m: Mapping[str, Sequence[float]]) -> Tracker:
        return Tracker(
            nodes_m,
            filter_name=self.filter,
            carrier_hz=self.carrier_hz,
            wave_speed_mps=self.wave_speed_mps,
            height_m=self.height_m,
            target_heights_m=self.target_heights_m,
            dimensions=self.dimensions,
            models=self.models,
            range_offsets_m=self.range_offsets_m,
        )


class LiveRound(NamedTuple):
    """A round as a running site closes it."""

    round: Round
    kind: str  # of its first reading
    window_s: float
    # The nodes that measured, whether or not they heard the target. None if the readings came from outside.
    listeners: Sequence[str] | None


class LiveFix(NamedTuple):
    estimate: AnyEstimate
    window_s: float


class Session:
    """Give it a log with `track` and `end_stretch`, or a running site's rounds with `set_map` and `update`."""

    def __init__(self, settings: SessionSettings) -> None:
        self.settings = settings
        self.places = KnownPlaces()
        self.people = PeopleFollower(settings.people) if settings.people else None
        self.scan_times_s: list[float] = []  # of the people in a log
        self._tracker: Tracker | None = None
        self._frame = ""
        self._nodes_m: Mapping[str, Sequence[float]] = {}
        self._settles_s = -math.inf
        # Tracks restart only when more readings come, so that the warnings at a log's end still cover them.
        self._is_after_restart = False
        self._newest: dict[str, AnyEstimate] = {}
        self._external: OrderedDict[str, None] = OrderedDict()
        self._late_rounds: Counter[str] = Counter()  # in a row
        self._presence = Presence()
        self._silent_receivers = SilentReceivers()

    def follow_people(self, settings: PeopleSettings) -> None:
        """For a log that turns out, part of the way through, to have speeds with no target."""
        self.people = PeopleFollower(settings)

    def add_start(self, target: str, start: Start) -> None:
        self.places.starts[target].append(start)

    def track(self, readings: Sequence[AnyReading], *, smooth: bool = False) -> list[AnyEstimate]:
        """Returns the fixes of the next part of a log, in order of time. A part must hold whole rounds."""
        if self.people is None:
            return self._track_named(readings, smooth)
        tag_fixes = self._track_named([reading for reading in readings if reading.target != NOBODY], smooth)
        unnamed = [reading for reading in readings if reading.target == NOBODY]
        fixes = list(tag_fixes)
        heard = 0
        for scan in self.people.scans.add(unnamed):
            until = bisect.bisect_right(tag_fixes, scan.time_s, key=_TIME)
            for fix in tag_fixes[heard:until]:
                self.people.hear(fix)
            heard = until
            self.scan_times_s.append(scan.time_s)
            fixes += self.people.follow([scan])
        for fix in tag_fixes[heard:]:
            self.people.hear(fix)
        return sorted(fixes, key=_TIME)

    def end_stretch(self) -> list[AnyEstimate]:
        """Call this where a log ends or its clock restarts. Returns the fixes that were still waiting."""
        fixes: list[AnyEstimate] = []
        if self.people is not None:
            scans = self.people.scans.close()
            self.scan_times_s += [scan.time_s for scan in scans]
            fixes += self.people.follow(scans)
            self.people.restart()
        self._is_after_restart = True
        return fixes

    def _track_named(self, readings: Sequence[AnyReading], smooth: bool) -> list[AnyEstimate]:
        if not readings:
            return []
        tracker = self._tracker or self._replace_tracker(self.settings.nodes_m)
        if self._is_after_restart:
            self._restart_tracks(tracker)
        for target in sorted(self.places.starts.keys() & {reading.target for reading in readings}):
            self.places.apply_starts(tracker, target)
        fixes = tracker.smooth(readings) if smooth else tracker.track(readings, may_rewind=False)
        self._newest.update({fix.target: fix for fix in fixes})
        return fixes

    def _restart_tracks(self, tracker: Tracker) -> None:
        for target, fix in self._newest.items():
            tracker.restart(target)
            if self.settings.filter != DEFAULT_FILTER:
                tracker.place(target, Start(fix.x_m, fix.y_m, RESTART_SIGMA_M))
        self._newest.clear()
        self._is_after_restart = False

    def set_map(
        self, frame: str, nodes_m: Mapping[str, Sequence[float]], surveyed_offsets_m: Mapping[str, float], now_s: float
    ) -> None:
        """Takes the survey's newest map. Tracks carry on after a small change, and start again after a large one."""
        if len(nodes_m) < min(MIN_NODES, len(self.settings.nodes_m)) or not nodes_m:
            return
        is_small_change = (
            frame == self._frame
            and nodes_m.keys() == self._nodes_m.keys()
            and all(math.dist(nodes_m[node], self._nodes_m[node]) < SMALL_CHANGE_M for node in nodes_m)
        )
        tracker = self._tracker
        if tracker is not None and is_small_change:
            tracker.move_nodes(nodes_m)
        else:
            tracker = self._replace_tracker(nodes_m)
            if any(math.isnan(place[0]) for place in self.settings.nodes_m.values()):
                self._settles_s = now_s + SETTLING_S
        tracker.set_range_offsets({**surveyed_offsets_m, **self.settings.range_offsets_m})
        self._frame = frame
        self._nodes_m = nodes_m

    def _replace_tracker(self, nodes_m: Mapping[str, Sequence[float]]) -> Tracker:
        self.places.begin_again()
        self._tracker = self.settings.new_tracker(nodes_m)
        return self._tracker

    def admit_external(self, target: str) -> bool:
        """Says whether a target from outside can be tracked. To make room, it forgets the one unheard for longest."""
        if self.people is not None and target == PEOPLE:
            return True
        if not self.settings.max_external_targets:
            return False
        self._external[target] = None
        self._external.move_to_end(target)
        if len(self._external) > self.settings.max_external_targets:
            gone, _ = self._external.popitem(last=False)
            self._newest.pop(gone, None)
            del self._late_rounds[gone]
            if self._tracker is not None:
                self._tracker.forget(gone)
        return True

    def is_too_late(self, round_: Round) -> bool:
        """True if `update` would drop the round, because its target has been tracked too far beyond it."""
        return self._tracker is not None and self._tracker.is_too_late(round_)

    def update(self, rounds: Sequence[LiveRound]) -> list[LiveFix]:
        """Fuses these rounds, and returns the new fixes. A late round gets none of its own, but shows in the next."""
        fixes: list[LiveFix] = []
        if self.people is not None:
            for live in rounds:
                if live.round.target == PEOPLE:
                    scans = self.people.scans.add(live.round.readings) if live.listeners is None else [live.round]
                    fixes += [LiveFix(fix, live.window_s) for fix in self.people.follow(scans, live.listeners)]
            rounds = [live for live in rounds if live.round.target != PEOPLE]
        if self._tracker is not None:
            fixes += self._update_named(self._tracker, rounds)
        return [fix for fix in fixes if self._take_if_newest(fix.estimate)]

    def close_scan(self, window_s: float) -> list[LiveFix]:
        """Follows people in the open scan. Radars from outside are not in step, so only a timer can close it."""
        fixes = self.people.follow(self.people.scans.close()) if self.people else []
        return [LiveFix(fix, window_s) for fix in fixes if self._take_if_newest(fix)]

    def _update_named(self, tracker: Tracker, rounds: Sequence[LiveRound]) -> list[LiveFix]:
        fixes: list[LiveFix] = []
        due: list[Round] = []
        sources: dict[int, LiveRound] = {}  # by place in `due`
        for live in rounds:
            target = live.round.target
            if tracker.is_too_late(live.round):
                self._late_rounds[target] += 1
                continue
            del self._late_rounds[target]
            last = self._newest.get(target)
            own = [live.round]
            if live.kind == RANGE_RATE.kind and live.listeners is not None:
                was_present = self._presence.present
                own = self._presence.observe(live.round)
                # A tag's track is not the radars' to end.
                if was_present and not self._presence.present and last and target not in self.places.of_tags:
                    fixes.append(LiveFix(final_fix(last, live.round.time_s), live.window_s))
                    tracker.restart(target)
            if own:
                self.places.apply(tracker, own[0], last.time_s if last else None)
                due += own
                sources[len(due) - 1] = live
        estimates = tracker.update_all(due)
        for at, live in sources.items():
            fix = estimates[at]
            fixes.append(LiveFix(fix, live.window_s))
            if fix.status != "searching" and live.listeners is not None:
                heard = {reading.node for reading in live.round.readings}
                self._silent_receivers.observe(live.kind, live.listeners, heard, self._nodes_m, (fix.x_m, fix.y_m))
        return fixes

    def _take_if_newest(self, fix: AnyEstimate) -> bool:
        if fix.target in self._newest and fix.time_s <= self._newest[fix.target].time_s:
            return False
        self._newest[fix.target] = fix
        return True

    def findings(self, within_s: float = math.inf, now_s: float = math.inf) -> list[Finding]:
        """Returns what seems to be wrong. A fault that has passed is still named for `within_s`."""
        found = []
        settled_s = now_s - self._settles_s
        if self._tracker is not None and settled_s > 0:
            found += self._tracker.findings(min(within_s, settled_s))
        if late := [target for target, count in self._late_rounds.items() if count >= MAX_LATE_ROUNDS]:
            found.append(Finding(Cause.LATE, tuple(late)))
        return found + [Finding(Cause.DEAF, (node,)) for node in self._silent_receivers.nodes()]

    def warnings(self, within_s: float = math.inf, now_s: float = math.inf) -> list[str]:
        """Says the findings in words, with their remedies, and adds the warnings of the people tracker."""
        found = [in_words(finding) for finding in self.findings(within_s, now_s)]
        return found + (self.people.tracker.warnings(within_s) if self.people else [])
