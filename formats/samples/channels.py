"""Checks that the two channels of a recording are I and Q, and finds one that is silent."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from dopplernet.estimator.signal.speed import DC_BINS, MIRROR_DB
from dopplernet.estimator.signal.tones import GATE_DB, Samples
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

NAMES = ("left channel (I)", "right channel (Q)")
# If one channel is 13 dB weaker, a tone is less than MIRROR_DB above its mirror image, so its sign is lost.
SILENT_RATIO = 20.0
WAKING_RATIO = 4.0
# Hum is often in one channel alone, and says nothing about the other.
HUM_HZ = (0.0, 50.0, 60.0, 100.0, 120.0, 150.0, 180.0)


class Channels:
    """Watches a recording for a silent channel.

    Each window is judged as it comes, because a pipe cannot be read twice and a plug can fall out midway.
    """

    def __init__(self, path: Path, rate_hz: float) -> None:
        self._path = path
        self._rate_hz = rate_hz
        self._has_begun = False
        self._silent: int | None = None
        self._silent_power = 0.0
        self._windows = self._silent_windows = self._readings = self._mono_readings = 0
        self._first_mono_s = self._last_mono_s = 0.0

    def usable(self, samples: Samples) -> Samples:
        """Return the window unchanged or, if one channel is silent, only the other channel."""
        if not np.iscomplexobj(samples) or not any(variances := (_variance(samples.real), _variance(samples.imag))):
            return samples
        if not self._has_begun and np.array_equal(samples.real, samples.imag):
            raise InputError(f"{self._path}: both channels are the same, so they are not I and Q; save it as mono")
        self._has_begun = True
        if self._silent is not None or max(variances) > WAKING_RATIO * min(variances):
            self._judge(samples)
        self._windows += 1
        self._silent_windows += self._silent is not None
        return samples if self._silent is None else (samples.imag, samples.real)[self._silent]

    def note_reading(self, time_s: float) -> None:
        """Record that the last window gave a reading, and warn the first time that one comes from a single channel.

        A silent channel matters only when there is a reading, so a quiet start causes no warning.
        """
        self._readings += 1
        if self._silent is None:
            return
        if not self._mono_readings:
            self._first_mono_s = time_s
            self._warn(self._silent, f" at {time_s:g} s")
        self._mono_readings += 1
        self._last_mono_s = time_s

    def sum_up(self) -> None:
        if 0 < self._mono_readings < self._readings:
            log.warning(
                "%s: %d of the %d readings, from %g to %g s, are of one channel alone, and have no sign",
                self._path,
                self._mono_readings,
                self._readings,
                self._first_mono_s,
                self._last_mono_s,
            )
        elif not self._mono_readings and self._silent is not None and self._silent_windows > self._windows / 2:
            self._warn(self._silent, "")

    def _warn(self, silent: int, when: str) -> None:
        log.warning(
            "%s: the %s is silent%s, or far weaker than the other; while it is, the other is read as mono, "
            "which gives a speed no sign; check its wiring",
            self._path,
            NAMES[silent],
            when,
        )

    def _judge(self, samples: Samples) -> None:
        pair = np.stack([samples.real, samples.imag], dtype=float)
        spectra = np.fft.rfft((pair - pair.mean(axis=1, keepdims=True)) * np.hanning(len(samples)))
        bins = np.arange(spectra.shape[1])
        is_clear = np.ones(spectra.shape[1], dtype=bool)
        for hum_hz in HUM_HZ:
            is_clear &= np.abs(bins - hum_hz * len(samples) / self._rate_hz) > DC_BINS
        powers = np.abs(spectra) ** 2
        totals = powers[:, is_clear if is_clear.any() else bins].sum(axis=1)
        weak = int(totals.argmin())
        # A tone that is clear in both channels, and on one side of 0 Hz, proves that both work.
        sides = np.abs(spectra[0] + np.array([[1j], [-1j]]) * spectra[1]) ** 2
        is_tone = (powers > 10 ** (GATE_DB / 10) * np.median(powers, axis=1, keepdims=True) / np.log(2)).all(axis=0)
        is_tone &= (bins > DC_BINS) & (sides.max(axis=0) > 10 ** (MIRROR_DB / 10) * sides.min(axis=0))
        if is_tone.any():
            self._silent = None
        elif totals[1 - weak] > SILENT_RATIO * totals[weak]:
            self._silent = weak
            self._silent_power = totals[weak]
        elif self._silent is not None and totals[self._silent] > WAKING_RATIO * self._silent_power:
            self._silent = None


def _variance(channel: Samples) -> float:
    return float(np.var(channel - channel[0]))  # the subtraction makes a constant's variance exactly zero
