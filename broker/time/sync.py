"""Learns site time from request and reply exchanges with the scheduler.

The scheduler stamped its reply after the request left and before the reply arrived. So each exchange bounds
the offset from above and below, whatever the delays were, and the quickest trip in each direction gives the
tightest bound. The estimate is the line through the middle of the gap that the recent bounds leave. Drifts
that leave a wider gap are the likelier, and are averaged with that weight.
"""

from __future__ import annotations

from collections import deque

import numpy as np

EXCHANGES_KEPT = 128
DRIFTS = np.linspace(-150e-6, 150e-6, 61)
# Site time is good enough once the bounds are this close, or this many exchanges have narrowed them.
TIGHT_GAP_S = 1e-3
ENOUGH_EXCHANGES = 32
# No delay can put an exchange this far from the estimate: one of the clocks has been reset.
STEP_S = 0.02
# After a jump of this size, the times that the node took earlier cannot be used any more.
JUMP_S = 0.25
ROUND_TRIPS_KEPT = 8
# Once the clock is synced, one more exchange changes little, so the fit is repeated only after this many.
EXCHANGES_A_FIT = 4


class SiteTime:
    """Converts between a node's own clock and site time."""

    def __init__(self, *, is_reference: bool = False) -> None:
        self.synced = is_reference
        self.offset_s = 0.0
        self._drift = 0.0
        self._unfitted = 0
        self._awaits_confirmation = False
        self.has_jumped = False
        self._uncertainty_s = 0.0
        self._at_local_s = 0.0
        self._bounds: deque[tuple[float, float, float]] = deque(maxlen=EXCHANGES_KEPT)
        self._round_trips_s: deque[float] = deque([0.0], maxlen=ROUND_TRIPS_KEPT)

    def from_local(self, local_s: float) -> float:
        return local_s + self.offset_s + self._drift * (local_s - self._at_local_s)

    def to_local(self, site_s: float) -> float:
        return (site_s - self.offset_s + self._drift * self._at_local_s) / (1 + self._drift)

    @property
    def exchanges(self) -> int:
        return len(self._bounds)

    @property
    def round_trip_s(self) -> float:
        """The second slowest of the recent round trips. The slowest may have spanned an outage."""
        return sorted(self._round_trips_s)[-2:][0]

    def add(self, sent_s: float, site_s: float, received_s: float) -> None:
        """Add one exchange. `sent_s` and `received_s` are on the local clock, and `site_s` is the reply's stamp."""
        if received_s < sent_s:
            return  # the reply to a request from before this clock was reset
        error_s = max(self.from_local(sent_s) - site_s, site_s - self.from_local(received_s))
        if error_s >= STEP_S:
            self.has_jumped |= self.synced and error_s > JUMP_S + self._uncertainty_s
            self._bounds.clear()
            self.synced = False
        self._bounds.append((received_s, site_s - received_s, site_s - sent_s))
        self._round_trips_s.append(received_s - sent_s)
        self._unfitted += 1
        if not self.synced or self._unfitted >= EXCHANGES_A_FIT:
            self._fit(received_s)

    def _fit(self, received_s: float) -> None:
        self._unfitted = 0
        times_s, lowest_s, highest_s = np.array(list(zip(*self._bounds, strict=True)))
        drifted_s = DRIFTS[:, None] * (received_s - times_s)
        floors_s = (lowest_s + drifted_s).max(axis=1)
        ceilings_s = (highest_s + drifted_s).min(axis=1)
        gaps_s = ceilings_s - floors_s
        # With exponential delays, a drift's likelihood is exp(gap * exchanges / mean delay).
        spare_s = max(float(np.sort(highest_s - lowest_s)[len(times_s) // 2] - gaps_s.max()), 1e-6)
        weights = np.exp((gaps_s - gaps_s.max()) * len(times_s) / spare_s)
        weights /= weights.sum()
        offset_s = float(weights @ (floors_s + ceilings_s)) / 2
        # An exchange during which the delay changes tightens only one bound, and makes the estimate leap. So a leap is
        # accepted only if the next fit, which has both bounds, confirms it.
        is_leap = abs(received_s + offset_s - self.from_local(received_s)) > STEP_S / 4 and gaps_s.max() > STEP_S
        self._awaits_confirmation = bool(self.synced and is_leap and not self._awaits_confirmation)
        if self._awaits_confirmation:
            return
        self.offset_s = offset_s
        self._drift = float(weights @ DRIFTS)
        self._at_local_s = received_s
        self._uncertainty_s = max(0.0, float(gaps_s.max()) / 2)
        self.synced = self.synced or bool(gaps_s.max() < TIGHT_GAP_S) or len(times_s) >= ENOUGH_EXCHANGES
