"""Site time as UTC, and back."""

from __future__ import annotations

from typing import NamedTuple

# A stored row is from this run if its site time and UTC agree this well with the calendar. No run restarts so quickly.
SAME_RUN_S = 1.0
# The two clocks waver a little, and drift apart by up to a crystal's error.
WAVER_S = 0.05
DRIFT = 2e-4


class Calendar(NamedTuple):
    """Converts between site time and UTC, from one moment that is known on both clocks."""

    time_s: float
    utc_s: float
    speed: float = 1.0  # site seconds per UTC second. It is 1 for a played log that has its own dates

    def utc_of(self, time_s: float) -> float:
        return self.utc_s + (time_s - self.time_s) / self.speed

    def time_of(self, utc_s: float) -> float:
        return self.time_s + (utc_s - self.utc_s) * self.speed

    def doubt_s(self, time_s: float) -> float:
        """Return how far the date that was stored for this site time may be from what `utc_of` gives."""
        return WAVER_S + DRIFT * min(abs(self.time_s - time_s), abs(self.time_s))

    def is_of_this_run(self, utc_s: float, stored_s: float) -> bool:
        return abs(self.utc_of(stored_s) - utc_s) < SAME_RUN_S + self.doubt_s(stored_s)

    def time_of_stored(self, utc_s: float, stored_s: float) -> float:
        """Return a stored row's time in this run's site time, which differs if the row is from an earlier run."""
        return stored_s if self.is_of_this_run(utc_s, stored_s) else self.time_of(utc_s)
