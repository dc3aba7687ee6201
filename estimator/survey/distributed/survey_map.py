"""Combines the anchors' reports of their positions into one map."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Protocol

from dopplernet.estimator.survey.result import Placement

SITE_FRAME = "site"


class PlaceReport(Protocol):
    """The fields of the message `Placed`, which this package may not import."""

    @property
    def node(self) -> str: ...
    @property
    def place(self) -> tuple[float, float, float] | None: ...
    @property
    def frame(self) -> str: ...
    @property
    def reason(self) -> str: ...
    @property
    def range_offset_m(self) -> object: ...  # a number, if it has one


class SurveyMap:
    def __init__(self, nodes_m: Mapping[str, Sequence[float]]) -> None:
        """`nodes_m` gives each node's (x, y, z). Its x and y are NaN unless it is already surveyed."""
        self._given_m = nodes_m
        self.reports: dict[str, PlaceReport] = {}

    def hear(self, placed: PlaceReport) -> None:
        # An anchor that was restarted does not yet know where it is, but it has not gone anywhere.
        if placed.node in self._given_m and (placed.place or not self._is_placed(placed.node)):
            self.reports[placed.node] = placed

    def best(self) -> tuple[str, dict[str, Placement]]:
        """Return the name of the frame that holds the most nodes, and those nodes' positions."""
        frames: dict[str, dict[str, Placement]] = defaultdict(dict)
        frames[SITE_FRAME] = {
            node: Placement(x, y, 0.0) for node, (x, y, _) in self._given_m.items() if not math.isnan(x)
        }
        for node in self._given_m:
            if (report := self.reports.get(node)) and report.place:
                frames[report.frame][node] = Placement(*report.place)
        return max(frames.items(), key=lambda frame: len(frame[1]))

    def nodes_m(self) -> dict[str, tuple[float, float, float]]:
        return {node: (x_m, y_m, self._given_m[node][2]) for node, (x_m, y_m, _) in self.best()[1].items()}

    def range_offsets_m(self) -> dict[str, float]:
        """Return the range offset of each node that has reported one."""
        found = ((node, report.range_offset_m) for node, report in self.reports.items())
        return {node: offset_m for node, offset_m in found if isinstance(offset_m, int | float)}

    def _is_placed(self, node: str) -> bool:
        return node in self.reports and self.reports[node].place is not None
