"""An anchor's part in the distributed survey. It hears only what is addressed to it, by tags and neighbours."""

from __future__ import annotations

import asyncio
import math
import random
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import UNSET, UnsetType

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Placed, RememberedPlace, Sighting, SurveyNote
from dopplernet.estimator.records import Reading
from dopplernet.estimator.survey.distributed.notes import Label, Note, PatchPoint
from dopplernet.estimator.survey.distributed.patch import PatchMaker
from dopplernet.estimator.survey.distributed.stitch import Stitcher
from dopplernet.estimator.survey.distributed.survey_map import SITE_FRAME
from dopplernet.estimator.survey.frame import MAX_LANDMARKS, Frame, References, find_frame
from dopplernet.estimator.survey.surveyor import tolerance_m
from dopplernet.nodes.support.recall import ask_store

STEP_S = 0.5
MIN_PATCH_PERIOD_S = 3.0
# The stored map's label is older than any that a run can create, so its frame wins over all others.
REMEMBERED = Label(-1e9, "store")
ALONE = "its neighbours could not be placed with it; walk a loop between it and them"


class AnchorSurveyor(Actor):
    role = "surveyor"

    def __init__(
        self,
        runtime: Runtime,
        heights_m: Mapping[str, float],
        target_heights_m: Mapping[str, float],
        references: References,
        *,
        has_store: bool = False,
    ) -> None:
        super().__init__(runtime)
        self._references = references
        self._landmarks = references.nodes()[:MAX_LANDMARKS]
        self.maker = PatchMaker(self.id, heights_m, target_heights_m)
        self.stitcher = Stitcher(self.id, is_landmark=self.id in self._landmarks)
        self._frame_warnings: list[str] = []
        self._has_store = has_store
        self._remembered_frame = ""
        self._remembered_offset_m: float | UnsetType = UNSET
        self._frame: Frame | None = None
        self._framed_by: object = None  # the inputs from which `_frame` was computed
        if has_store:
            runtime.subscribe(RememberedPlace, self._hear_remembered, key=self.id)
        runtime.subscribe(Sighting, self._hear_sighting, key=self.id)
        runtime.subscribe(SurveyNote, self._hear_note, key=self.id)

    def start(self) -> None:
        if self._has_store:
            ask_store(self.runtime)
        self.runtime.spawn(self._make_patches())
        # Each anchor steps at a random phase. In lockstep, the odd and the even steps would never mix, and could settle
        # on two different maps.
        first_s = self.runtime.now_s() + STEP_S * random.Random(self.id).random()
        self.runtime.call_at(first_s, lambda: self.runtime.every(STEP_S, self._step))

    def warnings(self) -> Sequence[str]:
        return self.maker.warnings + self._frame_warnings

    def _hear_remembered(self, remembered: RememberedPlace) -> None:
        """Resume from the stored map. The survey goes on, so it still improves, and notices a moved anchor."""
        self._remembered_frame = remembered.frame
        self._remembered_offset_m = remembered.range_offset_m
        if self.stitcher.label != REMEMBERED or self.stitcher.position is None:
            x_m, y_m, sigma_m = remembered.place
            marks = {node: (REMEMBERED.founded_s, *mark_m) for node, mark_m in remembered.landmarks.items()}
            self.stitcher.resume(REMEMBERED, PatchPoint(x_m, y_m, sigma_m**2), marks)

    def _hear_sighting(self, sighting: Sighting) -> None:
        self.maker.add(
            [Reading(time_s, sighting.target, node, "range_m", range_m) for time_s, node, range_m in sighting.ranges]
        )

    def _hear_note(self, note: SurveyNote) -> None:
        own, yours = note.own and PatchPoint(*note.own), note.yours and PatchPoint(*note.yours)
        landmarks = {node: mark for node, mark in note.landmarks.items() if node in self._landmarks}
        self.stitcher.hear(note.neighbour, Note(Label(note.founded_s, note.founder), own, yours, landmarks))

    async def _make_patches(self) -> None:
        """Refit the local map whenever that is due, in a thread so that the anchor misses no window."""
        while True:
            await asyncio.sleep(STEP_S)
            if readings := self.maker.take_if_due():
                # Keep the old patch if the ranges give no new one, as happens just after a node was moved.
                self.stitcher.patch = await asyncio.to_thread(self.maker.make, readings) or self.stitcher.patch
                await asyncio.sleep(MIN_PATCH_PERIOD_S)

    def _step(self) -> None:
        for node, note in self.stitcher.step(self.runtime.now_s()).items():
            self.runtime.publish(SurveyNote(node, self.id, *note.label, note.own, note.yours, dict(note.landmarks)))
        self.runtime.publish(self._placed())

    def _placed(self) -> Placed:
        label, point = self.stitcher.label, self.stitcher.position
        if label is None or point is None:
            return Placed(self.id, None, reason=self.maker.reason or ALONE)
        marks_m = {node: mark[1:] for node in self._landmarks if (mark := self.stitcher.landmarks.get(node))}
        name = f"{label.founder}@{label.founded_s:.3f}+{len(marks_m)}"
        if label == REMEMBERED and self._remembered_frame:
            name = self._remembered_frame
        offset_m = self._offset_m()
        if not marks_m:
            return Placed(self.id, (point.x_m, point.y_m, math.sqrt(point.variance_m2)), name, range_offset_m=offset_m)
        if self._frame is None or self._framed_by != (marks_m, self.maker.noise_m):
            self._framed_by = (marks_m, self.maker.noise_m)
            points_m = {n: np.array(at) for n, at in marks_m.items()}
            self._frame = find_frame(points_m, self._references, tolerance_m(self.maker.noise_m), is_whole=False)
        frame = self._frame
        self._frame_warnings = frame.warnings if self.id in marks_m and len(marks_m) == len(self._landmarks) else []
        x_m, y_m = frame.used.surveyed_m.get(self.id) or frame.apply(np.array(point[:2])).tolist()
        sigma_m = 0.0 if self.id in frame.used.surveyed_m else frame.scale * math.sqrt(point.variance_m2)
        return Placed(self.id, (x_m, y_m, sigma_m), SITE_FRAME if frame.is_fixed else name, range_offset_m=offset_m)

    def _offset_m(self) -> float | UnsetType:
        """Return the range offset: the stored one, until a patch is precise enough to move the stored place."""
        found_m = self.maker.offset_m
        return self._remembered_offset_m if found_m is None or self.stitcher.is_held else found_m
