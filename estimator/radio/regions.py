"""What a region allows a plain carrier. This is not legal advice; docs/reference/hardware.md gives the sources."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from dopplernet.estimator.radio.tuning import CHANNEL_HZ, CHANNELS, SEARCH_HZ

DIPOLE_GAIN_DB = 2.15
HOUR_S = 3600.0
BURST_S = 6.0  # longer than any window


class Rule(NamedTuple):
    """A band, with the greatest power and duty cycle that are allowed in it together."""

    low_hz: float
    high_hz: float
    max_eirp_dbm: float
    duty: float


# In each band, the rule with the highest duty cycle comes first.
REGIONS = {
    "EU": (Rule(433.05e6, 434.79e6, 0 + DIPOLE_GAIN_DB, 1.0), Rule(433.05e6, 434.79e6, 10 + DIPOLE_GAIN_DB, 0.1)),
    "US": (Rule(902e6, 928e6, -1.2, 1.0),),
}


def duty_limit(region: str, carrier_hz: float, eirp_dbm: float) -> float:
    """Return the fraction of the time for which a transmitter may be on. Raises ValueError if it may not be on."""
    below_hz = CHANNEL_HZ
    above_hz = CHANNELS * CHANNEL_HZ
    rules = [rule for rule in REGIONS[region] if rule.low_hz + below_hz <= carrier_hz <= rule.high_hz - above_hz]
    if not rules:
        low_mhz = (REGIONS[region][0].low_hz + below_hz) / 1e6
        high_mhz = (REGIONS[region][0].high_hz - above_hz) / 1e6
        raise ValueError(
            f"a carrier at {carrier_hz / 1e6:g} MHz is not allowed in the {region}; "
            f"set site.carrier_hz from {low_mhz:g}e6 to {high_mhz:g}e6"
        )
    for rule in rules:
        if eirp_dbm <= rule.max_eirp_dbm:
            return rule.duty
    raise ValueError(
        f"{eirp_dbm:g} dBm EIRP is over the {region}'s limit of {rules[-1].max_eirp_dbm:g}; "
        "lower power_dbm, or use an antenna with less gain"
    )


def band_of(carrier_hz: float) -> tuple[float, float]:
    """Return the edges of the legal band that holds a carrier, or (0, inf) if no region has one."""
    bands_hz = ((rule.low_hz, rule.high_hz) for rules in REGIONS.values() for rule in rules)
    return next((band_hz for band_hz in bands_hz if band_hz[0] <= carrier_hz <= band_hz[1]), (0.0, math.inf))


def may_key(carrier_hz: float, frequency_hz: float) -> bool:
    """Return whether a frequency is inside the band, and no further from the channels than crystals may need."""
    low_hz, high_hz = band_of(carrier_hz)
    is_near = -SEARCH_HZ < frequency_hz - carrier_hz < CHANNELS * CHANNEL_HZ + SEARCH_HZ
    return is_near and low_hz < frequency_hz < high_hz


@dataclass
class DutyBudget:
    """A token bucket that keeps a transmitter within its duty cycle in any hour.

    It starts empty, so that restarting gains nothing.
    """

    duty: float
    since_s: float
    saved_s: float = 0.0

    def allows(self, start_s: float, span_s: float) -> bool:
        return self.duty >= 1 or self._saved_s(start_s) >= span_s

    def spend(self, start_s: float, span_s: float) -> None:
        self.saved_s = self._saved_s(start_s) - span_s
        self.since_s = start_s

    def _saved_s(self, time_s: float) -> float:
        return min(BURST_S, self.saved_s + (time_s - self.since_s) * (self.duty - 2 * BURST_S / HOUR_S))
