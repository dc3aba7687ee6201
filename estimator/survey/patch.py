"""The ranges that one node keeps for the distributed survey, and the patch that it makes of them."""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence

from dopplernet.estimator.records import Reading
from dopplernet.estimator.survey.reasons import UNHEARD
from dopplernet.estimator.survey.stitch import Point
from dopplernet.estimator.survey.surveyor import Surveyor

PATCH_NODES = 14
MOST_RANGES = 12_000
# The patch is made again when this share of the ranges is new, or as soon as no more come.
NEW_SHARE = 0.25


class PatchMaker:
    def __init__(self, node: str, heights_m: Mapping[str, float], target_heights_m: Mapping[str, float]) -> None:
        self.readings: deque[Reading] = deque(maxlen=MOST_RANGES)
        self.reason = UNHEARD
        self.warnings: list[str] = []
        self.noise_m = 0.0
        self._node = node
        self._heights_m = heights_m
        self._target_heights_m = target_heights_m
        self._new = self._new_when_asked = 0

    def add(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            self.readings.append(reading)
            self._new += 1

    def take_if_due(self) -> list[Reading]:
        """The ranges to make a patch of, or none if too few of them are new."""
        has_paused, self._new_when_asked = self._new == self._new_when_asked, self._new
        if self._new <= (NEW_SHARE / 5 if has_paused else NEW_SHARE) * len(self.readings):
            return []
        self._new = 0
        return list(self.readings)

    def make(self, readings: Sequence[Reading]) -> dict[str, Point]:
        """Empty if the node cannot place itself; `reason` then says why."""
        counts = Counter(reading.node for reading in readings)
        members = dict.fromkeys([self._node, *sorted(counts, key=lambda node: (-counts[node], node))[:PATCH_NODES]])
        nodes_m = {node: (math.nan, math.nan, self._heights_m.get(node, 0.0)) for node in members}
        surveyor = Surveyor(nodes_m, target_heights_m=self._target_heights_m, is_patient=False)
        surveyor.add(readings)
        survey = surveyor.result()
        self.reason, self.noise_m = survey.unplaced.get(self._node, ""), survey.range_noise_m or 0.0
        self.warnings = [words for words in survey.warnings if words.startswith((f"{self._node} ", "many paths"))]
        placed = {} if self.reason else survey.placed
        return {node: Point(x_m, y_m, sigma_m**2) for node, (x_m, y_m, sigma_m) in placed.items()}
