"""Stands in for an anchor or a radar, and publishes that node's rows of a log at their times."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import ReadingMessage


class Player(Actor):
    role = "player"

    def __init__(self, runtime: Runtime, readings: Sequence[ReadingMessage], *, restarted: bool) -> None:
        """`readings` must be in order of time."""
        super().__init__(runtime)
        self._readings = deque(readings)
        self._restarted = restarted

    def start(self) -> None:
        # After a restart, skip the readings that were due meanwhile, as a real device would have missed them.
        while self._restarted and self._readings and self._readings[0].time_s < self.runtime.now_s():
            self._readings.popleft()
        self._plan()

    def _plan(self) -> None:
        if self._readings:
            self.runtime.call_at(self._readings[0].time_s, self._play)

    def _play(self) -> None:
        time_s = self._readings[0].time_s
        while self._readings and self._readings[0].time_s == time_s:
            self.runtime.counts["readings"] += 1
            self.runtime.publish(self._readings.popleft())
        self._plan()
