"""What a session is told of where targets are, other than by their readings."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from dopplernet.estimator.records import Round, Start
from dopplernet.estimator.tracking.tracker import Tracker

# Nothing watched a target while the site was down, so its stored place is taken to be at least this uncertain.
UNWATCHED_SIGMA_M = 1.0


class KnownPlaces:
    def __init__(self) -> None:
        # From a table of starts, or from a recording.
        self.starts: dict[str, list[Start]] = defaultdict(list)
        # From each tag's requests. None if the tag does not know where it is.
        self.of_tags: dict[str, Start | None] = {}
        # From the store, where each target rested before a restart. None if it was moving.
        self.stored: dict[str, Start | None] = {}
        self._started: set[str] = set()

    def begin_again(self) -> None:
        """Call this when the tracker is replaced, so that the new one gets the starts too."""
        self._started.clear()

    def apply_starts(self, tracker: Tracker, target: str) -> None:
        """Gives the tracker a target's starts, unless it has had them."""
        if target in self.starts and target not in self._started:
            self._started.add(target)
            for start in self.starts[target]:
                tracker.place(target, start)

    def apply(self, tracker: Tracker, round_: Round, last_fix_s: float | None) -> None:
        """Places the round's target if we have been told of a place that is newer than our last fix of it."""
        target = round_.target
        self.apply_starts(tracker, target)
        stored = self.stored.pop(target, None)
        if target in self.of_tags:
            # A tag knows better than our track if it has slept since, or has had a fix from another estimator.
            start = self.of_tags[target]
            if start is None or start.time_s is None or start.time_s > round_.time_s:
                return
            if last_fix_s is None or last_fix_s < start.time_s:
                tracker.place(target, start)
        elif stored is not None and last_fix_s is None:
            # It may have been moved meanwhile, so all of its first readings must agree with the stored place.
            start = replace(stored, sigma_m=max(stored.sigma_m, UNWATCHED_SIGMA_M), time_s=round_.time_s)
            tracker.place(target, start)
            agrees = tracker.update(round_).readings_used == len(round_.readings)
            tracker.forget(target)
            if agrees:
                tracker.place(target, start)
