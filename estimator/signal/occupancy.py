"""How much of the time each part of a band is in use, and where a site would be least disturbed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.radio.tuning import CHANNEL_HZ, CHANNELS, SEARCH_HZ
from dopplernet.estimator.signal.tones import Samples

BINS = 1024
AVERAGED = 32
# In noise alone, the mean of `AVERAGED` spectra stays less than this far above its median.
BUSY_DB = 6.0
DC_BINS = 1
USABLE_FRACTION = 0.9
# The band that a site's receivers listen to, relative to its carrier.
NEEDED_HZ = (-SEARCH_HZ, max(SEARCH_HZ, CHANNELS * CHANNEL_HZ))
GRID_HZ = 25e3


class Quiet(NamedTuple):
    carrier_hz: float
    busy_fraction: float


class Occupancy:
    """Counts how often each frequency is busy in a stream of I/Q samples."""

    def __init__(self, centre_hz: float, rate_hz: float) -> None:
        self._frequencies_hz = centre_hz + np.fft.fftfreq(BINS, 1 / rate_hz)
        self.heard_hz = (centre_hz - USABLE_FRACTION * rate_hz / 2, centre_hz + USABLE_FRACTION * rate_hz / 2)
        self._busy = np.zeros(BINS)
        self.looks = 0

    def add(self, samples: Samples) -> None:
        hann = np.hanning(BINS).astype(np.float32)
        size = AVERAGED * BINS
        for start in range(0, len(samples) - size + 1, size):
            power = np.square(np.abs(np.fft.fft(hann * samples[start : start + size].reshape(-1, BINS)))).mean(axis=0)
            power[np.arange(-DC_BINS, DC_BINS + 1)] = 0
            self._busy += power > np.median(power) * 10 ** (BUSY_DB / 10)
            self.looks += 1

    def busy_fraction(self, carrier_hz: float) -> float:
        """Return the fraction of the time in use of the busiest frequency that a site at this carrier listens to."""
        offsets_hz = self._frequencies_hz - carrier_hz
        inside = (NEEDED_HZ[0] <= offsets_hz) & (offsets_hz <= NEEDED_HZ[1])
        return float(self._busy[inside].max(initial=0)) / max(self.looks, 1)

    def quietest(self, band_hz: tuple[float, float]) -> Quiet:
        """Return the least busy carrier in the band.

        Ties go to the one furthest from busier ones and from the edges.
        """
        low_hz = max(band_hz[0], self.heard_hz[0]) - NEEDED_HZ[0]
        high_hz = min(band_hz[1], self.heard_hz[1]) - NEEDED_HZ[1]
        carriers_hz = GRID_HZ * np.arange(math.ceil(low_hz / GRID_HZ), math.floor(high_hz / GRID_HZ) + 1)
        busy = np.array([self.busy_fraction(carrier_hz) for carrier_hz in carriers_hz.tolist()])
        worse_hz = [low_hz, high_hz, *carriers_hz[busy > busy.min()]]
        room_hz = np.abs(carriers_hz[:, None] - worse_hz).min(axis=1)
        best = np.lexsort((-room_hz, busy))[0]
        return Quiet(float(carriers_hz[best]), float(busy[best]))
