"""Puts the anchors' own reports of where they are together into one map, for those who use it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from dopplernet.broker.messages import Placed, Sighting
from dopplernet.estimator.survey.result import Placement

SITE_FRAME = "site"
# In the bundle that a tag sends to one anchor.
MOST_RANGES = 512

Point = tuple[float, float, float]


def sightings(target: str, ranges: Iterable[tuple[float, str, float]]) -> list[Sighting]:
    """A tag's ranges (time, node, metres) of one moment or so, for each node among them."""
    bundle = tuple(ranges)[:MOST_RANGES]
    return [Sighting(node, target, bundle) for node in dict.fromkeys(node for _, node, _ in bundle)]


class Atlas:
    def __init__(self, nodes_m: Mapping[str, Sequence[float]]) -> None:
        """Nodes (x, y, z) whose x and y are NaN unless they are surveyed."""
        self._given_m = nodes_m
        self.reports: dict[str, Placed] = {}

    def hear(self, placed: Placed) -> None:
        # An anchor that was restarted does not yet know where it is, but it has not gone anywhere.
        if placed.node in self._given_m and (placed.place or not self._is_placed(placed.node)):
            self.reports[placed.node] = placed

    def best(self) -> tuple[str, dict[str, Placement]]:
        """The frame that holds the most nodes, and those nodes."""
        frames: dict[str, dict[str, Placement]] = defaultdict(dict)
        frames[SITE_FRAME] = {
            node: Placement(x, y, 0.0) for node, (x, y, _) in self._given_m.items() if not math.isnan(x)
        }
        for node in self._given_m:
            if (report := self.reports.get(node)) and report.place:
                frames[report.frame][node] = Placement(*report.place)
        return max(frames.items(), key=lambda frame: len(frame[1]))

    def nodes_m(self) -> dict[str, Point]:
        return {node: (x_m, y_m, self._given_m[node][2]) for node, (x_m, y_m, _) in self.best()[1].items()}

    def _is_placed(self, node: str) -> bool:
        return node in self.reports and self.reports[node].place is not None
