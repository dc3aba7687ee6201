"""How far one person's track can be trusted, and when it is over."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dopplernet.estimator.records import Status

# A track is trusted if three things hold. It almost surely exists. Its sigma is below `TRUSTED_RADII` times the radars'
# RMS distance from their centroid. And since it was last in doubt, it has fitted `TRUSTED_CHECKS` speeds beyond the two
# in each scan that any velocity would fit.
TRUSTED_EXISTENCE = 0.99
TRUSTED_RADII = 0.15
TRUSTED_CHECKS = 20.0
# A track that is pieced together from several people's speeds gains less likelihood than a real person would. It is in
# doubt if it gains less than this fraction over `MEMORY` scans, and is dropped after `DOUBT_S` of that.
TRUSTED_GAIN = 0.5
MEMORY = 6.0
DOUBT_S = 3.0
# An unseen person's track is held for `HOLD_S`. A lost track's name waits `WAITING_S` for a new track to inherit it.
HOLD_S = 10.0
WAITING_S = 3.0
# A person counts as seen by taking at least this many speeds, on average, in a scan.
SEEING_RADARS = 1.5


@dataclass
class PersonTrack:
    """The evidence that one of the filter's tracks is a real person."""

    seen_s: float
    fitted_s: float
    gain: float = 0.0
    expected_gain: float = 0.0
    checks: float = 0.0
    was_trusted: bool = False
    name: str | None = None

    def note(
        self, time_s: float, gain: float, expected_gain: float, speeds: float, sole_speeds: float, people: float
    ) -> None:
        """Add one scan's evidence.

        With more `people`, more speeds fit by chance, so fewer count as checks. A speed that is shared with another
        person never counts.
        """
        self.gain += gain - self.gain / MEMORY
        self.expected_gain += expected_gain - self.expected_gain / MEMORY
        if speeds < SEEING_RADARS:
            self.fitted_s = time_s
        elif self.gain >= TRUSTED_GAIN * self.expected_gain:
            self.seen_s = self.fitted_s = time_s
            self.checks += max(min(speeds - math.log(max(people, 1.0)), sole_speeds) - 2, 0)
        else:
            self.checks = 0.0

    def status(self, time_s: float, existence: float, *, is_sharp: bool, is_still: bool) -> Status:
        is_seen = self.seen_s == time_s
        if not (is_sharp and self.checks >= TRUSTED_CHECKS and existence > (TRUSTED_EXISTENCE if is_seen else 0.5)):
            return "searching"
        if is_still:
            return "resting"
        return "ok" if is_seen else "coasting"

    def is_over(self, time_s: float) -> bool:
        return time_s - self.seen_s > (HOLD_S if self.was_trusted else WAITING_S) or time_s - self.fitted_s > DOUBT_S
