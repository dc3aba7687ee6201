"""Plans one slot after another: calibration for the tags that need it, and otherwise what the policy chooses."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from dopplernet.estimator.radio.regions import DutyBudget
from dopplernet.estimator.radio.tuning import CHANNELS, LANE_STEPS, SWEEP_STEPS, sweep_steps
from dopplernet.estimator.scheduling.coverage import Coverage
from dopplernet.estimator.scheduling.policies import Policy
from dopplernet.estimator.scheduling.slot import BeatGroup, Slot, Waiting
from dopplernet.estimator.scheduling.tag_state import Sent, TagState

MAX_TAGS = 1024
# A request holds this long, so that a few in a row may be lost.
LEASE_S = 2.5
CALIBRATION_WINDOW_S = 0.12
CALIBRATION_TURN_S = 0.04
MAX_CALIBRATED = 12
LONG_TURN_S = 0.2
MAX_LONG_TURNS = 3
# Receivers recognise the assistant by when it begins, so it must have been off for this long.
CALIBRATION_GAP_S = 0.015
# Calibration goes first, until the tags that are ready have gone without a slot for this long.
LONGEST_CALIBRATION_S = 3.0


class Licence(NamedTuple):
    """What the site file says of a transmitter."""

    weight: float = 1.0
    power_dbm: float = -2.0
    duty: float = 1.0


class Seat(NamedTuple):
    """One tag's part in a slot: its tuning, its expected beat and its receivers."""

    tag: str
    steps: int  # above the assistant's setting
    beat_hz: float
    receivers: frozenset[str]


class Booking(NamedTuple):
    """One assistant's part in a slot."""

    assistant: str
    channel: int
    seats: list[Seat]


class SlotPlan(NamedTuple):
    window_s: float
    bookings: list[Booking]
    calibrating: bool = False
    staggered: bool = False


class Planner:
    """Keeps each tag's lease and tuning, and decides what each slot is used for."""

    def __init__(
        self,
        policy: Policy,
        coverage: Coverage,
        licences: Mapping[str, Licence],
        window_s: float,
        seed: int = 0,
        carrier_hz: float = 0.0,
    ) -> None:
        self.has_channels = True  # until crystals are found to be too far off for them
        self.tags: dict[str, TagState] = {}
        self._policy = policy
        self._coverage = coverage
        self._licences = licences
        self._window_s = window_s
        self._draws = random.Random(f"{seed}/schedule")
        self._budgets: dict[str, DutyBudget] = {}
        self._measured_s = -math.inf
        self._is_staggered = 2 * len(coverage.iq_anchors) >= len(coverage.anchors)
        self._sweep = SWEEP_STEPS if self._is_staggered else sweep_steps(carrier_hz)
        self._quiet_s = -math.inf

    def ask(self, name: str, now_s: float, *, wants_rounds: bool) -> TagState | None:
        """Start, renew or end a tag's lease. Return its state, or None if it is new and there are too many tags."""
        if name not in self.tags:
            self.tags = {
                known: tag for known, tag in self.tags.items() if tag.lease_ends_s > now_s or known in self._licences
            }
            if len(self.tags) >= MAX_TAGS:
                return None
            self.tags[name] = TagState(now_s, self._sweep)
        tag = self.tags[name]
        if tag.lease_ends_s < now_s:
            tag.served_s = now_s - self._window_s
        tag.lease_ends_s = now_s + LEASE_S if wants_rounds else -math.inf
        return tag

    def plan(
        self, start_s: float, anchors: frozenset[str], assistants: Collection[str], answer_s: float
    ) -> SlotPlan | None:
        """Plan the slot that begins at `start_s`, or return None if nobody can use it.

        A window's readings arrive within `answer_s` of its end.
        """
        ready = []
        untuned = defaultdict[str, list[Waiting]](list)
        # Among tags that have waited equally long, a stable sort then favours the one with the fewest rounds.
        for name, tag in sorted(self.tags.items(), key=lambda item: (item[1].rounds, item[0])):
            if tag.held_until_s <= start_s < tag.lease_ends_s and self._may_transmit(name, start_s):
                ranked = [
                    one for one in tag.rank_assistants(assistants, self._coverage) if self._may_transmit(one, start_s)
                ]
                tuned = tuple(one for one in ranked if tag.pairing(one).is_tuned(start_s))
                licence = self._licences.get(name, Licence())
                doubt_m = tag.doubt_m(start_s + self._window_s)
                facts = (licence.weight, tag.speed_mps, tag.sigma_m, tag.position_m, doubt_m, licence.power_dbm, tuned)
                waiting = Waiting(name, start_s - tag.served_s, *facts)
                if tuned:
                    ready.append(waiting)
                if lacking := [one for one in ranked if one not in tuned]:
                    untuned[lacking[0]].append(waiting)
        slot = Slot(ready, self._coverage, anchors, self._draws, has_channels=self.has_channels)
        if not ready:
            self._measured_s = start_s
        if untuned and start_s - self._measured_s < self._patience_s(ready):
            if self._is_staggered and start_s < self._quiet_s + CALIBRATION_GAP_S:
                return None
            assistant = max(untuned, key=lambda name: sum(tag.age_s for tag in untuned[name]))
            return self._calibrate(assistant, untuned[assistant], slot, start_s, answer_s)
        if not ready:
            return None
        self._policy.fill(slot)
        for name in slot.short_of_assistants:
            self.tags[name].assistants_wanted = CHANNELS
        self._measured_s = self._quiet_s = start_s + self._window_s
        return SlotPlan(self._window_s, [self._book(group, start_s) for group in slot.groups])

    def _patience_s(self, ready: Sequence[Waiting]) -> float:
        """Return how long calibration may hold up the ready tags.

        Running tracks can spare less time than tags that have only just woken.
        """
        is_running = any(self.tags[tag.id].served_s == self._measured_s - self._window_s for tag in ready)
        return CALIBRATION_WINDOW_S if is_running else LONGEST_CALIBRATION_S

    def _calibrate(
        self, assistant: str, tags: Sequence[Waiting], slot: Slot, start_s: float, answer_s: float
    ) -> SlotPlan:
        limit = max(1, min(MAX_CALIBRATED, round(self._window_s / CALIBRATION_TURN_S))) if self._is_staggered else 1
        tags = sorted(tags, key=lambda tag: (self.tags[tag.id].is_unheard(), -tag.age_s, tag.id))
        turn_s = CALIBRATION_TURN_S
        if self._is_staggered and self._wants_long_turn(tags[0].id, assistant):
            tags = [tag for tag in tags if self._wants_long_turn(tag.id, assistant)]
            # An assistant with a duty limit is only known to have saved up for one window.
            has_duty = self._licences.get(assistant, Licence()).duty < 1
            turn_s = LONG_TURN_S
            limit = 1 if has_duty else MAX_LONG_TURNS
        elif self._is_staggered:
            tags = [tag for tag in tags if not self._wants_long_turn(tag.id, assistant)]
        tags = tags[:limit]
        window_s = max(CALIBRATION_WINDOW_S, turn_s * (len(tags) + 1))
        seats = []
        self._quiet_s = start_s + window_s
        for turn, waiting in enumerate(tags):
            tag = self.tags[waiting.id]
            pairing = tag.pairing(assistant)
            # Tags that were tuned before would all be on one frequency, and their turns would run together, so each
            # turn is shifted. The shift alternates, so two tags that meet by chance are parted at the next try.
            steps = pairing.tuning.steps + LANE_STEPS * turn * (1 + pairing.misses % 2)
            tag.send(start_s + window_s / 2, Sent(pairing, steps, self._is_staggered, True, False))
            tag.held_until_s = start_s + window_s + answer_s
            self._spend(waiting.id, start_s, window_s / (len(tags) + self._is_staggered))
            seats.append(Seat(waiting.id, steps, 0.0, slot.best_for(waiting, assistant).receivers))
        self._spend(assistant, start_s, window_s)
        return SlotPlan(window_s, [Booking(assistant, 0, seats)], calibrating=True, staggered=self._is_staggered)

    def _wants_long_turn(self, tag: str, assistant: str) -> bool:
        return self.tags[tag].pairing(assistant).wants_long_turn()

    def _book(self, group: BeatGroup, start_s: float) -> Booking:
        seats = []
        may_collide = len({member.lane for member in group.members}) < len(group.members)
        for member in group.members:
            tag = self.tags[member.tag.id]
            pairing = tag.pairing(group.assistant)
            steps = pairing.tuning.steps + LANE_STEPS * member.lane
            tag.send(start_s + self._window_s / 2, Sent(pairing, steps, len(group.members) > 1, False, may_collide))
            tag.served_s = start_s
            tag.rounds = tag.rounds + 1
            self._spend(member.tag.id, start_s, self._window_s)
            seats.append(Seat(member.tag.id, steps, pairing.tuning.beat_hz(steps), member.receivers))
        self._spend(group.assistant, start_s, self._window_s)
        return Booking(group.assistant, group.channel, seats)

    def _may_transmit(self, node: str, start_s: float) -> bool:
        if (duty := self._licences.get(node, Licence()).duty) >= 1:
            return True
        # Ask for a little extra, so as never to grant what the node's driver would refuse.
        budget = self._budgets.setdefault(node, DutyBudget(duty, start_s))
        return budget.allows(start_s, self._window_s + CALIBRATION_WINDOW_S)

    def _spend(self, node: str, start_s: float, span_s: float) -> None:
        if node in self._budgets:
            self._budgets[node].spend(start_s, span_s)
