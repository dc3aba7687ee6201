"""Keeps site time, and grants windows to the tags that ask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import UNSET

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Carrier, Fix, Grant, ReadingMessage, Request, SyncReply, SyncRequest
from dopplernet.broker.roster import Roster
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.radio.tuning import CHANNEL_SLACK_HZ, CHANNEL_STEPS, RADIO_STEP_HZ
from dopplernet.estimator.scheduling.planner import Booking, Planner, SlotPlan
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.nodes.support.date_keeper import DateKeeper
from dopplernet.nodes.support.duplicate_ids import DuplicateIds
from dopplernet.nodes.support.rounds import RoundCollector
from dopplernet.nodes.support.windows import MAX_LEAD_S

# The time that a busy node needs to act on a grant, on top of the network's round trip.
MIN_LEAD_S = 0.04
# Fewer cannot tell a tag's velocity from the beat's unknown offset.
MIN_RECEIVERS = 3
IDLE_PERIOD_S = 0.02
# A scheduler that inherits site time listens for this long. Each node asks for the time once a second.
LISTENING_S = 1.2
SLOWING_FRACTION = 0.6
# Long enough that a lossy network does not pass for a dead node.
MISSING_S = 10.0


@dataclass(frozen=True)
class Timing:
    window_s: float
    guard_s: float
    deadline_s: float


class Scheduler(Actor):
    role = "scheduler"

    def __init__(
        self,
        runtime: Runtime,
        planner: Planner,
        *,
        timing: Timing,
        carrier_hz: float,
        anchors: Sequence[str],
        assistants: Sequence[str],
        restarted: bool,
        inherits_time: bool,
        dates: DateKeeper | None = None,
    ) -> None:
        """With `inherits_time`, the scheduler first recovers site time from the nodes' clocks."""
        super().__init__(runtime)
        self._planner = planner
        self._timing = timing
        self._carrier_hz = carrier_hz
        self._anchor_ids = anchors
        self._assistant_ids = assistants
        self._anchors = Roster(runtime, anchors)
        self._assistants = Roster(runtime, assistants)
        self._restarted = restarted
        self._is_listening = inherits_time
        self._dates = dates
        self._offsets_s: dict[str, float] = {}
        self._duplicate_ids = DuplicateIds(runtime)
        self._free_s = -math.inf
        self._off_channel: set[str] = set()
        self._rounds = RoundCollector(runtime, timing.deadline_s, self._tune)
        runtime.subscribe(SyncRequest, self._answer_sync)
        runtime.subscribe(Request, self._hear_request)
        if anchors:  # without anchors it grants nothing, and only keeps the time
            runtime.subscribe(ReadingMessage, self._hear_reading)
            runtime.subscribe(Fix, self._hear_fix)

    def start(self) -> None:
        if self._is_listening:
            self.runtime.call_at(self.runtime.now_s() + LISTENING_S, self._inherit_time)
            return
        if self._restarted:  # wait out whatever the last scheduler granted
            self._free_s = self.runtime.now_s() + MAX_LEAD_S + self._timing.window_s
        self._begin()

    def _inherit_time(self) -> None:
        """Set the clock from the nodes' estimates of site time, and begin scheduling.

        The network's delay makes each estimate too low, so the highest offsets are the most accurate. The upper
        quartile is used, since the very highest may be an outlier.
        """
        offsets_s = sorted(self._offsets_s.values())
        self.runtime.clock.offset_s += offsets_s[len(offsets_s) * 3 // 4] if offsets_s else 0.0
        self._is_listening = False
        self._free_s = self.runtime.now_s() + MAX_LEAD_S + self._timing.window_s - LISTENING_S
        self._begin()

    def _begin(self) -> None:
        if self._dates is not None:
            self._dates.start()
        self._plan()

    def warnings(self) -> Sequence[str]:
        found = self._duplicate_ids.warnings() + (self._dates.warnings() if self._dates else [])
        if not self._anchor_ids or self.runtime.now_s() - self.runtime.began_s() < MISSING_S:
            return found
        anchors, assistants = self._anchors.up(MISSING_S), self._assistants.up(MISSING_S)
        if len(anchors) < BEAT.nodes_needed:
            down = name_some(anchor for anchor in self._anchor_ids if anchor not in anchors)
            found.append(f"too few receivers: a tag needs five, and there is no word from {down}; start them")
        if not assistants:
            found.append(f"no tag gets a round: there is no word from the assistant {name_some(self._assistant_ids)}")
        if slow := [node for node, health in (anchors | assistants).items() if health.round_trip_s > MAX_LEAD_S]:
            found.append(f"grants may come too late: the round trip to {name_some(slow)} is over {MAX_LEAD_S:.0f} s")
        if unheard := [name for name, tag in self._planner.tags.items() if tag.is_unheard()]:
            found.append(
                f"no anchor hears {name_some(unheard)}: check that each is in range, with an assistant; "
                "`dopplernet doctor` shows if a crystal is too far off, or the channel is busy"
            )
        if self._off_channel:
            found.append(
                f"only one channel is used: at {name_some(sorted(self._off_channel))}, an assistant is over "
                f"{CHANNEL_SLACK_HZ / 1e3:g} kHz off; measure the devices' ppm with `dopplernet doctor`, and set it"
            )
        return found

    def _answer_sync(self, request: SyncRequest) -> None:
        if not self._is_listening:
            self.runtime.publish(SyncReply(request.node, request.sent_s, self.runtime.now_s()))
        elif request.site_s is not None:
            self._offsets_s[request.node] = request.site_s - self.runtime.now_s()

    def _hear_request(self, request: Request) -> None:
        if self._is_listening:
            return
        tag = self._planner.ask(request.tag, self.runtime.now_s(), wants_rounds=request.moving and request.has_carrier)
        if tag is None:
            self.runtime.counts["refused_tags"] += 1
        elif (place := request.last_known) is not None:
            tag.place((place.x_m, place.y_m), place.sigma_m, min(place.time_s, self.runtime.now_s()))

    def _hear_fix(self, fix: Fix) -> None:
        if (tag := self._planner.tags.get(fix.target)) is not None and fix.time_s <= self.runtime.now_s():
            tag.place((fix.x_m, fix.y_m), fix.sigma_m, fix.time_s)
            # The speed falls only gradually, since one slow fix may just mean that the tag turned round.
            tag.speed_mps = max(math.hypot(fix.vx_mps, fix.vy_mps), SLOWING_FRACTION * tag.speed_mps)

    def _hear_reading(self, reading: ReadingMessage) -> None:
        is_granted = reading.kind == "beat_hz" and not reading.external
        if is_granted and reading.target in self._planner.tags and reading.node in self._anchor_ids:
            self._rounds.add(reading)
            if reading.offset_hz is not UNSET and len(self._assistant_ids) > 1:
                self._planner.has_channels = False
                self._off_channel.add(reading.node)

    def _tune(self, readings: Sequence[ReadingMessage]) -> None:
        if (tag := self._planner.tags.get(readings[0].target)) is not None:
            tag.hear(readings[0].time_s, [reading.value for reading in readings if reading.value is not None])

    def _plan(self) -> None:
        """Grant the next slot as late as its nodes can still hear of it, so that it uses the newest facts."""
        now_s = self.runtime.now_s()
        if not any(now_s < tag.lease_ends_s for tag in self._planner.tags.values()):
            self.runtime.call_at(now_s + IDLE_PERIOD_S * self.runtime.clock.rate, self._plan)
            return
        anchors, assistants = self._anchors.up(), self._assistants.up()
        slowest_s = max((node.round_trip_s for node in (anchors | assistants).values()), default=0.0)
        lead_s = min(MIN_LEAD_S + slowest_s, MAX_LEAD_S - IDLE_PERIOD_S)
        if assistants and len(anchors) >= MIN_RECEIVERS and self._free_s < now_s + lead_s + IDLE_PERIOD_S:
            start_s = max(self._free_s, now_s + lead_s - MIN_LEAD_S / 2)
            answer_s = 3 * lead_s + self._timing.deadline_s
            if (plan := self._planner.plan(start_s, frozenset(anchors), assistants, answer_s)) is not None:
                self._free_s = start_s + plan.window_s + self._timing.guard_s
                for booking in plan.bookings:
                    self._grant(start_s, plan, booking)
        self.runtime.call_at(max(self._free_s - lead_s, now_s + IDLE_PERIOD_S), self._plan)

    def _grant(self, start_s: float, plan: SlotPlan, booking: Booking) -> None:
        base_hz = self._carrier_hz + booking.channel * CHANNEL_STEPS * RADIO_STEP_HZ
        receivers = frozenset[str]().union(*(seat.receivers for seat in booking.seats))
        tags = tuple(
            Carrier(tag, base_hz + steps * RADIO_STEP_HZ, beat_hz, None if own == receivers else tuple(sorted(own)))
            for tag, steps, beat_hz, own in booking.seats
        )
        assistant = Carrier(booking.assistant, base_hz)
        grant = Grant(
            start_s,
            plan.window_s,
            tags,
            assistant,
            tuple(sorted(receivers)),
            plan.calibrating,
            plan.staggered,
            self.runtime.now_s(),
        )
        self.runtime.counts["grants"] += 1
        # Twice, because a round is lost if either transmitter misses it.
        self.runtime.publish(grant)
        self.runtime.call_at(self.runtime.now_s() + MIN_LEAD_S / 8, lambda: self.runtime.publish(grant))
