"""Keeps site time, and grants windows to the tags that ask."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Carrier, Grant, Reading, Request, SyncReply, SyncRequest
from dopplernet.broker.roster import Roster
from dopplernet.estimator.scheduling import Policy
from dopplernet.estimator.tuning import Tuning
from dopplernet.nodes.rounds import RoundCollector
from dopplernet.nodes.windows import MOST_LEAD_S

MOST_TAGS = 1024
# A request holds this long, so that a few in a row may be lost.
LEASE_S = 2.5
# For a busy node to take up its grant, on top of the network's round trip.
LEAST_LEAD_S = 0.04
CALIBRATION_WINDOW_S = 0.1
# A crystal that was not heard for this long may have drifted to the other side of the assistant's.
TUNING_LIFE_S = 60.0
# Fewer cannot tell a tag's velocity from the beat's unknown offset.
LEAST_RECEIVERS = 3
IDLE_PERIOD_S = 0.02


@dataclass(frozen=True)
class Timing:
    window_s: float
    guard_s: float
    deadline_s: float


@dataclass
class _TagState:
    lease_ends_s: float = -math.inf
    # A calibration window is planned from the last one's readings, so it waits for them until this time.
    held_until_s: float = -math.inf
    heard_s: float = -math.inf
    assistant: str = ""
    tuning: Tuning = field(default_factory=Tuning)
    steps_by_window: dict[float, int] = field(default_factory=dict)


class Scheduler(Actor):
    role = "scheduler"

    def __init__(
        self,
        runtime: Runtime,
        *,
        policy: Policy,
        timing: Timing,
        carrier_hz: float,
        anchors: Sequence[str],
        assistants: Sequence[str],
        restarted: bool,
    ) -> None:
        super().__init__(runtime)
        self._policy = policy
        self._timing = timing
        self._carrier_hz = carrier_hz
        self._anchor_ids = anchors
        self._anchors = Roster(runtime, anchors)
        self._assistants = Roster(runtime, assistants)
        self._restarted = restarted
        self._tags: dict[str, _TagState] = {}
        self._free_s = -math.inf
        self._rounds = RoundCollector(runtime, timing.deadline_s, self._tune)
        runtime.subscribe(SyncRequest, self._answer_sync)
        runtime.subscribe(Request, self._hear_request)
        runtime.subscribe(Reading, self._hear_reading)

    def start(self) -> None:
        if self._restarted:  # wait out whatever the last scheduler granted
            self._free_s = self.runtime.now_s() + MOST_LEAD_S + self._timing.window_s
        self._plan()

    def warnings(self) -> Sequence[str]:
        if self.runtime.now_s() - self.runtime.began_s() < LEASE_S or not self._tags:
            return ()
        up = self._anchors.up()
        found = [] if self._assistants.up() else ["no assistant is up, so no tag gets a round"]
        if len(up) <= LEAST_RECEIVERS + 1:
            down = ", ".join(anchor for anchor in self._anchor_ids if anchor not in up)
            found.append(f"too few receivers: {len(up)} anchors are up, and five are needed; start {down}")
        return found

    def _answer_sync(self, request: SyncRequest) -> None:
        self.runtime.publish(SyncReply(request.node, request.sent_s, self.runtime.now_s()))

    def _hear_request(self, request: Request) -> None:
        if request.tag not in self._tags and len(self._tags) >= MOST_TAGS:
            self.runtime.counts["refused_tags"] += 1
            return
        tag = self._tags.setdefault(request.tag, _TagState())
        tag.lease_ends_s = self.runtime.now_s() + LEASE_S if request.moving else -math.inf

    def _hear_reading(self, reading: Reading) -> None:
        if reading.kind == "beat_hz" and reading.target in self._tags and reading.node in self._anchor_ids:
            self._rounds.add(reading)

    def _tune(self, readings: Sequence[Reading]) -> None:
        tag, time_s = self._tags[readings[0].target], readings[0].time_s
        steps = tag.steps_by_window.get(time_s)
        beats_hz = [reading.value for reading in readings if reading.value is not None]
        tag.held_until_s = -math.inf
        if steps is not None and beats_hz:
            tag.tuning.hear(statistics.median(beats_hz), steps)
            tag.heard_s = time_s

    def _plan(self) -> None:
        """Grant the next window as late as its nodes can still hear of it, so that it uses the newest facts."""
        now_s = self.runtime.now_s()
        waiting = [name for name, tag in self._tags.items() if tag.held_until_s <= now_s < tag.lease_ends_s]
        if not waiting:
            self.runtime.call_at(now_s + IDLE_PERIOD_S, self._plan)
            return
        anchors, assistants = self._anchors.up(), self._assistants.up()
        slowest_s = max((node.round_trip_s for node in (anchors | assistants).values()), default=0.0)
        lead_s = min(LEAST_LEAD_S + slowest_s, MOST_LEAD_S - IDLE_PERIOD_S)
        if assistants and len(anchors) >= LEAST_RECEIVERS and self._free_s < now_s + lead_s + IDLE_PERIOD_S:
            start_s = max(self._free_s, now_s + lead_s - LEAST_LEAD_S / 2)
            self._grant(self._policy.choose(waiting), list(assistants), tuple(anchors), start_s, lead_s)
        self.runtime.call_at(max(self._free_s - lead_s, now_s + IDLE_PERIOD_S), self._plan)

    def _grant(
        self, name: str, assistants: Sequence[str], receivers: tuple[str, ...], start_s: float, lead_s: float
    ) -> None:
        tag = self._tags[name]
        if tag.assistant not in assistants:
            tag.assistant, tag.tuning, tag.steps_by_window = assistants[0], Tuning(), {}
        calibrating = not tag.tuning.locked or start_s - tag.heard_s > TUNING_LIFE_S
        window_s = min(CALIBRATION_WINDOW_S, self._timing.window_s) if calibrating else self._timing.window_s
        carrier = Carrier(name, self._carrier_hz + tag.tuning.steps * tag.tuning.step_hz)
        assistant = Carrier(tag.assistant, self._carrier_hz)
        grant = Grant(start_s, window_s, (carrier,), assistant, receivers, calibrating)

        tag.steps_by_window = dict(list(tag.steps_by_window.items())[-7:]) | {grant.middle_s: tag.tuning.steps}
        if calibrating:
            tag.held_until_s = grant.end_s + 2 * lead_s + self._timing.deadline_s
        self._free_s = grant.end_s + self._timing.guard_s
        self.runtime.counts["grants"] += 1
        # Twice, because a round is lost if either transmitter misses it.
        self.runtime.publish(grant)
        self.runtime.call_at(self.runtime.now_s() + LEAST_LEAD_S / 8, lambda: self.runtime.publish(grant))
