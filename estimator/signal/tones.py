"""Finds the steady tones in a window of samples, each at nearly the Cramér-Rao bound.

Tones are detected under a Hann window, whose low sidelobes hide nothing. Each is then measured under an almost
rectangular window, which wastes no samples, unless leakage from a stronger tone would cost more than that gains.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopplernet.estimator.records import Array

Samples = NDArray[np.float32] | NDArray[np.complex64]

MIN_SAMPLES = 128
MAX_TONES = 40
# Noise alone passes this in about one of 10^13 bins.
GATE_DB = 15.0
# This far below the strongest tone, what an 8-bit receiver shows is as likely to be a spur.
SPUR_DB = 55.0
# Unequal I and Q channels mirror each tone, at least this much weaker.
IMAGE_DB = 28.0
DC_BINS = 3
GUARD_BINS = 7
FLOOR_BINS = 32
TAPER_FRACTION = 0.05
# The variance of a frequency under the Hann window, over that under the flat one.
HANN_PENALTY = 2.0
ZOOM_BINS = 48
ZOOM_GRID = np.linspace(-1, 1, 33)


class Tone(NamedTuple):
    frequency_hz: float
    snr_db: float  # over the noise near it, in a bandwidth of one over the window's length


def find_tones(samples: Samples, rate_hz: float, band_hz: tuple[float, float] = (-math.inf, math.inf)) -> list[Tone]:
    """Return the tones within the band, strongest first.

    Real samples give only positive frequencies, and 0 Hz is ignored.
    """
    if len(samples) < MIN_SAMPLES:
        return []
    hann, flat = _windows(len(samples))
    size = fast_size(len(samples))
    centred = samples - (hann * samples).sum() / hann.sum()
    spectrum = np.fft.fft(hann * centred, size)
    low_hz, high_hz = band_hz if np.iscomplexobj(samples) else (max(band_hz[0], 0), band_hz[1])
    bins = _detect(_power(spectrum), low_hz * size / rate_hz, high_hz * size / rate_hz)
    if not bins:
        return []
    around = (np.array(bins)[:, None] + np.arange(-ZOOM_BINS, ZOOM_BINS + 1)) % size
    choices = np.stack([spectrum[around], np.fft.fft(flat * centred, size)[around]])
    floors = _mean_noise(_power(choices))
    chosen = (floors[1] < HANN_PENALTY * floors[0]).astype(int), np.arange(len(bins))
    offsets, peaks = _zoom(choices[chosen])
    frequencies_hz = (np.array(bins) + offsets) * rate_hz / size
    return list(map(Tone, frequencies_hz.tolist(), (10 * np.log10(peaks / floors[chosen])).tolist()))


def _detect(power: Array, low_bin: float, high_bin: float) -> list[int]:
    size = len(power)
    gate = 10 ** (GATE_DB / 10)
    low = math.ceil(max(low_bin, -(size // 2)))
    high = math.floor(min(high_bin, (size - 1) // 2))
    bins = np.arange(low, high + 1)
    bins = bins[np.abs(bins) > DC_BINS]
    if not len(bins):
        return []
    minimum = max(gate * _mean_noise(power[bins[:: 1 + len(bins) // 2048]]), power[bins].max() / 10 ** (SPUR_DB / 10))
    bins = bins[power[bins] > minimum]
    bins = bins[(power[bins] >= power[bins - 1]) & (power[bins] > power[bins + 1])]
    bins = bins[np.argsort(-power[bins])[: 16 * MAX_TONES]]
    nearby = (bins[:, None] + np.arange(-FLOOR_BINS, FLOOR_BINS + 1)) % size
    found: list[int] = []
    for one in bins[power[bins] > gate * _mean_noise(power[nearby])].tolist():
        is_image = any(abs(one + other) <= 1 and power[one] < power[other] / 10 ** (IMAGE_DB / 10) for other in found)
        if not is_image and all(abs(one - other) > GUARD_BINS for other in found):
            found.append(one)
    return found[:MAX_TONES]


def _zoom(spectra: NDArray[np.complexfloating]) -> tuple[Array, Array]:
    """Return each row's peak as a fractional offset from its middle bin, and the power there."""
    fine = _power(spectra @ _interpolator())
    rows = np.arange(len(fine))
    best = fine.argmax(axis=1).clip(1, len(ZOOM_GRID) - 2)
    before, peak, after = (fine[rows, best + step] for step in (-1, 0, 1))
    shift = ((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-30)).clip(-1, 1)
    return ZOOM_GRID[best] + shift * (ZOOM_GRID[1] - ZOOM_GRID[0]), peak


@lru_cache(maxsize=1)
def _interpolator() -> NDArray[np.complex128]:
    """Return the matrix that interpolates the bins round a peak onto the fine grid.

    Its sinc kernel is tapered, so that a tone at its edge does not leak in.
    """
    gaps = np.arange(-ZOOM_BINS, ZOOM_BINS + 1)[:, None] - ZOOM_GRID
    fade = np.sin(np.pi / 2 * (2 - 2 * np.abs(gaps) / ZOOM_BINS).clip(0, 1)) ** 2
    return np.asarray(fade * np.sinc(gaps) * np.exp(1j * np.pi * gaps))


@lru_cache(maxsize=4)
def _windows(count: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    inward = np.minimum(np.arange(count) + 0.5, count - 0.5 - np.arange(count)) / count
    hann, flat = (np.sin(np.pi / 2 * np.minimum(inward / fraction, 1)) ** 2 for fraction in (0.5, TAPER_FRACTION))
    return (hann / np.linalg.norm(hann)).astype(np.float32), (flat / np.linalg.norm(flat)).astype(np.float32)


def fast_size(count: int) -> int:
    """Return the least size from `count` up at which an FFT is quick."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(5))
    return int(min(odd << (math.ceil(count / odd) - 1).bit_length() for odd in odd_parts))


def _power(spectrum: NDArray[np.complexfloating]) -> Array:
    return np.asarray(np.square(np.abs(spectrum), dtype=float))


def _mean_noise(power: Array) -> Array:
    """Estimate the mean noise power from the median along the last axis, which tones do not move."""
    return np.asarray(np.median(power, axis=-1) / math.log(2) + 1e-30)
