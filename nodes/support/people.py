"""The estimator's part in following people who carry nothing."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Fix, ReadingMessage
from dopplernet.estimator.records import Estimate, Round
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.tracking.people.names import LIVE_NAMES
from dopplernet.estimator.tracking.people.scans import Scans
from dopplernet.estimator.tracking.people.tracker import PeopleTracker
from dopplernet.formats.records import measured

NewPeopleTracker = Callable[[Iterable[str]], PeopleTracker]


class People:
    def __init__(self, runtime: Runtime, new_tracker: NewPeopleTracker) -> None:
        """It hears all fixes, since a tag's may come from another estimator, and a robot's from the robot."""
        self._tracker, self._scans = new_tracker(self._names()), Scans()
        self._tags: dict[str, Fix] = {}
        self._by_last_use = OrderedDict.fromkeys(LIVE_NAMES)
        runtime.subscribe(Fix, self._hear_fix)

    def follow(self, readings: Sequence[ReadingMessage]) -> list[Estimate]:
        """Takes one round of lists."""
        first, speeds = readings[0], measured(readings)
        # A log has no empty lists, and its radars may not be in step.
        scans = self._scans.add(speeds) if first.external else [Round(first.time_s, first.target, speeds)]
        radars = None if first.external else {reading.node for reading in readings}
        tags = self._tags.values()
        return [
            fix for one in scans for fix in self._tracker.update(one.time_s, one.readings, radars=radars, tags=tags)
        ]

    def warnings(self, within_s: float) -> list[str]:
        return self._tracker.warnings(within_s)

    def _hear_fix(self, fix: Fix) -> None:
        if fix.target in self._by_last_use:
            self._by_last_use.move_to_end(fix.target)
        elif fix.target in self._tags or len(self._tags) < MAX_TAGS:
            self._tags[fix.target] = fix

    def _names(self) -> Iterable[str]:
        """The one that has been out of use longest, also by an estimator that it took over from."""
        while True:
            self._by_last_use.move_to_end(name := next(iter(self._by_last_use)))
            yield name
