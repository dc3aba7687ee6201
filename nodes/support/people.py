"""The estimator's part in following people who carry nothing."""

from __future__ import annotations

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, Sequence

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Fix, ReadingMessage, Remembered
from dopplernet.estimator.records import Estimate, Round
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.tracking.people.names import LIVE_NAMES
from dopplernet.estimator.tracking.people.scans import MAX_SPAN_S, Scans
from dopplernet.estimator.tracking.people.tracker import PeopleTracker, strayed
from dopplernet.estimator.tracking.people.trust import WAITING_S
from dopplernet.formats.records import measured

NewPeopleTracker = Callable[[Iterable[str]], PeopleTracker]
# Real time that a log's open scan waits beyond its span, for lists that are held up.
PATIENCE_S = 1.0


class People:
    def __init__(
        self, runtime: Runtime, new_tracker: NewPeopleTracker, publish: Callable[[Estimate, float, str], None]
    ) -> None:
        """It hears all fixes, since a tag's may come from another estimator, and a robot's from the robot.

        `publish` takes a fix, its window and its status.
        """
        self._runtime = runtime
        self._publish = publish
        self._tracker = new_tracker(self._names())
        self._scans = Scans()
        self._closing: asyncio.TimerHandle | None = None
        self._tags: dict[str, Fix] = {}
        self._by_last_use = OrderedDict.fromkeys(LIVE_NAMES)
        self._newest: dict[str, Estimate] = {}  # of each person, from whichever estimator
        runtime.subscribe(Fix, self._hear_fix)
        runtime.subscribe(Remembered, self._hear_remembered)

    def follow(self, readings: Sequence[ReadingMessage]) -> None:
        """Takes one round of lists."""
        first = readings[0]
        speeds = measured(readings)
        if not first.external:
            self._track([Round(first.time_s, first.target, speeds)], first.window_s, {one.node for one in readings})
            return
        # A log has no empty lists, and its radars may not be in step, so only silence closes its last scan.
        self._track(self._scans.add(speeds), first.window_s)
        if self._closing is not None:
            self._closing.cancel()
        closes_s = self._runtime.now_s() + MAX_SPAN_S + PATIENCE_S * self._runtime.clock.rate
        self._closing = self._runtime.call_at(closes_s, lambda: self._track(self._scans.close(), first.window_s))

    def warnings(self, within_s: float) -> list[str]:
        return self._tracker.warnings(within_s)

    def _track(self, scans: Iterable[Round], window_s: float, radars: Collection[str] | None = None) -> None:
        for scan in scans:
            fixes = self._tracker.update(scan.time_s, scan.readings, radars=radars, tags=self._tags.values())
            self._newest |= {fix.target: fix for fix in fixes}
            ended = self._orphans_ended(scan.time_s)
            self._newest |= {fix.target: fix for fix in ended}
            for fix in (*fixes, *ended):
                self._publish(fix, window_s, fix.status)

    def _orphans_ended(self, time_s: float) -> list[Estimate]:
        """The last fixes of the tracks that an earlier estimator left, as unsure as if they had ended in time."""
        return [
            strayed(fix, fix.time_s + WAITING_S)._replace(time_s=time_s, status="ended")
            for fix in self._newest.values()
            if fix.status != "ended" and time_s - fix.time_s > WAITING_S
        ]

    def _hear_remembered(self, remembered: Remembered) -> None:
        if remembered.target in self._by_last_use and remembered.target not in self._newest:
            self._hear_fix(remembered.fix)

    def _hear_fix(self, fix: Fix) -> None:
        if fix.target in self._by_last_use:
            self._by_last_use.move_to_end(fix.target)
            if fix.target not in self._newest or fix.time_s > self._newest[fix.target].time_s:
                self._newest[fix.target] = Estimate._make(getattr(fix, field) for field in Estimate._fields)
        elif fix.target in self._tags or len(self._tags) < MAX_TAGS:
            self._tags[fix.target] = fix

    def _names(self) -> Iterable[str]:
        """The one that has been out of use longest, also by an estimator that it took over from."""
        while True:
            self._by_last_use.move_to_end(name := next(iter(self._by_last_use)))
            yield name
