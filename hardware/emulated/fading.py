"""Multipath fading: what a receiver gets from the sum of a room's paths.

Over a short movement, each path is treated as a plane wave.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopplernet.estimator.records import Array
from dopplernet.hardware.emulated.materials import Waves
from dopplernet.hardware.emulated.room import Tracer
from dopplernet.hardware.emulated.route import Point

# A bin is one cycle per window. The peak is sought within this many bins of the strongest path's shift, first on a
# coarse grid and then on a fine one.
SEARCH_BINS = 16
COARSE_BINS = 1 / 4
FINE_BINS = 1 / 16
# For raw samples, paths are traced from the points of a lattice this fine.
LATTICE_M = 0.04
TRACED_AT_ONCE = 64
# A pulse's first path is assumed to be detected if it is within this many dB of the strongest.
FIRST_PATH_DB = 15.0


class Peaks(NamedTuple):
    """The spectral peak of each sender."""

    receded_m: Array  # how much longer a single path would have to grow to give this shift
    gains_db: Array  # relative to 1 m of free space


def spectral_peaks(tracer: Tracer, starts_m: Array, ends_m: Array, receiver_m: Point, wavelengths_m: Array) -> Peaks:
    """Return the peak of each sender's spectrum, over a window in which it moves from `starts_m` to `ends_m`."""
    paths = tracer.paths((starts_m + ends_m) / 2, receiver_m)
    waves = paths.waves(wavelengths_m[:, None])
    senders = np.arange(len(starts_m))
    shifts_bins = np.einsum("spi,si->sp", paths.headings, ends_m - starts_m) / wavelengths_m[:, None]
    peaks_bins = shifts_bins[senders, np.abs(waves).argmax(axis=1)]
    reach_bins = min(np.abs(shifts_bins - peaks_bins[:, None]).max() + 1, SEARCH_BINS)
    parts = np.stack([waves.real, waves.imag], axis=2).astype(np.float32)
    for step_bins, steps in ((COARSE_BINS, math.ceil(reach_bins / COARSE_BINS)), (FINE_BINS, 4)):
        grid_bins = step_bins * np.arange(-steps, steps + 1)
        power = np.square(_sincs(shifts_bins - peaks_bins[:, None], grid_bins) @ parts, dtype=float).sum(axis=2)
        best = power.argmax(axis=1).clip(1, 2 * steps - 1)
        peaks_bins = peaks_bins + grid_bins[best]
    before, peak, after = (power[senders, best + side] for side in (-1, 0, 1))
    peaks_bins += FINE_BINS * ((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-30)).clip(-1, 1)
    return Peaks(-peaks_bins * wavelengths_m, 10 * np.log10(peak + 1e-30))


def _sincs(tones_bins: Array, grid_bins: Array) -> NDArray[np.float32]:
    """Return the spectra of steady tones in a rectangular window, with shape (senders, grid points, tones).

    `np.sinc` would take twice as long.
    """
    angles_rad = (math.pi * tones_bins).astype(np.float32)[:, None] - (math.pi * grid_bins).astype(np.float32)[:, None]
    angles_rad += np.float32(1e-12)
    return np.asarray(np.sin(angles_rad) / angles_rad)


def summed_paths(tracer: Tracer, senders_m: Array, receiver_m: Point, wavelength_m: float) -> Waves:
    """Return the complex sum of all paths to the receiver from each of many nearby positions.

    Paths are traced from a fixed lattice, so each sum depends only on its own position.
    """
    points_m, nearest = np.unique(np.round(senders_m / LATTICE_M) * LATTICE_M, axis=0, return_inverse=True)
    nearest = nearest.ravel()
    sums = np.zeros(len(senders_m), complex)
    for first in range(0, len(points_m), TRACED_AT_ONCE):
        paths = tracer.paths(points_m[first : first + TRACED_AT_ONCE], receiver_m)
        these = (first <= nearest) & (nearest < first + TRACED_AT_ONCE)
        rows = nearest[these] - first
        nearer_m = np.einsum("spi,si->sp", paths.headings[rows], senders_m[these] - points_m[nearest[these]])
        sums[these] = (paths.waves(wavelength_m)[rows] * np.exp(1j * math.tau * nearer_m / wavelength_m)).sum(axis=1)
    return sums


def first_path_m(tracer: Tracer, sender_m: Point, receiver_m: Point, reach_m: float) -> float | None:
    """Return the length of the first path by which a ranging pulse is detected.

    If the direct line is blocked, and all paths together are weaker than free space at `reach_m`, return None.
    """
    if not tracer.barriers.hide(sender_m, receiver_m):
        return math.dist(sender_m, receiver_m)
    paths = tracer.paths(np.array([sender_m]), receiver_m)
    power = np.abs(paths.amplitudes) ** 2
    if power.sum() * reach_m**2 < 1:
        return None
    return float((paths.lengths_m + paths.excesses_m)[power >= power.max() / 10 ** (FIRST_PATH_DB / 10)].min())
