"""One node's part in the distributed survey.

The node surveys a *patch*: itself and its nearest neighbours, from the events that it heard, in a local frame. In each
step, it turns and shifts that patch to fit where those neighbours say that they are, and tells each of them where the
patch puts it. The node's position is the weighted mean of what it is told. That is block coordinate descent on the
disagreement between patches. Both halves must weight a disagreement alike, or the whole map would keep turning.

Every node may found a frame, and the oldest frame spreads over the rest. A note holds its sender's whole present view,
so a lost, late or repeated note does no harm, and a restarted node is soon told its position again. A node that hears
no news does no work.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from operator import mul

import numpy as np

from dopplernet.estimator.survey.distributed.notes import Label, Note, Outbox, PatchPoint, differs

MAX_NEIGHBOURS = 48
# What a neighbour last said is forgotten after this many steps.
MEMORY = 60
# Chi-square by which the patch must fit better than its mirror image.
MIRROR_MARGIN = 40.0
# A position that is this many sigmas from the others gets half the weight.
ODD_SIGMAS = 4.0
MIN_VARIANCE_M2 = 1e-6
REWEIGHTINGS = 3
# A position from an earlier survey is moved only by this many patches, whose agreed variance is at most
# `HELD_VARIANCES` times the stored one.
OPINIONS_TO_MOVE, HELD_VARIANCES = 3, 4.0
# A bend of the whole map relaxes slowly, so each move gets `MOMENTUM` times the last move added. Late notes can make
# that oscillate, so it adds at most `MAX_PUSH_SIGMAS`, and only for `PUSHED_STEPS` after a new patch or frame.
MOMENTUM, MAX_PUSH_SIGMAS, PUSHED_STEPS = 0.75, 0.2, 60


class Stitcher:
    """Finds one node's position in the shared frame, by exchanging notes with its neighbours."""

    def __init__(self, node: str, *, is_landmark: bool) -> None:
        self.label: Label | None = None
        self.position: PatchPoint | None = None
        self.landmarks: dict[str, tuple[float, float, float]] = {}
        self.patch: Mapping[str, PatchPoint] = {}
        self.notes: dict[str, tuple[int, Note]] = {}
        self._node = node
        self._foundation: Mapping[str, PatchPoint] = {}
        self._is_landmark = is_landmark
        self._steps = 0
        self.is_held, self._least_opinions, self._vaguest_m2 = False, 1, np.inf
        self._outbox, self._has_news = Outbox(), False
        self._laid_patch: Mapping[str, PatchPoint] = self.patch
        self._move_m, self._pushed_until = 0j, 0
        self._mark: PatchPoint | None = None  # the position that this node last published as a landmark

    def hear(self, neighbour: str, note: Note) -> None:
        if neighbour in self.notes or neighbour in self.patch or len(self.notes) < MAX_NEIGHBOURS:
            if neighbour not in self.notes or self.notes[neighbour][1] != note:
                self._has_news = True
                if note.own is None or note.label != self.label:
                    self._outbox.hurry(neighbour)
            self.notes[neighbour] = (self._steps, note)

    def resume(self, label: Label, position: PatchPoint, landmarks: Mapping[str, tuple[float, float, float]]) -> None:
        """Start from the position that an earlier survey gave, and hold it until this survey is nearly as precise."""
        self.is_held, self._least_opinions = True, OPINIONS_TO_MOVE
        self._vaguest_m2 = HELD_VARIANCES * position.variance_m2
        self.label, self.position, self.landmarks = label, position, dict(landmarks)
        self._has_news, self._mark = True, None

    def step(self, now_s: float) -> dict[str, Note]:
        """Take one step, and return the notes to send, by recipient."""
        self._steps += 1
        for node in [node for node, (step, _) in self.notes.items() if step <= self._steps - MEMORY]:
            del self.notes[node]
            self._has_news = True
        if self.patch is not self._laid_patch:
            self._laid_patch, self._has_news, self._pushed_until = self.patch, True, self._steps + PUSHED_STEPS
        if self._has_news:
            before = (self.position, self.is_held)
            self._outbox.put(self._think(now_s))
            self._has_news = differs(before[0], self.position) or before[1] != self.is_held
        return self._outbox.take()

    def _think(self, now_s: float) -> dict[str, Note]:
        """Update the node's frame and position from its notes, and return a note for each neighbour that needs one."""
        self._join_older_frame()
        if self.label is None and not self.patch:
            return {}
        if self.label is None:
            self.label, self._foundation = Label(now_s, self._node), self.patch
        notes = self._notes_in(self.label)

        own = {self._node: self.position} if self.position else {}
        if self.is_held and self.patch:
            # The patches of a walk's first seconds would bend a good map, and lose its frame.
            variances_m2 = {node: point.variance_m2 for node, point in self.patch.items()}
            patch_m2 = max(variances_m2[self._node], float(np.median(list(variances_m2.values()))))
            self.is_held = patch_m2 > self._vaguest_m2
        placed = {} if self.is_held else _lay(self.patch, _stated(notes) | own, MIRROR_MARGIN)
        if not placed and self.label.founder == self._node and not any(note.yours for note in notes.values()):
            # A remade patch has a new local frame, so it is aligned to the old patch before it goes out under the old
            # label.
            self._foundation = placed = _lay(self.patch, self._foundation, margin=0) or dict(self._foundation)
        opinions = [point for point in (placed.get(self._node), *(note.yours for note in notes.values())) if point]
        if len(opinions) >= self._least_opinions and not self.is_held:
            agreed = _consensus(opinions, self.position.variance_m2 if self.position else 0.0)
            if agreed.variance_m2 <= self._vaguest_m2:
                self._move_to(agreed)
        for note in (note for note in notes.values() if note.landmarks):
            self.landmarks |= {
                node: mark for node, mark in note.landmarks.items() if mark > self.landmarks.get(node, (-np.inf,))
            }
        if self._is_landmark and self.position and differs(self._mark, self.position):
            self.landmarks[self._node], self._mark = (now_s, self.position.x_m, self.position.y_m), self.position
        askers = [
            node for node, (_, note) in self.notes.items() if note.yours or note.label != self.label or not note.own
        ]
        # A neighbour that has left the patch is told so, or it would use its old position until it forgot the note.
        recipients = dict.fromkeys([*self.patch, *askers, *self._outbox.placed()])
        landmarks = dict(self.landmarks)
        return {
            node: Note(self.label, self.position, placed.get(node), landmarks)
            for node in recipients
            if node != self._node
        }

    def _move_to(self, point: PatchPoint) -> None:
        old, self.position = self.position, point
        if old is None or self._steps > self._pushed_until:
            self._move_m = 0j
            return
        push_m, most_m = MOMENTUM * self._move_m, MAX_PUSH_SIGMAS * math.sqrt(point.variance_m2)
        if abs(push_m) > most_m:  # a jump, which says nothing of the next move
            push_m = 0j
        self.position = PatchPoint(point.x_m + push_m.real, point.y_m + push_m.imag, point.variance_m2)
        self._move_m = complex(self.position.x_m - old.x_m, self.position.y_m - old.y_m)

    def _join_older_frame(self) -> None:
        """Move to an older frame if a neighbour places this node in it, or if enough do to align the patch with it."""
        for label in sorted(
            {note.label for _, note in self.notes.values() if not self.label or note.label < self.label}
        ):
            notes = self._notes_in(label)
            if any(note.yours for note in notes.values()) or _lay(self.patch, _stated(notes), MIRROR_MARGIN):
                self.label, self.position, self.landmarks = label, None, {}
                self._mark, self._pushed_until = None, self._steps + PUSHED_STEPS
                return

    def _notes_in(self, label: Label) -> dict[str, Note]:
        return {node: note for node, (_, note) in self.notes.items() if note.label == label}


def _stated(notes: Mapping[str, Note]) -> dict[str, PatchPoint]:
    return {node: note.own for node, note in notes.items() if note.own}


def _weight(variance_m2: float, gap_m: complex) -> float:
    return 1 / (variance_m2 + (abs(gap_m) / ODD_SIGMAS) ** 2 + MIN_VARIANCE_M2)


def _dot(weights: Iterable[float], points: Iterable[complex]) -> complex:
    """Return the weighted sum of points, which are complex numbers. For so few, arrays would be slower."""
    return complex(sum(map(mul, weights, points)))


def _lay(patch: Mapping[str, PatchPoint], stated: Mapping[str, PatchPoint], margin: float) -> dict[str, PatchPoint]:
    """Return the patch aligned to the stated positions by weighted Procrustes.

    The result is empty if fewer than three nodes are shared, or if the patch's mirror image fits about as well.
    """
    pairs = [(own, stated[node]) for node, own in patch.items() if node in stated]
    if len(pairs) < 3:
        return {}
    local, shared = ([complex(x_m, y_m) for x_m, y_m, _ in points] for points in zip(*pairs, strict=True))
    variances_m2 = [own.variance_m2 + theirs.variance_m2 for own, theirs in pairs]
    weights, shift_m2, turn_rad2 = [_weight(variance_m2, 0) for variance_m2 in variances_m2], 0.0, 0.0
    for left in reversed(range(REWEIGHTINGS)):
        total = sum(weights)
        centre, target = _dot(weights, local) / total, _dot(weights, shared) / total
        arms, onto = [point - centre for point in local], [point - target for point in shared]
        flipped = [arm.conjugate() for arm in arms]
        # SciPy's Procrustes gives only the better handedness, and the margin needs both.
        plain, mirrored = _dot(weights, map(mul, onto, flipped)), _dot(weights, map(mul, onto, arms))
        if 4 * abs(abs(plain) - abs(mirrored)) <= margin:
            return {}
        is_plain = abs(plain) > abs(mirrored)
        turn = plain / abs(plain) if is_plain else mirrored / abs(mirrored)
        if left:  # the fit's own variance adds to each point's
            shift_m2, turn_rad2 = 1 / total, 0.5 / _dot(weights, map(mul, arms, flipped)).real
            weights = [
                _weight(variance_m2 + shift_m2 + turn_rad2 * abs(arm) ** 2, point - turn * arm)
                for variance_m2, arm, point in zip(variances_m2, arms if is_plain else flipped, onto, strict=True)
            ]
    laid = {}
    for node, (x_m, y_m, variance_m2) in patch.items():
        arm = complex(x_m, y_m) - centre
        point = target + turn * (arm if is_plain else arm.conjugate())
        laid[node] = PatchPoint(point.real, point.imag, variance_m2 + shift_m2 + turn_rad2 * abs(arm) ** 2)
    return laid


def _consensus(opinions: list[PatchPoint], own_variance_m2: float) -> PatchPoint:
    """Return the robust weighted mean of several positions for one node.

    Patches share their events, so many positions are no more certain than one, and their scatter adds to the variance.
    """
    points, variances_m2 = [complex(x_m, y_m) for x_m, y_m, _ in opinions], [one.variance_m2 for one in opinions]
    gaps_m = np.abs(np.subtract.outer(points, points))
    middle = points[(gaps_m @ np.add(variances_m2, MIN_VARIANCE_M2) ** -0.5).argmin()]
    added_m2 = min(own_variance_m2, max(variances_m2) + MIN_VARIANCE_M2)
    rows = list(zip(variances_m2, points, strict=True))
    for _ in range(REWEIGHTINGS - 1):
        weights = [_weight(variance_m2 + added_m2, point - middle) for variance_m2, point in rows]
        middle = _dot(weights, points) / sum(weights)
    weights = [_weight(variance_m2, point - middle) for variance_m2, point in rows]
    squares_m2 = [variance_m2 + MIN_VARIANCE_M2 + abs(point - middle) ** 2 for variance_m2, point in rows]
    return PatchPoint(middle.real, middle.imag, _dot(weights, squares_m2).real / sum(weights))
