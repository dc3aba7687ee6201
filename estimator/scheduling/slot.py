"""One slot of time, which a policy fills with tags. `Slot.add` takes a tag only if it can collide with no other."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dopplernet.estimator.radio.tuning import CHANNELS, LANES
from dopplernet.estimator.scheduling.coverage import Choice, Coverage, Position

# Position, velocity and the beat's offset are five unknowns.
MIN_RECEIVERS = 5
# How far a tag's `Choice.worth` may fall below its best so that the slot can be shared. It costs about 30% in error.
MAX_SACRIFICE = 2.6
# The greatest difference in level between tags at one receiver. I/Q receivers manage 45 dB, and the rest allows for
# errors in the path loss model.
LEVELS_DB = 40.0
# A tag whose position is doubtful by this fraction of the reach is treated as if it could be anywhere.
LOST_FRACTION = 0.3


class Waiting(NamedTuple):
    """A tag that asks for a round and is ready for one."""

    id: str
    age_s: float  # since its last round, or since it woke
    weight: float
    speed_mps: float
    sigma_m: float  # of its last fix; infinite if it has none
    position_m: Position | None
    doubt_m: float  # the tag is surely within this distance of `position_m`
    power_dbm: float
    assistants: tuple[str, ...]  # those that it is calibrated against, the best first


class SlotTag(NamedTuple):
    """A tag that has a place in a slot."""

    tag: Waiting
    lane: int
    receivers: frozenset[str]
    levels_db: dict[str, float]


@dataclass
class BeatGroup:
    """An assistant, and the tags that beat against it. They make one grant."""

    assistant: str
    channel: int
    has_lanes: bool
    reached: set[str]
    receivers: set[str] = field(default_factory=set)
    members: list[SlotTag] = field(default_factory=list)
    loudest_db: dict[str, float] = field(default_factory=dict)


class Slot:
    def __init__(
        self,
        waiting: Sequence[Waiting],
        coverage: Coverage,
        anchors: frozenset[str],
        draws: random.Random,
        *,
        has_channels: bool = True,
    ) -> None:
        self._has_channels = has_channels
        self.waiting = waiting
        self.random = draws
        self.groups: list[BeatGroup] = []
        # Tags that another channel would have taken, had they been calibrated against one more assistant.
        self.short_of_assistants: set[str] = set()
        self._coverage = coverage
        self._anchors = anchors
        self._placed: set[str] = set()
        self._near_assistant = {name: coverage.within(place_m) for name, place_m in coverage.assistants_m.items()}

    def add(self, tag: Waiting, *, lanes: bool = False, reuse: bool = False, channels: bool = False) -> bool:
        """Give the tag this slot, if it fits. The first always does. Each flag allows later ones a way to share it.

        `lanes`: beside other tags round one assistant, if the receivers take I/Q.
        `reuse`: with an assistant of its own, out of the others' reach.
        `channels`: with an assistant and receivers of its own, on another frequency.
        """
        if tag.id in self._placed:
            return False
        taken = {group.assistant: group for group in self.groups}
        lanes = lanes and len(self.waiting) > 1
        channels = channels and self._has_channels
        if (own := taken.get(tag.assistants[0])) is not None and lanes and own.has_lanes:
            return len(own.members) < LANES and self._join(own, tag)
        if self.groups and not (reuse or channels):
            return False
        free = [name for name in tag.assistants[: None if channels else 1] if name not in taken]
        if channels and not free and len(self._free_anchors()) >= MIN_RECEIVERS:
            self.short_of_assistants.add(tag.id)
        in_use = {group.channel for group in self.groups}
        may_open_channel = channels or not in_use
        tried = [n for n in range(CHANNELS) if (reuse if n in in_use else may_open_channel)]
        return any(self._start_group(assistant, channel, tag, lanes) for assistant in free for channel in tried)

    def barge(self, tag: Waiting) -> None:
        """Let the tag transmit on the first lane, even if it collides with others."""
        if tag.id not in self._placed:
            group = next((group for group in self.groups if group.assistant == tag.assistants[0]), None)
            if group is None:
                group = BeatGroup(tag.assistants[0], 0, False, set())
                self.groups.append(group)
            receivers = self.best_for(tag, group.assistant).receivers & (self._free_anchors() | group.receivers)
            self._seat(group, SlotTag(tag, 0, receivers, {}))

    def best_for(self, tag: Waiting, assistant: str) -> Choice:
        """Return the receivers that the tag would get if it had the slot to itself."""
        return self._coverage.choose(self._known_m(tag), self._hearing(tag, assistant))

    def _known_m(self, tag: Waiting) -> Position | None:
        return tag.position_m if tag.doubt_m < LOST_FRACTION * self._coverage.reach_m else None

    def _hearing(self, tag: Waiting, assistant: str) -> frozenset[str]:
        """Return the anchors that should hear both the tag and the assistant.

        If too few do, the positions may be wrong, so the choice widens to those near the assistant, and then to all.
        """
        near_assistant = self._anchors & self._near_assistant[assistant]
        choices = (near_assistant & self._coverage.within(self._known_m(tag)), near_assistant)
        return next((nodes for nodes in choices if len(nodes) >= MIN_RECEIVERS), self._anchors)

    def _free_anchors(self) -> frozenset[str]:
        return self._anchors.difference(*(group.receivers for group in self.groups))

    def _start_group(self, assistant: str, channel: int, tag: Waiting, lanes: bool) -> bool:
        for has_lanes in (True, False) if lanes else (False,):
            group = BeatGroup(assistant, channel, has_lanes, set(self._near_assistant[assistant]))
            if self._join(group, tag):
                self.groups.append(group)
                return True
        return False

    def _join(self, group: BeatGroup, tag: Waiting) -> bool:
        coverage = self._coverage
        known_m = self._known_m(tag)
        rivals = [other for other in self.groups if other is not group and other.channel == group.channel]
        reached = group.reached | coverage.within(known_m, tag.doubt_m)
        if any(reached & other.receivers for other in rivals):
            return False
        hearing = self._hearing(tag, group.assistant)
        usable = (hearing & (self._free_anchors() | group.receivers)).difference(*(other.reached for other in rivals))
        choice = coverage.choose(known_m, usable & coverage.iq_anchors if group.has_lanes else usable)
        if choice.worth < coverage.choose(known_m, hearing).worth - MAX_SACRIFICE:
            return False
        if len(choice.receivers) < min(MIN_RECEIVERS, len(hearing)):
            return False
        is_located = group.has_lanes and known_m is not None and coverage.is_mapped
        levels_db = coverage.levels_db(known_m, tag.power_dbm, hearing) if known_m and is_located else {}
        member = SlotTag(tag, len(group.members), choice.receivers, levels_db)
        if _drowns(group, member):
            return False
        group.reached = reached
        self._seat(group, member)
        return True

    def _seat(self, group: BeatGroup, member: SlotTag) -> None:
        group.members.append(member)
        group.receivers |= member.receivers
        for node, level_db in member.levels_db.items():
            group.loudest_db[node] = max(level_db, group.loudest_db.get(node, level_db))
        self._placed.add(member.tag.id)


def _drowns(group: BeatGroup, newcomer: SlotTag) -> bool:
    """Return whether, with the newcomer, the loudest tags would leave any tag too few receivers that can hear it."""
    loudest_db = {node: max(db, group.loudest_db.get(node, db)) for node, db in newcomer.levels_db.items()}
    floors_db = {node: db - LEVELS_DB for node, db in (group.loudest_db | loudest_db).items()}
    for member in (*group.members, newcomer):
        drowned = sum(member.levels_db[node] < floors_db[node] for node in member.receivers if member.levels_db)
        if drowned and len(member.receivers) - drowned <= MIN_RECEIVERS:
            return True
    return False
