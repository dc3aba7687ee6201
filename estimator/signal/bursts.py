"""Finds when each carrier in a stretch of I/Q samples went on and off, and measures it while it was on.

A carrier can then be recognised by its timing, and its measured frequency does not depend on the receiver's idea of
when the window began.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dopplernet.estimator.records import Array
from dopplernet.estimator.signal.tones import GATE_DB, Samples, find_tones

# A frame is shorter than the shortest turn, so a carrier's edges are where it has half of its amplitude.
FRAME_S = 0.032
HOPS = 8
FLOOR_BINS = 64
GUARD_BINS = 4
# The click at a carrier's edge lasts half a frame.
SHORTEST_S = 0.02
MAX_TRIES = 64
LONGEST_MEASURED_S = 0.1
MEASURED_BAND_HZ = 3e3
MAX_SIGMA_HZ = 0.8
CLEAR_HZ = 200.0
# A burst is a sideband if it starts and ends with a much stronger carrier, and lies this near to it.
SIDEBAND_HZ = 700.0
SIDEBAND_DB = 15.0


class Burst(NamedTuple):
    frequency_hz: float
    start_s: float  # from the first sample
    end_s: float


def find_bursts(samples: Samples, rate_hz: float, band_hz: tuple[float, float]) -> list[Burst]:
    """Return the bursts within the band, strongest first."""
    hop = round(FRAME_S * rate_hz / HOPS)
    if len(samples) < HOPS * hop:
        return []
    frequencies_hz, sizes = _spectrogram(samples, rate_hz, hop, band_hz)
    hop_s = hop / rate_hz
    span_s = len(samples) / rate_hz
    taken = np.zeros(sizes.shape, bool)
    tries = 0
    found: list[tuple[Burst, float]] = []
    for frame, column in _peaks(sizes):
        if taken[frame, column]:
            continue
        tries += 1
        if tries > MAX_TRIES:
            break
        first, last = _edges(sizes[:, column], frame)
        frames = slice(max(0, math.floor(first) - HOPS // 2), math.ceil(last) + HOPS // 2 + 1)
        taken[frames, max(0, column - GUARD_BINS) : column + GUARD_BINS + 1] = True
        burst = Burst(frequencies_hz[column], first * hop_s, min(last * hop_s, span_s))
        size = sizes[frame, column]
        is_sideband = any(size < loud / 10 ** (SIDEBAND_DB / 20) and _goes_with(burst, one) for one, loud in found)
        if burst.end_s - burst.start_s < SHORTEST_S or is_sideband:
            continue
        if exact := _refined(burst, samples, rate_hz):
            found.append((exact, size))
    return [burst for burst, _ in found]


def _spectrogram(samples: Samples, rate_hz: float, hop: int, band_hz: tuple[float, float]) -> tuple[list[float], Array]:
    """Return the frequencies, and the amplitudes by frame and frequency. Frame 0 is centred on the first sample."""
    length = HOPS * hop
    frames = sliding_window_view(np.pad(samples - samples.mean(), (length // 2, length // 2 + hop)), length)[::hop]
    low, high = (round(min(max(edge_hz / rate_hz, -0.5), 0.5) * length) for edge_hz in band_hz)
    bins = low + np.arange((high - low) // FLOOR_BINS * FLOOR_BINS)
    hann = np.hanning(length).astype(np.float32)
    return (bins * rate_hz / length).tolist(), np.array([np.abs(np.fft.fft(hann * frame)[bins]) for frame in frames])


def _peaks(sizes: Array) -> list[list[int]]:
    """Return the frame and column of each peak that stands above the noise near it, highest first."""
    if not sizes.size:
        return []
    medians = np.median(sizes.reshape(len(sizes), -1, FLOOR_BINS), axis=2)
    is_peak = sizes > np.repeat(medians, FLOOR_BINS, axis=1) * math.sqrt(10 ** (GATE_DB / 10) / math.log(2))
    is_peak &= (sizes >= np.roll(sizes, 1, axis=1)) & (sizes > np.roll(sizes, -1, axis=1))
    cells: list[list[int]] = np.argwhere(is_peak)[np.argsort(-sizes[is_peak])].tolist()
    return cells


def _edges(sizes: Array, frame: int) -> tuple[float, float]:
    """Return when a carrier starts and ends, in frames: where it has half of its amplitude.

    A click may have raised the peak, so the edges are found a second time from the median level between them.
    """
    level = float(sizes[frame])
    padded = np.pad(sizes, 1)
    for _ in range(2):
        half = level / 2
        low = np.flatnonzero(padded < half)
        before = int(low[low <= frame][-1])
        after = int(low[low > frame + 1][0])
        level = float(np.median(padded[before + 1 : after]))
    first = before + (half - padded[before]) / (padded[before + 1] - padded[before])
    last = after - (half - padded[after]) / (padded[after - 1] - padded[after])
    return max(0.0, float(first) - 1), float(last) - 1


def _goes_with(burst: Burst, other: Burst) -> bool:
    is_near = abs(burst.frequency_hz - other.frequency_hz) < SIDEBAND_HZ
    return is_near and max(abs(burst.start_s - other.start_s), abs(burst.end_s - other.end_s)) < FRAME_S / 4


def _refined(burst: Burst, samples: Samples, rate_hz: float) -> Burst | None:
    """Return the burst with its frequency measured precisely, or None if it is unsteady, too faint or too crowded."""
    near_hz = burst.frequency_hz
    middle_s = (burst.start_s + burst.end_s) / 2
    span_s = min(burst.end_s - burst.start_s - FRAME_S / HOPS, LONGEST_MEASURED_S)
    inside = samples[round((middle_s - span_s / 2) * rate_hz) : round((middle_s + span_s / 2) * rate_hz)]
    for tone in find_tones(inside, rate_hz, (near_hz - MEASURED_BAND_HZ, near_hz + MEASURED_BAND_HZ)):
        if 1 / FRAME_S <= abs(tone.frequency_hz - near_hz) < CLEAR_HZ:
            return None  # a stronger tone nearby may be the true carrier, or may hide it
        sigma_hz = math.sqrt(6 / 10 ** (tone.snr_db / 10)) / (math.tau * span_s)  # the Cramér-Rao bound
        if abs(tone.frequency_hz - near_hz) < 1 / FRAME_S and sigma_hz < MAX_SIGMA_HZ:
            return burst._replace(frequency_hz=tone.frequency_hz)
    return None
