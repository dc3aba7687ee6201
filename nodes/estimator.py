"""Tracks the targets that fall to it, and publishes their fixes."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix, Place, Reading, Request
from dopplernet.broker.roster import Roster
from dopplernet.estimator import records
from dopplernet.estimator.tracker import Tracker
from dopplernet.nodes.rounds import RoundCollector
from dopplernet.nodes.scheduler import MOST_TAGS


def owner_of(target: str, estimators: Iterable[str]) -> str:
    """Rendezvous hashing: when an estimator comes or goes, only its own targets move."""
    return max(estimators, key=lambda name: hashlib.blake2b(f"{name}/{target}".encode()).digest())


def start_at(place: Place) -> records.Start:
    return records.Start(place.x_m, place.y_m, place.sigma_m, place.time_s)


def measured(readings: Iterable[Reading]) -> list[records.Reading]:
    """The readings that a tracker may use. While calibrating, a beat's sign is not yet known."""
    return [
        records.Reading(reading.time_s, reading.target, reading.node, reading.kind, reading.value)
        for reading in readings
        if reading.value is not None and not reading.calibrating
    ]


class Estimator(Actor):
    role = "estimator"

    def __init__(self, runtime: Runtime, tracker: Tracker, peers: Sequence[str], deadline_s: float) -> None:
        super().__init__(runtime)
        self._tracker = tracker
        self._peers = Roster(runtime, peers)
        self._rounds = RoundCollector(runtime, deadline_s, self._fuse)
        self._requests: dict[str, Request] = {}
        self._fixed_s: dict[str, float] = {}
        runtime.subscribe(Request, self._hear_request)
        runtime.subscribe(Reading, self._hear_reading)

    def _hear_request(self, request: Request) -> None:
        if request.tag in self._requests or len(self._requests) < MOST_TAGS:
            self._requests[request.tag] = request

    def _hear_reading(self, reading: Reading) -> None:
        if not self._tracker.knows(reading.node):
            self.runtime.counts["unknown_node"] += 1
        # A tag's request says where it last was, which is worth the wait of a round.
        elif reading.target in self._requests and not reading.calibrating:
            self._rounds.add(reading)

    def _fuse(self, readings: Sequence[Reading]) -> None:
        target, time_s, window_s = readings[0].target, readings[0].time_s, readings[0].window_s
        if owner_of(target, [self.id, *self._peers.up()]) != self.id:
            return
        # The tag knows better than our track if it has slept since, or had a fix from another estimator.
        place = self._requests[target].last_known
        if place is not None and self._fixed_s.get(target, -math.inf) < place.time_s <= time_s:
            self._tracker.place(target, start_at(place))
        self._fixed_s[target] = time_s
        estimate = self._tracker.update(records.Round(time_s, target, measured(readings)))
        self.runtime.publish(
            Fix(
                target=target,
                time_s=time_s,
                window_s=window_s,
                x_m=estimate.x_m,
                y_m=estimate.y_m,
                vx_mps=estimate.vx_mps,
                vy_mps=estimate.vy_mps,
                covariance_m2=estimate.covariance_m2,
                sigma_m=estimate.sigma_m,
                age_s=self.runtime.now_s() - time_s,
                readings_used=estimate.readings_used,
                status=estimate.status,
            )
        )
