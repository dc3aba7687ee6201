"""The estimator: gathers readings into rounds for its tracking session, and publishes the fixes."""

from __future__ import annotations

import asyncio
import hashlib
import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix, Placed, ReadingMessage, Receipt, Remembered, Request
from dopplernet.broker.roster import Roster
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.records import Estimate, Round
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.survey.distributed.survey_map import SurveyMap
from dopplernet.estimator.tracking.people.names import PEOPLE
from dopplernet.estimator.tracking.people.scans import MAX_SPAN_S
from dopplernet.estimator.tracking.session import LiveFix, LiveRound, Session
from dopplernet.formats.records import measured, resting_place, start_at
from dopplernet.nodes.support.external_rounds import ExternalRounds
from dopplernet.nodes.support.recall import RecentFixes, ask_store
from dopplernet.nodes.support.rounds import RoundCollector

# A peer that has missed two reports is taken for dead. If it is alive, the tag just drops the second fix of each round.
TAKEOVER_S = 2.2
# A fault that has passed is shown for this long.
WARNING_S = 60.0
MAP_PERIOD_S = 1.0
# A scan of external speeds stays open for this much real time beyond its span, in case some are delayed.
SCAN_PATIENCE_S = 1.0


def owner_of(target: str, estimators: Iterable[str]) -> str:
    """Return the estimator that tracks a target.

    This is rendezvous hashing, so when an estimator comes or goes, only its targets change hands.
    """
    return max(estimators, key=lambda name: hashlib.blake2b(f"{name}/{target}".encode()).digest())


class Estimator(Actor):
    role = "estimator"

    def __init__(
        self,
        runtime: Runtime,
        session: Session,
        *,
        peers: Sequence[str],
        deadline_s: float,
        radar_target: str | None,
        max_backlog: float = math.inf,
        has_store: bool = False,
    ) -> None:
        """Each target of an inlet or a played log may have up to `max_backlog` rounds waiting."""
        super().__init__(runtime)
        settings = session.settings
        self._session = session
        self._survey_map = SurveyMap(settings.nodes_m)
        self._peers = Roster(runtime, peers)
        self._radar_target = radar_target
        self._models = models_with(settings.models)
        # Each kind has its own windows. Where they overlap, the tracker puts the rounds in order.
        self._rounds = {kind: RoundCollector(runtime, deadline_s, self._queue) for kind in self._models}
        self._external_rounds = ExternalRounds(
            runtime, self._fuse, deadline_s=deadline_s, node_count=len(settings.nodes_m), max_backlog=max_backlog
        )
        self._closed: list[Sequence[ReadingMessage]] = []
        self._scan_timer: asyncio.TimerHandle | None = None
        self._recent_fixes = RecentFixes(runtime) if has_store else None
        if session.people is not None:
            # A tag's fix may come from another estimator, and a robot's comes from the robot.
            runtime.subscribe(Fix, self._hear_fix)
        if has_store:
            runtime.subscribe(Remembered, self._hear_remembered)
        runtime.subscribe(Request, self._hear_request)
        runtime.subscribe(ReadingMessage, self._hear_reading)
        runtime.subscribe(Placed, self._survey_map.hear)

    def start(self) -> None:
        # Tags ask the store themselves. External targets and people have no node that could.
        if self._recent_fixes is not None and (self._session.settings.max_external_targets or self._session.people):
            ask_store(self.runtime, everything=True)
        self.runtime.every(MAP_PERIOD_S, self._pass_on_map)

    def warnings(self) -> Sequence[str]:
        return [*self._session.warnings(WARNING_S, self.runtime.now_s()), *self._external_rounds.warnings()]

    def _pass_on_map(self) -> None:
        frame, _ = self._survey_map.best()
        self._session.set_map(
            frame, self._survey_map.nodes_m(), self._survey_map.range_offsets_m(), self.runtime.now_s()
        )

    def _hear_fix(self, fix: Fix) -> None:
        assert self._session.people is not None
        self._session.people.hear(_estimate_of(fix))

    def _hear_request(self, request: Request) -> None:
        tags = self._session.places.of_tags
        if not request.tracks_itself and (request.tag in tags or len(tags) < MAX_TAGS):
            tags[request.tag] = start_at(request.last_known) if request.last_known else None

    def _hear_remembered(self, remembered: Remembered) -> None:
        if self._session.people is not None:
            self._session.people.remember(_estimate_of(remembered.fix))
        stored = self._session.places.stored
        if self._session.settings.max_external_targets and len(stored) < 2 * MAX_TAGS:
            place = resting_place(remembered, self.runtime.now_s())
            stored[remembered.target] = start_at(place) if place else None

    def _hear_reading(self, reading: ReadingMessage) -> None:
        nodes_m = self._session.settings.nodes_m
        if reading.node not in nodes_m or (reading.reference or reading.node) not in nodes_m:
            self.runtime.counts["unknown_node"] += 1
        elif reading.kind not in self._models or self._lacks_reference(reading):
            self.runtime.counts["malformed"] += 1
        elif not reading.external:
            # A tag's readings are ignored until its request has come, since that says where it last was.
            is_expected = reading.target in self._session.places.of_tags or reading.target == self._radar_target
            if is_expected and not reading.calibrating:
                self._rounds[reading.kind].add(reading)
        elif self._session.admit_external(reading.target):
            self._external_rounds.add(reading)
        else:
            self.runtime.counts["implausible"] += 1

    def _lacks_reference(self, reading: ReadingMessage) -> bool:
        model = self._models[reading.kind]
        needs_one = model.has_reference and reading.value is not None
        return needs_one and not model.takes_reference(reading.node, reading.reference or "")

    def _queue(self, readings: Sequence[ReadingMessage]) -> None:
        """Queue a closed round. The rounds of one window close together, and are much quicker to fuse as a batch."""
        if not self._closed:
            self.runtime.call_soon(self._fuse_closed)
        self._closed.append(readings)

    def _fuse_closed(self) -> None:
        closed, self._closed = self._closed, []
        self._fuse(closed)

    def _fuse(self, closed: Sequence[Sequence[ReadingMessage]]) -> None:
        estimators = [self.id, *self._peers.up(TAKEOVER_S)]
        rounds = []
        for readings in closed:
            first = readings[0]
            if owner_of(first.target, estimators) != self.id:
                continue
            round_ = Round(first.time_s, first.target, measured(readings))
            listeners = None if first.external else [reading.node for reading in readings]
            rounds.append(LiveRound(round_, first.kind, first.window_s, listeners))
            if self._session.is_too_late(round_):
                self.runtime.counts["late_readings"] += len(readings)
            if first.external and first.target == PEOPLE:
                self._close_scan_later(first.window_s)
        self._publish(self._session.update(rounds))

    def _close_scan_later(self, window_s: float) -> None:
        if self._scan_timer is not None:
            self._scan_timer.cancel()
        due_s = self.runtime.now_s() + MAX_SPAN_S + SCAN_PATIENCE_S * self.runtime.clock.rate
        self._scan_timer = self.runtime.call_at(due_s, partial(self._close_scan, window_s))

    def _close_scan(self, window_s: float) -> None:
        self._publish(self._session.close_scan(window_s))

    def _publish(self, fixes: Iterable[LiveFix]) -> None:
        for estimate, window_s in fixes:
            fields: dict[str, Any] = estimate._asdict()
            age_s = self.runtime.now_s() - estimate.time_s
            fix = Fix(**fields, sigma_m=estimate.sigma_m, window_s=window_s, age_s=age_s)
            self.runtime.publish(fix)
            if self._recent_fixes is not None:
                self._recent_fixes.add(fix)
            if fix.target not in self._session.places.of_tags:  # this target has no node that could send a receipt
                self.runtime.publish(Receipt(fix.target, fix, age_s - window_s / 2))


def _estimate_of(fix: Fix) -> Estimate:
    return Estimate._make(getattr(fix, name) for name in Estimate._fields)
