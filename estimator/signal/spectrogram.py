"""Collects a spectrogram of bounded size from a stream of any length."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.signal.tones import Samples

MAX_COLUMNS = 512
MAX_ROWS = 8192


class Spectrogram:
    """One spectrum for each column of a picture.

    When it is full, it drops every other column, and takes half as many from then on.
    """

    def __init__(self, rate_hz: float) -> None:
        self.times_s: list[float] = []
        self.values: list[Sequence[float]] = []
        self.powers_db: list[Array] = []
        self.frequencies_hz = np.zeros(0)
        self._rate_hz = rate_hz
        self._size = self._seen = 0
        self._stride = 1

    def add(self, time_s: float, samples: Samples, values: Sequence[float]) -> None:
        self._seen += 1
        if (self._seen - 1) % self._stride:
            return
        self._size = self._size or len(samples)
        windowed = (samples - samples.mean()) * np.hanning(len(samples))
        power = np.fft.fftshift(np.abs(np.fft.fft(windowed, self._size)) ** 2)
        frequencies_hz = np.fft.fftshift(np.fft.fftfreq(self._size, 1 / self._rate_hz))
        first = 0 if np.iscomplexobj(samples) else self._size // 2
        rows = np.arange(first, self._size, math.ceil((self._size - first) / MAX_ROWS))
        self.frequencies_hz = frequencies_hz[rows]
        self.powers_db.append(10 * np.log10(np.maximum.reduceat(power, rows) + 1e-20))
        self.times_s.append(time_s)
        self.values.append(values)
        if len(self.times_s) == MAX_COLUMNS:
            self.times_s = self.times_s[::2]
            self.values = self.values[::2]
            self.powers_db = self.powers_db[::2]
            self._stride *= 2
