"""Tells the site the date. That is the store's job, or else the scheduler's."""

from __future__ import annotations

from collections.abc import Callable

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Date
from dopplernet.broker.time.wall_clock import Dating, WallTime, doubts, revise
from dopplernet.nodes.support.calendar import Calendar

DATE_PERIOD_S = 1.0
WallClock = Callable[[], WallTime]


class DateKeeper:
    def __init__(self, runtime: Runtime, wall_clock: WallClock) -> None:
        self._runtime = runtime
        self._wall_clock = wall_clock
        self._wall = wall_clock()
        self._site_s = 0.0
        self.dating = revise(None, self._wall)

    def start(self) -> None:
        self._runtime.every(DATE_PERIOD_S, self._tell)

    def carry_on(self, dating: Dating | None, stored_until_s: float) -> None:
        """Resume from this boot's stored dating or, without one, from no earlier than the last stored time."""
        self.dating = dating or revise(None, self._wall, stored_until_s)
        self._tell()

    def uptime_s(self, site_s: float) -> float:
        return self._wall.uptime_s + (site_s - self._site_s)

    def calendar(self) -> Calendar:
        return Calendar(self._site_s, self.dating.utc_s(self._wall.uptime_s))

    def warnings(self) -> list[str]:
        return doubts(self.dating, self._wall)

    def _tell(self) -> None:
        self._wall = self._wall_clock()
        self._site_s = self._runtime.now_s()
        self.dating = revise(self.dating, self._wall)
        self._runtime.publish(Date(self._site_s, self.calendar().utc_s, self.dating.is_sure))
