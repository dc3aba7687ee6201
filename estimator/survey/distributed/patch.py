"""Keeps one node's ranges for the distributed survey, and makes its patch: a local map of it and its neighbours."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dopplernet.estimator.records import Array, Reading
from dopplernet.estimator.survey.distributed.notes import PatchPoint
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.reasons import UNHEARD
from dopplernet.estimator.survey.result import Survey
from dopplernet.estimator.survey.solver.grow import MIN_NODES, with_events
from dopplernet.estimator.survey.solver.locate import loss
from dopplernet.estimator.survey.solver.state import Map
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.estimator.survey.thinning import thin

PATCH_NODES = 14
# A full buffer of ranges is thinned to well below its limit, so that thinning is seldom needed.
MAX_RANGES, THINNED_RANGES = 12_000, 9_000
# The patch is made again when this fraction of the ranges is new, or as soon as no more come.
NEW_FRACTION = 0.25
# The newest `RECENT_FRACTION` of the ranges is also surveyed alone. The older ranges are stale if the map of all ranges
# fits each of the newest worse by `STALE_LOSS` in log likelihood.
RECENT_FRACTION, STALE_LOSS = 1 / 3, 0.1
BLOCKED = "many paths"


class PatchMaker:
    def __init__(self, node: str, heights_m: Mapping[str, float], target_heights_m: Mapping[str, float]) -> None:
        self.readings: list[Reading] = []
        self.reason = UNHEARD
        self.warnings: list[str] = []
        self.noise_m = 0.0
        self.offset_m: float | None = None
        self._node = node
        self._heights_m = heights_m
        self._target_heights_m = target_heights_m
        self._new = self._new_when_asked = 0
        self._has_filled = False
        # `make` runs in a thread, so it sets this and leaves `readings` alone.
        self._stale_before_s = -math.inf

    def add(self, readings: Sequence[Reading]) -> None:
        self.readings += readings
        self._new += len(readings)
        if len(self.readings) > MAX_RANGES:
            self.readings, self._has_filled = thin(self._current(), THINNED_RANGES), True

    def take_if_due(self) -> list[Reading]:
        """Return the ranges to make a patch of, or none if too few of them are new."""
        has_paused, self._new_when_asked = self._new == self._new_when_asked, self._new
        if self._new <= (NEW_FRACTION / 5 if has_paused else NEW_FRACTION) * len(self.readings):
            return []
        self._new = 0
        return self._current()

    def make(self, readings: Sequence[Reading]) -> dict[str, PatchPoint]:
        """Survey the readings, and return the patch. It is empty if the node is not placed; `reason` says why."""
        if len(readings) > MAX_RANGES / 2:
            readings = thin(readings)  # or the patch would hold only the nodes near a long-resting tag
        counts = Counter(reading.node for reading in readings)
        members = dict.fromkeys([self._node, *sorted(counts, key=lambda node: (-counts[node], node))[:PATCH_NODES]])
        survey = self._survey(members, readings)
        # No range is dropped for its age, so ranges from before a node was moved must be detected.
        if self._has_filled and (recent := readings[int((1 - RECENT_FRACTION) * len(readings)) :]):
            newer = self._survey(members, recent)
            if self._supersedes(newer, survey, recent):
                survey, self._stale_before_s = newer, recent[0].time_s
        self.reason, self.noise_m = survey.unplaced.get(self._node, ""), survey.range_noise_m or 0.0
        self.warnings = [words for words in survey.warnings if words.startswith((f"{self._node} ", BLOCKED))]
        self.offset_m = survey.offsets_m.get(self._node, self.offset_m)
        placed = {} if self.reason else survey.placed
        return {node: PatchPoint(x_m, y_m, sigma_m**2) for node, (x_m, y_m, sigma_m) in placed.items()}

    def _current(self) -> list[Reading]:
        return [reading for reading in self.readings if reading.time_s >= self._stale_before_s]

    def _survey(self, members: Iterable[str], readings: Sequence[Reading]) -> Survey:
        nodes_m = {node: (math.nan, math.nan, self._heights_m.get(node, 0.0)) for node in members}
        surveyor = Surveyor(nodes_m, target_heights_m=self._target_heights_m, is_patient=False)
        surveyor.add(readings)
        return surveyor.result()

    def _supersedes(self, newer: Survey, whole: Survey, recent: Sequence[Reading]) -> bool:
        """Return whether the recent ranges alone give a precise map, which fits them clearly better than `whole`."""
        noise_m, heard = newer.range_noise_m, {self._node, *(reading.node for reading in recent)}
        if noise_m is None or any(words.startswith(BLOCKED) for words in newer.warnings):
            return False
        sharp = {node for node, place in newer.placed.items() if place.sigma_m < noise_m}
        shared = [node for node in whole.placed if node in heard]
        if self._node not in sharp or not sharp.issuperset(shared):
            return False
        if len(shared) < MIN_NODES:  # the old and new ranges together fit no map
            return True
        ranges = Ranges.of(
            [reading for reading in recent if reading.node in shared],
            {node: row for row, node in enumerate(shared)},
            np.array([self._heights_m.get(node, 0.0) for node in shared]),
            lambda target: self._target_heights_m.get(target, 0.0),
        )
        ranges = ranges.aligned() if ranges.are_thin() else ranges
        new, old = (_losses(ranges, survey, shared, noise_m) for survey in (newer, whole))
        # It must hold in both halves, or the newer map may just have bent to fit one spot where the tag stayed.
        return all(half.sum() > STALE_LOSS * len(half) for half in np.array_split(old - new, 2))


def _losses(ranges: Ranges, survey: Survey, nodes: Sequence[str], noise_m: float) -> Array:
    """Return the robust loss, on the survey's map, of each range whose event can be located."""
    nodes_m = np.array([survey.placed[node][:2] for node in nodes])
    fit = with_events(
        ranges, Map.of(nodes_m, RangeNoise(noise_m), np.array([survey.offsets_m[node] for node in nodes]))
    )
    return loss(fit.residuals_m(ranges.where(ranges.sizes()[ranges.events] >= MIN_NODES)) / noise_m)
