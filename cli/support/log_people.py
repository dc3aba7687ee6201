"""Follows the people in a log's speeds that name no target."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter

from dopplernet.broker.recording.scenery import Scenery
from dopplernet.estimator.records import AnyEstimate, AnyReading, Round
from dopplernet.estimator.tracking.people.radars import View
from dopplernet.estimator.tracking.people.scans import Scans
from dopplernet.estimator.tracking.people.tracker import PeopleTracker
from dopplernet.formats.places.tables import Point

_TIME = attrgetter("time_s")


class LogPeople:
    def __init__(self, nodes_m: Mapping[str, Point], height_m: float, scenery: Scenery | None) -> None:
        """A recording's scenery has the radars' beams."""
        views = {node.id: View(*node.beam) for node in (scenery.nodes if scenery else ()) if node.beam}
        self.tracker = PeopleTracker(nodes_m, height_m=height_m, views=views)
        self.scan_times_s: list[float] = []
        self.names: set[str] = set()
        self._scans = Scans()
        self._tags = dict[str, AnyEstimate]()

    def track(self, readings: Sequence[AnyReading], tag_fixes: Sequence[AnyEstimate]) -> list[AnyEstimate]:
        """Takes a part of the log, and the fixes of its named targets. Gives all fixes, in order of time."""
        fixes = list(tag_fixes)
        taken = 0
        for scan in self._scans.add(readings):
            until = bisect.bisect_right(tag_fixes, scan.time_s, key=_TIME)
            self._tags |= {fix.target: fix for fix in tag_fixes[taken:until]}
            fixes += self._follow([scan])
            taken = until
        self._tags |= {fix.target: fix for fix in tag_fixes[taken:]}
        return sorted(fixes, key=_TIME)

    def finish(self) -> list[AnyEstimate]:
        """At the end of a stretch of the log."""
        fixes = self._follow(self._scans.close())
        self.tracker.restart()
        self._tags.clear()
        return fixes

    def _follow(self, scans: Iterable[Round]) -> list[AnyEstimate]:
        fixes: list[AnyEstimate] = []
        for scan in scans:
            self.scan_times_s.append(scan.time_s)
            fixes += self.tracker.update(scan.time_s, scan.readings, tags=self._tags.values())
        self.names.update(fix.target for fix in fixes)
        return fixes
