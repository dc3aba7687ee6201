"""Tracks the targets that fall to it, and publishes their fixes."""

from __future__ import annotations

import hashlib
import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix, Placed, ReadingMessage, Receipt, Remembered, Request
from dopplernet.broker.roster import Roster
from dopplernet.estimator import records
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.survey.distributed.survey_map import SurveyMap
from dopplernet.estimator.tracking.node_checks import name_some
from dopplernet.estimator.tracking.people.names import PEOPLE
from dopplernet.estimator.tracking.presence import Presence
from dopplernet.estimator.tracking.tracker import Tracker
from dopplernet.formats.records import measured, resting_place, start_at
from dopplernet.nodes.support.external_rounds import ExternalRounds
from dopplernet.nodes.support.people import NewPeopleTracker, People
from dopplernet.nodes.support.recall import RecentFixes, ask_store
from dopplernet.nodes.support.rounds import RoundCollector
from dopplernet.nodes.support.silent_receivers import SilentReceivers

# A target whose track ends may have moved on for this long unseen.
UNSEEN_S = 1.0
# A peer that has missed two reports may be dead. If it is not, the tag just drops the second fix of each round.
TAKEOVER_S = 2.2
# A fault that has passed is shown for this long.
WARNING_S = 60.0
# Until a survey's map has held for this long, what disagrees is more likely the map than the readings.
SETTLING_S = 20.0
UNWATCHED_SIGMA_M = 1.0
MAX_LATE_ROUNDS = 10
MAP_PERIOD_S = 1.0
SMALL_CHANGE_M = 1.0
MIN_NODES = 3


def owner_of(target: str, estimators: Iterable[str]) -> str:
    """Rendezvous hashing: when an estimator comes or goes, only its own targets move."""
    return max(estimators, key=lambda name: hashlib.blake2b(f"{name}/{target}".encode()).digest())


class Estimator(Actor):
    role = "estimator"

    def __init__(
        self,
        runtime: Runtime,
        new_tracker: Callable[[Mapping[str, Sequence[float]]], Tracker],
        *,
        nodes_m: Mapping[str, Sequence[float]],
        range_offsets_m: Mapping[str, float],
        peers: Sequence[str],
        deadline_s: float,
        radar_target: str | None,
        kinds: Collection[str] = tuple(MODELS),
        max_external: int = 0,
        max_backlog: float = math.inf,
        has_store: bool = False,
        new_people_tracker: NewPeopleTracker | None = None,
    ) -> None:
        """`nodes_m` has NaN for the x and y of nodes that are yet to survey themselves. The offsets that they
        find count for the nodes that `range_offsets_m` leaves out.

        Of the targets of an inlet or a log, it keeps the `max_external` that were heard last, each with up to
        `max_backlog` rounds waiting.
        """
        super().__init__(runtime)
        self._new_tracker = new_tracker
        self._tracker: Tracker | None = None
        self._nodes = set(nodes_m)
        self._survey_map = SurveyMap(nodes_m)
        self._range_offsets_m = dict(range_offsets_m)
        self._is_surveyed = any(math.isnan(place[0]) for place in nodes_m.values())
        self._frame = ""
        self._settles_s = -math.inf
        self._nodes_m: Mapping[str, Sequence[float]] = {}
        self._peers = Roster(runtime, peers)
        # Each kind has its own windows. Where they overlap, the tracker puts the rounds in order.
        self._rounds = {kind: RoundCollector(runtime, deadline_s, self._queue) for kind in kinds}
        self._external_rounds = ExternalRounds(
            runtime, self._fuse, deadline_s=deadline_s, node_count=len(nodes_m), max_backlog=max_backlog
        )
        self._max_external = max_external
        self._external: OrderedDict[str, None] = OrderedDict()
        self._closed: list[Sequence[ReadingMessage]] = []
        self._silent_receivers = SilentReceivers()
        self._radar_target = radar_target
        self._presence = Presence()
        self._people = new_people_tracker and People(runtime, new_people_tracker, self._publish)
        self._late_rounds: Counter[str] = Counter()  # in a row
        self._requests: dict[str, Request] = {}
        self._newest: dict[str, records.AnyEstimate] = {}
        self._recent_fixes = RecentFixes(runtime) if has_store else None
        self._remembered: dict[str, Remembered] = {}  # of targets that have no node to ask for them
        if has_store:
            runtime.subscribe(Remembered, self._hear_remembered)
        runtime.subscribe(Request, self._hear_request)
        runtime.subscribe(ReadingMessage, self._hear_reading)
        runtime.subscribe(Placed, self._survey_map.hear)

    def start(self) -> None:
        if self._recent_fixes is not None and (self._max_external or self._people):
            ask_store(self.runtime, everything=True)
        self.runtime.every(MAP_PERIOD_S, self._take_up_map)

    def warnings(self) -> Sequence[str]:
        settled_s = self.runtime.now_s() - self._settles_s
        found = self._tracker.warnings(min(WARNING_S, settled_s)) if self._tracker and settled_s > 0 else []
        if late := [target for target, count in self._late_rounds.items() if count >= MAX_LATE_ROUNDS]:
            found.append(
                f"the readings of {name_some(late)} are stamped before those already tracked, and are dropped; "
                "look for a clock that was set back, or for two tags with one id"
            )
        found += self._people.warnings(WARNING_S) if self._people else []
        return [*found, *self._silent_receivers.warnings(), *self._external_rounds.warnings()]

    def _take_up_map(self) -> None:
        """Tracks follow small changes in the survey. After a large one they start again."""
        frame = self._survey_map.best()[0]
        nodes_m = self._survey_map.nodes_m()
        if len(nodes_m) < MIN_NODES:
            return
        same = frame == self._frame and nodes_m.keys() == self._nodes_m.keys()
        if self._tracker and same and all(math.dist(nodes_m[n], self._nodes_m[n]) < SMALL_CHANGE_M for n in nodes_m):
            self._tracker.move_nodes(nodes_m)
        else:
            self._tracker = self._new_tracker(nodes_m)
            self._settles_s = self.runtime.now_s() + SETTLING_S if self._is_surveyed else -math.inf
        self._tracker.set_range_offsets(self._survey_map.range_offsets_m() | self._range_offsets_m)
        self._frame = frame
        self._nodes_m = nodes_m

    def _hear_request(self, request: Request) -> None:
        if not request.tracks_itself and (request.tag in self._requests or len(self._requests) < MAX_TAGS):
            self._requests[request.tag] = request

    def _hear_remembered(self, remembered: Remembered) -> None:
        if self._max_external and len(self._remembered) < 2 * MAX_TAGS:
            self._remembered[remembered.target] = remembered

    def _hear_reading(self, reading: ReadingMessage) -> None:
        if reading.node not in self._nodes:
            self.runtime.counts["unknown_node"] += 1
        elif reading.kind not in self._rounds:
            self.runtime.counts["malformed"] += 1
        elif reading.external:
            self._hear_external(reading)
        # A tag's request says where it last was, which is worth the wait of a round.
        elif not reading.calibrating and (reading.target in self._requests or reading.target == self._radar_target):
            self._rounds[reading.kind].add(reading)

    def _hear_external(self, reading: ReadingMessage) -> None:
        if self._people is not None and reading.target == PEOPLE:
            self._external_rounds.add(reading)
            return
        if not self._max_external:
            self.runtime.counts["implausible"] += 1
            return
        self._external[reading.target] = None
        self._external.move_to_end(reading.target)
        if len(self._external) > self._max_external:
            gone, _ = self._external.popitem(last=False)
            self._newest.pop(gone, None)
            del self._late_rounds[gone]
            if self._tracker is not None:
                self._tracker.forget(gone)
        self._external_rounds.add(reading)

    def _queue(self, readings: Sequence[ReadingMessage]) -> None:
        """The rounds of one window close together, and are much quicker to fuse together."""
        if not self._closed:
            self.runtime.call_soon(self._fuse_closed)
        self._closed.append(readings)

    def _fuse_closed(self) -> None:
        closed = self._closed
        self._closed = []
        self._fuse(closed)

    def _fuse(self, closed: Sequence[Sequence[ReadingMessage]]) -> None:
        estimators = [self.id, *self._peers.up(TAKEOVER_S)]
        closed = [readings for readings in closed if owner_of(readings[0].target, estimators) == self.id]
        if self._people is not None:
            for readings in (one for one in closed if one[0].target == PEOPLE):
                self._people.follow(readings)
            closed = [readings for readings in closed if readings[0].target != PEOPLE]
        if (tracker := self._tracker) is None:
            return
        due: list[tuple[records.Round, Sequence[ReadingMessage] | None]] = []
        for readings in closed:
            first = readings[0]
            rounds = [records.Round(first.time_s, first.target, measured(readings))]
            if tracker.is_too_late(rounds[0]):
                self.runtime.counts["late_readings"] += len(readings)
                self._late_rounds[first.target] += 1
                continue
            del self._late_rounds[first.target]
            if first.kind == "radial_mps" and not first.external:
                rounds = self._sighted(tracker, rounds[0], first.window_s)
            if rounds:
                self._take_up_place(tracker, rounds[0])
                due += [*((round_, None) for round_ in rounds[:-1]), (rounds[-1], readings)]
        estimates = tracker.update_all([round_ for round_, _ in due])
        fused = [(estimate, source) for estimate, (_, source) in zip(estimates, due, strict=True) if source]
        for estimate, readings in fused:
            self._publish(estimate, readings[0].window_s, estimate.status)
        for estimate, readings in fused:
            if estimate.status != "searching" and not readings[0].external:
                self._silent_receivers.observe(readings, self._nodes_m, (estimate.x_m, estimate.y_m))

    def _sighted(self, tracker: Tracker, round_: records.Round, window_s: float) -> list[records.Round]:
        """Start and end the track of a target that carries nothing. A tag's track is not the radars' to end."""
        was_present = self._presence.present
        rounds = self._presence.observe(round_)
        last = self._newest.get(round_.target)
        if was_present and not self._presence.present and last and round_.target not in self._requests:
            xx, xy, yy = last.covariance_m2
            drift_m2 = (math.hypot(last.vx_mps, last.vy_mps) * UNSEEN_S) ** 2 / 2
            covariance_m2 = (xx + drift_m2, xy, yy + drift_m2)
            final = last._replace(
                time_s=round_.time_s, vx_mps=0.0, vy_mps=0.0, covariance_m2=covariance_m2, readings_used=0
            )
            self._publish(final, window_s, "ended")
            tracker.restart(round_.target)
        return rounds

    def _take_up_place(self, tracker: Tracker, round_: records.Round) -> None:
        """A tag knows better than our track if it has slept since, or had a fix from another estimator."""
        target = round_.target
        remembered = self._remembered.pop(round_.target, None)
        if target in self._requests:
            place = self._requests[target].last_known
            if place is not None and self._fixed_s(target) < place.time_s <= round_.time_s:
                tracker.place(target, start_at(place))
        elif remembered and target not in self._newest and (place := resting_place(remembered, round_.time_s)):
            # Nothing tells that this target has stayed, so its first readings are tried, and must all agree.
            start = start_at(replace(place, sigma_m=max(place.sigma_m, UNWATCHED_SIGMA_M)))
            tracker.place(target, start)
            agrees = tracker.update(round_).readings_used == len(round_.readings)
            tracker.forget(target)
            if agrees:
                tracker.place(target, start)

    def _fixed_s(self, target: str) -> float:
        return self._newest[target].time_s if target in self._newest else -math.inf

    def _publish(self, estimate: records.AnyEstimate, window_s: float, status: str) -> None:
        if estimate.time_s <= self._fixed_s(estimate.target):
            return  # a late round, which shows in the next fix
        self._newest[estimate.target] = estimate
        fields: dict[str, Any] = estimate._asdict() | {"sigma_m": estimate.sigma_m, "status": status}
        fix = Fix(**fields, window_s=window_s, age_s=self.runtime.now_s() - estimate.time_s)
        self.runtime.publish(fix)
        if self._recent_fixes is not None:
            self._recent_fixes.add(fix)
        if fix.target not in self._requests:  # it carries nothing that could receive its fix
            self.runtime.publish(Receipt(fix.target, fix, fix.age_s - window_s / 2))
