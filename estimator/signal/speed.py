"""A radar's Doppler frequencies in one window of samples. From I/Q samples they have a sign."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.signal.bodies import TRUNK_SPREAD_MPS, Reflection, bodies_among
from dopplernet.estimator.signal.tones import GATE_DB, Samples, Tone, fast_size

MIN_SAMPLES = 16
PADDING = 4
# These three are in bins. A bin is one over the window's length.
DC_BINS = 2.5
FLOOR_BINS = 48
MIN_LOW_BINS = 10
# A target lies on one side of 0 Hz. Hum and drift lie on both.
MIRROR_DB = 4.0
# Two bodies have a valley between them. One body's speckle and the window's sidelobes have none so deep.
DIP_DB = 6.0
# How many peaks are tried when looking for the strongest body, and when looking for all bodies.
MAX_CANDIDATES = 12
MAX_PEAKS = 64


class _Spectrum:
    """The power spectrum of a window of samples, under a Hann window and with DC removed."""

    def __init__(self, samples: Samples, rate_hz: float) -> None:
        window = np.hanning(len(samples) + 2)[1:-1]
        size = fast_size(PADDING * len(samples))
        self._power = np.abs(np.fft.fft(window * (samples - window @ samples / window.sum()), size)) ** 2 + 1e-30
        self._rate_hz = rate_hz
        self._has_sign = np.iscomplexobj(samples)
        self._frequencies_hz = np.fft.fftfreq(size, 1 / rate_hz)
        self._bin_hz = rate_hz / len(samples)

    def peaks(self, band_hz: tuple[float, float]) -> list[int]:
        """Return the indices of the local maxima within the band, highest first."""
        power, frequencies_hz = self._power, self._frequencies_hz
        sizes_hz = np.abs(frequencies_hz) if self._has_sign else frequencies_hz
        inside = (sizes_hz >= max(band_hz[0], DC_BINS * self._bin_hz)) & (sizes_hz <= band_hz[1])
        peaks = np.flatnonzero(inside & (power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
        return list(peaks[np.argsort(-power[peaks])[:MAX_PEAKS]].tolist())

    def tone(self, peak: int) -> Tone | None:
        """Return a peak as a tone, or None unless it stands clear of the noise round it and of its mirror image."""
        power = self._power
        size = len(self._power)
        snr_db = 10 * math.log10(power[peak] / _noise_near(power, peak))
        if not snr_db >= GATE_DB or (self._has_sign and power[peak] < power[-peak] * 10 ** (MIRROR_DB / 10)):
            return None
        before, top, after = np.log(power.take([peak - 1, peak, peak + 1], mode="wrap"))
        shift = (after - before) / (2 * (2 * top - before - after))
        return Tone(float(self._frequencies_hz[peak] + shift * self._rate_hz / size), snr_db)

    def levels_db(self, reach_hz: float) -> Array:
        """Return the total power within `reach_hz` of each frequency.

        A body that changes its speed has a low and wide peak, so the peak's height would understate it.
        """
        size = len(self._power)
        reach = min(round(max(reach_hz, self._bin_hz) * size / self._rate_hz), size // 2)
        sums = np.cumsum(np.pad(self._power, (reach + 1, reach), mode="wrap"))
        return np.asarray(10 * np.log10(sums[2 * reach + 1 :] - sums[:size] + 1e-30))


def spectral_peak(samples: Samples, rate_hz: float, band_hz: tuple[float, float]) -> Tone | None:
    """Return the strongest peak that stands clear of the noise, among those whose absolute frequency is in the band."""
    if len(samples) < MIN_SAMPLES:
        return None
    spectrum = _Spectrum(samples, rate_hz)
    return next(filter(None, map(spectrum.tone, spectrum.peaks(band_hz)[:MAX_CANDIDATES])), None)


def spectral_peaks(samples: Samples, rate_hz: float, band_hz: tuple[float, float], hz_per_mps: float) -> list[Tone]:
    """Return the peak that `spectral_peak` finds, and then each weaker one that seems to be another body."""
    if len(samples) < MIN_SAMPLES:
        return []
    spectrum = _Spectrum(samples, rate_hz)
    peaks = spectrum.peaks(band_hz)
    levels_db = spectrum.levels_db(TRUNK_SPREAD_MPS / 2 * hz_per_mps)
    if not any(map(spectrum.tone, peaks[:MAX_CANDIDATES])):
        return []
    tones: dict[int, Tone] = {}
    for peak in peaks:
        if all(_dip_db(levels_db, peak, higher) >= DIP_DB for higher in tones) and (tone := spectrum.tone(peak)):
            tones[peak] = tone
    found = {Reflection(tone.frequency_hz / hz_per_mps, levels_db[peak]): tone for peak, tone in tones.items()}
    return [found[body] for body in bodies_among(found)]


def _dip_db(levels_db: Array, peak: int, other: int) -> float:
    """Return how far the level falls below that at `peak`, on the shorter way round the spectrum to `other`."""
    steps = int(math.remainder(other - peak, len(levels_db)))
    return float(
        levels_db[peak] - levels_db.take(peak + np.arange(min(steps, 0), max(steps, 0) + 1), mode="wrap").min()
    )


def _noise_near(power: Array, peak: int) -> float:
    """Return the mean noise power near a peak.

    An amplifier's noise is not white: it is higher in its pass band, and climbs steeply towards 0 Hz.
    """
    from_zero = min(peak, len(power) - peak)
    reach = min(FLOOR_BINS * PADDING, len(power) // 2)
    around = power.take(np.arange(peak - reach, peak + reach), mode="wrap")
    noise = float(np.median(around))
    if from_zero < reach:
        low = max(2 * from_zero, MIN_LOW_BINS * PADDING)
        noise = max(noise, float(np.median(power.take(np.arange(-low, low), mode="wrap"))))
    return noise / math.log(2)


def autocorrelation(samples: Samples, rate_hz: float, band_hz: tuple[float, float]) -> Tone | None:
    """Estimate the frequency as the radar paper does, from the mean phase step between samples.

    The samples' mean is removed first. The method has no threshold and ignores the band, so noise gives a reading too.
    """
    centred = samples - samples.mean()
    total = float(np.vdot(centred, centred).real)
    if len(samples) < MIN_SAMPLES or not total:
        return None
    lagged = complex(np.vdot(centred[:-1], centred[1:]))
    ends = (abs(centred[0]) ** 2 + abs(centred[-1]) ** 2) / 2
    fraction = min(max(abs(lagged) / (total - ends), 1e-12), 1 - 1e-12)
    turn_rad = np.angle(lagged) if np.iscomplexobj(samples) else math.acos(math.copysign(fraction, lagged.real))
    return Tone(float(turn_rad) * rate_hz / math.tau, 10 * math.log10(fraction / (1 - fraction)))


METHODS: dict[str, Callable[[Samples, float, tuple[float, float]], Tone | None]] = {
    "spectrum": spectral_peak,
    "autocorrelation": autocorrelation,
}


def range_rate(
    samples: Samples,
    rate_hz: float,
    wavelength_m: float,
    band_mps: tuple[float, float] = (0.0, math.inf),
    method: str = "spectrum",
) -> tuple[float, float] | None:
    """Return the range rate in m/s and its SNR in dB, or None if nothing moves.

    A positive I/Q frequency is an approach, so a negative rate. Real samples give the speed without its sign.
    """
    hz_per_mps = 2 / wavelength_m
    tone = METHODS[method](samples, rate_hz, (band_mps[0] * hz_per_mps, band_mps[1] * hz_per_mps))
    if tone is None:
        return None
    return (-1 if np.iscomplexobj(samples) else 1) * tone.frequency_hz / hz_per_mps, tone.snr_db


def range_rates(
    samples: Samples, rate_hz: float, wavelength_m: float, band_mps: tuple[float, float] = (0.0, math.inf)
) -> list[tuple[float, float]]:
    """Return the range rate and SNR of each body that can be resolved, strongest first. See `range_rate`."""
    hz_per_mps = 2 / wavelength_m
    sign = -1 if np.iscomplexobj(samples) else 1
    tones = spectral_peaks(samples, rate_hz, (band_mps[0] * hz_per_mps, band_mps[1] * hz_per_mps), hz_per_mps)
    return [(sign * tone.frequency_hz / hz_per_mps, tone.snr_db) for tone in tones]
