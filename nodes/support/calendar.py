"""Site time as UTC, and back."""

from __future__ import annotations

from typing import NamedTuple

# A stored row whose two times agree this well with today's is of this run. No run restarts so quickly.
SAME_RUN_S = 1.0
# The two clocks waver a little, and drift apart by up to a crystal's error.
WAVER_S = 0.05
DRIFT = 2e-4


class Calendar(NamedTuple):
    """One moment on both clocks."""

    time_s: float
    utc_s: float
    speed: float = 1.0  # of site time; a log that is played with a date of its own keeps that in step

    def utc_of(self, time_s: float) -> float:
        return self.utc_s + (time_s - self.time_s) / self.speed

    def time_of(self, utc_s: float) -> float:
        return self.time_s + (utc_s - self.utc_s) * self.speed

    def doubt_s(self, time_s: float) -> float:
        """How far the date that was stored for this site time may be from `utc_of`."""
        return WAVER_S + DRIFT * min(abs(self.time_s - time_s), abs(self.time_s))

    def is_of_this_run(self, utc_s: float, stored_s: float) -> bool:
        return abs(self.utc_of(stored_s) - utc_s) < SAME_RUN_S + self.doubt_s(stored_s)

    def time_of_stored(self, utc_s: float, stored_s: float) -> float:
        """Each run's site time starts at 0, so that of an earlier run is put on today's."""
        return stored_s if self.is_of_this_run(utc_s, stored_s) else self.time_of(utc_s)
