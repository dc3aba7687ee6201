"""Groups the radars' speeds into scans, which count as simultaneous even if the radars report at different times."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from operator import attrgetter

from dopplernet.estimator.records import NOBODY, AnyReading, Round

# Rounds of one radar each are taken as one scan for up to this long. A walker turns little in it.
MAX_SPAN_S = 0.25


class Scans:
    def __init__(self) -> None:
        self._open: list[AnyReading] = []

    def add(self, readings: Iterable[AnyReading]) -> Iterator[Round]:
        """Add whole rounds, and yield the scans that are complete. A round with several radars is a scan by itself."""
        for time_s, group in itertools.groupby(sorted(readings), key=attrgetter("time_s")):
            own = list(group)
            nodes = {reading.node for reading in own}
            if self._open and (
                len(nodes) > 1
                or time_s - self._open[0].time_s > MAX_SPAN_S
                or any(reading.node in nodes for reading in self._open)
            ):
                yield from self.close()
            self._open += own
            if len(nodes) > 1:
                yield from self.close()

    def close(self) -> list[Round]:
        """Close the open scan, if there is one, and return it with the time of its last speeds."""
        readings = self._open
        self._open = []
        return [Round(readings[-1].time_s, NOBODY, readings)] if readings else []
