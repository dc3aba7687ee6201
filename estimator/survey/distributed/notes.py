"""What neighbours tell each other in the distributed survey, and when that is worth a message."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

# A note that has not changed is resent after this many steps, for a neighbour that missed it or was restarted.
REFRESH = 4
# A point is news once it has moved by this fraction of its sigma, or its variance has changed by this fraction.
NEWS_SIGMAS, NEWS_VARIANCE = 0.02, 0.05


class PatchPoint(NamedTuple):
    x_m: float
    y_m: float
    variance_m2: float


class Label(NamedTuple):
    """Names a coordinate frame. When two frames meet, the one with the lesser label, which is the older, wins."""

    founded_s: float
    founder: str


class Note(NamedTuple):
    """What a node tells one neighbour: its frame, where it is, and where its patch puts that neighbour."""

    label: Label
    own: PatchPoint | None
    yours: PatchPoint | None
    # The (time, x, y) of each surveyed or taped node in this frame. Neighbours pass these on to each other.
    landmarks: Mapping[str, tuple[float, float, float]]


def differs(old: PatchPoint | None, new: PatchPoint | None) -> bool:
    """Return whether a point has changed by enough to be worth a message."""
    if old is None or new is None:
        return old is not new
    is_moved = math.hypot(new.x_m - old.x_m, new.y_m - old.y_m) > NEWS_SIGMAS * math.sqrt(new.variance_m2)
    return is_moved or abs(new.variance_m2 - old.variance_m2) > NEWS_VARIANCE * new.variance_m2


class Outbox:
    """Holds the last note to each neighbour. A refresh repeats the note exactly, so it costs its reader no work."""

    def __init__(self) -> None:
        self._notes: dict[str, Note] = {}
        self._due: dict[str, int] = {}  # steps until each is sent

    def put(self, notes: Mapping[str, Note]) -> None:
        """Replace the notes with all that the node now has to say. Those that have changed are due at once."""
        for node, note in notes.items():
            if (old := self._notes.get(node)) is None or _is_news(old, note):
                self._notes[node], self._due[node] = note, 0
        for node in self._notes.keys() - notes.keys():
            del self._notes[node], self._due[node]

    def hurry(self, node: str) -> None:
        if node in self._due:
            self._due[node] = 0

    def take(self) -> dict[str, Note]:
        """Return the notes to send in this step, and count down to the others."""
        notes = {node: self._notes[node] for node, steps in self._due.items() if not steps}
        self._due = {node: (steps - 1) % REFRESH for node, steps in self._due.items()}
        return notes

    def placed(self) -> list[str]:
        """Return the neighbours whose last note gave them a position."""
        return [node for node, note in self._notes.items() if note.yours]


def _is_news(old: Note, new: Note) -> bool:
    is_other = old.label != new.label or old.landmarks != new.landmarks
    return is_other or differs(old.own, new.own) or differs(old.yours, new.yours)
