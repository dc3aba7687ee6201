"""Keeps site time, and grants windows to the tags that ask."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Carrier, Grant, Place, Reading, Request, SyncReply, SyncRequest
from dopplernet.broker.roster import Roster
from dopplernet.estimator.batch import BEAT
from dopplernet.estimator.health import NEEDED, name_some
from dopplernet.estimator.scheduling import Policy
from dopplernet.estimator.tuning import RADIO_STEP_HZ, Tuning, agreed_beat_hz
from dopplernet.nodes.rounds import RoundCollector
from dopplernet.nodes.windows import MOST_LEAD_S

MOST_TAGS = 1024
# A request holds this long, so that a few in a row may be lost.
LEASE_S = 2.5
# For a busy node to take up its grant, on top of the network's round trip.
LEAST_LEAD_S = 0.04
CALIBRATION_WINDOW_S = 0.12
# A crystal that was not heard for this long may have drifted to the other side of the assistant's.
TUNING_LIFE_S = 60.0
# Fewer cannot tell a tag's velocity from the beat's unknown offset.
LEAST_RECEIVERS = 3
RECENT_WINDOWS = 64
IDLE_PERIOD_S = 0.02
# After this many windows that no anchor heard, another assistant is tried. After the second, it is a warning.
SILENT_WINDOWS, UNHEARD_WINDOWS = 3, 12
FORGIVEN_WINDOWS = 0.05
# Long enough that a lossy network does not pass for a dead node.
MISSING_S = 10.0


@dataclass(frozen=True)
class Timing:
    window_s: float
    guard_s: float
    deadline_s: float


@dataclass
class _Pairing:
    """One tag against one assistant."""

    tuning: Tuning = field(default_factory=Tuning)
    heard_s: float = -math.inf
    silent_windows: float = 0.0


@dataclass
class _TagState:
    lease_ends_s: float = -math.inf
    # A calibration window is planned from the last one's readings, so it waits for them until this time.
    held_until_s: float = -math.inf
    place: Place | None = None
    pairings: dict[str, _Pairing] = field(default_factory=dict)  # by assistant
    recent: dict[float, tuple[_Pairing, int]] = field(default_factory=dict)  # with the steps, by the window's middle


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
        iq_anchors: Collection[str],
        assistants_m: Mapping[str, tuple[float, float]],
        restarted: bool,
    ) -> None:
        super().__init__(runtime)
        self._policy = policy
        self._timing = timing
        self._carrier_hz = carrier_hz
        self._anchor_ids = anchors
        self._iq_anchors = iq_anchors
        self._anchors = Roster(runtime, anchors)
        self._assistants_m = assistants_m
        self._assistants = Roster(runtime, list(assistants_m))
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
        if not self._anchor_ids or self.runtime.now_s() - self.runtime.began_s() < MISSING_S:
            return ()
        found = []
        anchors, assistants = self._anchors.up(MISSING_S), self._assistants.up(MISSING_S)
        if len(anchors) < NEEDED[BEAT]:
            down = name_some(anchor for anchor in self._anchor_ids if anchor not in anchors)
            found.append(f"too few receivers: a tag needs five, and there is no word from {down}; start them")
        if not assistants:
            found.append(f"no tag gets a round: there is no word from the assistant {name_some(self._assistants_m)}")
        if slow := [node for node, health in (anchors | assistants).items() if health.round_trip_s > MOST_LEAD_S]:
            found.append(f"grants may come too late: the round trip to {name_some(slow)} is over {MOST_LEAD_S:.0f} s")
        for name, tag in self._tags.items():
            if tag.pairings and min(pairing.silent_windows for pairing in tag.pairings.values()) >= UNHEARD_WINDOWS:
                found.append(f"no anchor hears {name}: check that it and {name_some(tag.pairings)} are in range")
        return found

    def _answer_sync(self, request: SyncRequest) -> None:
        self.runtime.publish(SyncReply(request.node, request.sent_s, self.runtime.now_s()))

    def _hear_request(self, request: Request) -> None:
        if request.tag not in self._tags and len(self._tags) >= MOST_TAGS:
            self.runtime.counts["refused_tags"] += 1
            return
        tag = self._tags.setdefault(request.tag, _TagState())
        tag.lease_ends_s = self.runtime.now_s() + LEASE_S if request.moving and request.has_carrier else -math.inf
        tag.place = request.last_known

    def _hear_reading(self, reading: Reading) -> None:
        if reading.kind == "beat_hz" and reading.target in self._tags and reading.node in self._anchor_ids:
            self._rounds.add(reading)

    def _tune(self, readings: Sequence[Reading]) -> None:
        tag, time_s = self._tags[readings[0].target], readings[0].time_s
        beat_hz = agreed_beat_hz([reading.value for reading in readings if reading.value is not None])
        tag.held_until_s = -math.inf
        if time_s in tag.recent:
            pairing, steps = tag.recent[time_s]
            pairing.silent_windows = 0 if beat_hz is not None else pairing.silent_windows + 1
            if beat_hz is not None:
                for other in tag.pairings.values():  # so that each is tried again in time
                    other.silent_windows = max(0, other.silent_windows - FORGIVEN_WINDOWS)
                has_sign = readings[0].calibrating and self._calibrates_in_one_step()
                pairing.tuning.hear(beat_hz, steps, has_sign=has_sign)
                pairing.heard_s = time_s
            elif readings[0].calibrating:
                pairing.tuning.miss()
            elif pairing.silent_windows >= SILENT_WINDOWS:
                pairing.tuning.locked = False

    def _calibrates_in_one_step(self) -> bool:
        return 2 * len(self._iq_anchors) >= len(self._anchor_ids)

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

    def _unfitness(self, tag: _TagState, assistant: str) -> tuple[float, float]:
        """The nearest assistant is best, unless no anchor hears the tag against it."""
        pairing, place = tag.pairings.get(assistant), tag.place
        distance_m = math.dist(self._assistants_m[assistant], (place.x_m, place.y_m)) if place else 0.0
        return pairing.silent_windows // SILENT_WINDOWS if pairing else 0, distance_m

    def _grant(
        self, name: str, assistants: Sequence[str], receivers: tuple[str, ...], start_s: float, lead_s: float
    ) -> None:
        tag = self._tags[name]
        assistant = min(assistants, key=lambda candidate: self._unfitness(tag, candidate))
        pairing = tag.pairings.setdefault(assistant, _Pairing())
        calibrating = not pairing.tuning.locked or start_s - pairing.heard_s > TUNING_LIFE_S
        window_s = min(CALIBRATION_WINDOW_S, self._timing.window_s) if calibrating else self._timing.window_s
        carrier = Carrier(name, self._carrier_hz + pairing.tuning.steps * RADIO_STEP_HZ)
        staggered = calibrating and self._calibrates_in_one_step()
        grant = Grant(
            start_s, window_s, (carrier,), Carrier(assistant, self._carrier_hz), receivers, calibrating, staggered
        )

        tag.recent = dict(list(tag.recent.items())[-RECENT_WINDOWS:]) | {
            grant.middle_s: (pairing, pairing.tuning.steps)
        }
        if calibrating:
            tag.held_until_s = grant.end_s + 2 * lead_s + self._timing.deadline_s
        self._free_s = grant.end_s + self._timing.guard_s
        self.runtime.counts["grants"] += 1
        # Twice, because a round is lost if either transmitter misses it.
        self.runtime.publish(grant)
        self.runtime.call_at(self.runtime.now_s() + LEAST_LEAD_S / 8, lambda: self.runtime.publish(grant))
