"""Tracks people within a session.

It gathers their speeds into scans, manages their names, and leaves out those who carry tags.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from dopplernet.estimator.records import AnyEstimate, Estimate, Round
from dopplernet.estimator.tracking.people.names import LIVE_NAMES
from dopplernet.estimator.tracking.people.radars import View
from dopplernet.estimator.tracking.people.scans import Scans
from dopplernet.estimator.tracking.people.tracker import PeopleTracker, strayed
from dopplernet.estimator.tracking.people.trust import WAITING_S

MAX_TAGS_WATCHED = 10_000


class PeopleSettings(NamedTuple):
    radars_m: Mapping[str, Sequence[float]]
    height_m: float
    views: Mapping[str, View]
    # A running site shares a fixed set of names among its estimators. In a log, each person gets a new name.
    reuses_names: bool = False


class NamePool:
    """The names that a site's estimators share, with the newest fix that any of them gave under each name."""

    def __init__(self) -> None:
        self._by_last_use = OrderedDict.fromkeys(LIVE_NAMES)
        self.newest: dict[str, AnyEstimate] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._by_last_use

    def names(self) -> Iterator[str]:
        """Yield names for ever, each time the one that has been out of use for longest."""
        while True:
            name = next(iter(self._by_last_use))
            self._by_last_use.move_to_end(name)
            yield name

    def hear(self, fix: AnyEstimate) -> None:
        self._by_last_use.move_to_end(fix.target)
        if fix.target not in self.newest or fix.time_s > self.newest[fix.target].time_s:
            self.newest[fix.target] = fix

    def end_abandoned(self, time_s: float) -> list[Estimate]:
        """Return an `ended` fix for each track that another estimator abandoned.

        Its uncertainty is what it would have been had the track ended on time.
        """
        ended = [
            strayed(fix, fix.time_s + WAITING_S)._replace(time_s=time_s, status="ended")
            for fix in self.newest.values()
            if fix.status != "ended" and time_s - fix.time_s > WAITING_S
        ]
        self.newest |= {fix.target: fix for fix in ended}
        return ended


class PeopleFollower:
    """A `PeopleTracker` with its scans and names.

    It must hear tags' fixes, so that a person who carries a tag is not counted twice.
    """

    def __init__(self, settings: PeopleSettings) -> None:
        self.scans = Scans()
        self._pool = NamePool() if settings.reuses_names else None
        self._tags: dict[str, AnyEstimate] = {}
        self.tracker = PeopleTracker(
            settings.radars_m,
            height_m=settings.height_m,
            views=settings.views,
            names=self._pool.names() if self._pool else None,
        )

    def hear(self, fix: AnyEstimate) -> None:
        """Takes a tag's fix, or a person's from any estimator."""
        if self._pool and fix.target in self._pool:
            self._pool.hear(fix)
        elif fix.target in self._tags or len(self._tags) < MAX_TAGS_WATCHED:
            self._tags[fix.target] = fix

    def remember(self, fix: AnyEstimate) -> None:
        """Takes a person's last fix from before a restart, so that the track can be ended."""
        if self._pool and fix.target in self._pool and fix.target not in self._pool.newest:
            self._pool.hear(fix)

    def follow(self, scans: Iterable[Round], radars: Collection[str] | None = None) -> list[Estimate]:
        """Returns the people's fixes. `radars` are those that listened, if that is known."""
        fixes: list[Estimate] = []
        for scan in scans:
            found = self.tracker.update(scan.time_s, scan.readings, radars=radars, tags=self._tags.values())
            fixes += found
            if self._pool:
                self._pool.newest |= {fix.target: fix for fix in found}
                fixes += self._pool.end_abandoned(scan.time_s)
        return fixes

    def restart(self) -> None:
        self.tracker.restart()
        self._tags.clear()
