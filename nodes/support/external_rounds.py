"""Groups readings that arrive on no schedule into rounds, and passes those on as fast as they can be fused."""

from __future__ import annotations

import asyncio
import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import ReadingMessage

# How many deadlines a round waits for readings that are known to be on their way.
PATIENCE = 10
# The most rounds that are fused in one turn, in all and for one target. After each turn, the bus gets a fraction of the
# time that it took, or a backlog would build up there unseen.
ROUNDS_A_TURN = 64
OWN_ROUNDS_A_TURN = 8
BUS_FRACTION = 0.25
WARNING_S = 10.0


@dataclass
class _Round:
    opened_s: float
    readings: dict[ReadingMessage, None] = field(default_factory=dict)


@dataclass
class _Backlog:
    rounds: dict[float, _Round] = field(default_factory=dict)
    times_s: list[float] = field(default_factory=list)  # a heap

    def pop(self) -> list[ReadingMessage]:
        return list(self.rounds.pop(heapq.heappop(self.times_s)).readings)


class ExternalRounds:
    """Hands on each target's rounds in order of time.

    A reading that comes after its round was handed on forms a round by itself. If a target has over `max_backlog`
    rounds waiting, its oldest are dropped.
    """

    def __init__(
        self,
        runtime: Runtime,
        fuse: Callable[[Sequence[Sequence[ReadingMessage]]], None],
        *,
        deadline_s: float,
        node_count: int,
        max_backlog: float,
    ) -> None:
        self._runtime = runtime
        self._fuse = fuse
        self._deadline_s = deadline_s * runtime.clock.rate
        self._node_count = node_count
        self._max_backlog = max_backlog
        self._backlogs: dict[str, _Backlog] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._turn_s = math.inf
        self._rested_s = -math.inf
        self._dropped_s = -math.inf

    def add(self, reading: ReadingMessage) -> None:
        backlog = self._backlogs.setdefault(reading.target, _Backlog())
        if reading.time_s not in backlog.rounds:
            backlog.rounds[reading.time_s] = _Round(self._runtime.now_s())
            heapq.heappush(backlog.times_s, reading.time_s)
        backlog.rounds[reading.time_s].readings[reading] = None
        if len(backlog.rounds) > self._max_backlog:
            self._runtime.counts["overflowed"] += len(backlog.pop())
            self._dropped_s = self._runtime.now_s()
        self._plan(self._due_s(backlog))

    def warnings(self) -> list[str]:
        if self._runtime.now_s() - self._dropped_s < WARNING_S:
            return [f"{self._runtime.node} cannot keep up, and drops old readings; send fewer, or add an [[estimator]]"]
        return []

    def _due_s(self, backlog: _Backlog) -> float:
        """Return when the backlog's oldest round should be handed on.

        Even a complete round waits one deadline for any earlier round that it overtook, unless every node is in it.
        """
        if not backlog.times_s:
            return math.inf
        first = backlog.rounds[backlog.times_s[0]]
        if len(first.readings) < next(iter(first.readings)).round_size:
            return first.opened_s + PATIENCE * self._deadline_s
        has_all = len({reading.node for reading in first.readings}) == self._node_count
        return first.opened_s + (0.0 if has_all else self._deadline_s)

    def _plan(self, due_s: float) -> None:
        if (turn_s := max(due_s, self._rested_s)) < self._turn_s:
            if self._timer is not None:
                self._timer.cancel()
            self._turn_s = turn_s
            self._timer = self._runtime.call_at(turn_s, partial(self._take_turn, turn_s))

    def _take_turn(self, turn_s: float) -> None:
        began_s = max(turn_s, self._runtime.now_s())
        self._turn_s = math.inf
        queue = sorted(self._backlogs.values(), key=self._due_s) * OWN_ROUNDS_A_TURN
        due = (backlog.pop() for backlog in queue if self._due_s(backlog) <= began_s)
        self._fuse(list(itertools.islice(due, ROUNDS_A_TURN)))
        self._backlogs = {target: backlog for target, backlog in self._backlogs.items() if backlog.times_s}
        now_s = self._runtime.now_s()
        self._rested_s = now_s + BUS_FRACTION * (now_s - began_s)
        self._plan(min(map(self._due_s, self._backlogs.values()), default=math.inf))
