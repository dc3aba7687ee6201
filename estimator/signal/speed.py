"""A radar's Doppler frequency in one window of samples. From I/Q samples it has a sign."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.signal.tones import GATE_DB, Samples, Tone, fast_size

MIN_SAMPLES = 16
PADDING = 4
# All in bins, of one over the window's length.
DC_BINS, FLOOR_BINS, MIN_LOW_BINS = 2.5, 48, 10
# A target lies on one side of 0 Hz. Hum and drift lie on both.
MIRROR_DB = 4.0
MAX_CANDIDATES = 12


def spectral_peak(samples: Samples, rate_hz: float, band_hz: tuple[float, float]) -> Tone | None:
    """The strongest peak that stands clear of the noise round it, with its size of frequency in the band."""
    if len(samples) < MIN_SAMPLES:
        return None
    window, size = np.hanning(len(samples) + 2)[1:-1], fast_size(PADDING * len(samples))
    power = np.abs(np.fft.fft(window * (samples - window @ samples / window.sum()), size)) ** 2 + 1e-30
    frequencies_hz, has_sign = np.fft.fftfreq(size, 1 / rate_hz), np.iscomplexobj(samples)
    sizes_hz = np.abs(frequencies_hz) if has_sign else frequencies_hz
    inside = (sizes_hz >= max(band_hz[0], DC_BINS * rate_hz / len(samples))) & (sizes_hz <= band_hz[1])
    peaks = np.flatnonzero(inside & (power > np.roll(power, 1)) & (power >= np.roll(power, -1)))
    for peak in peaks[np.argsort(-power[peaks])[:MAX_CANDIDATES]].tolist():
        snr_db = 10 * math.log10(power[peak] / _noise_near(power, peak))
        if snr_db >= GATE_DB and not (has_sign and power[peak] < power[-peak] * 10 ** (MIRROR_DB / 10)):
            before, top, after = np.log(power.take([peak - 1, peak, peak + 1], mode="wrap"))
            shift = (after - before) / (2 * (2 * top - before - after))
            return Tone(float(frequencies_hz[peak] + shift * rate_hz / size), snr_db)
    return None


def _noise_near(power: Array, peak: int) -> float:
    """An amplifier's noise is not white: it is higher in its pass band, and climbs steeply towards 0 Hz."""
    from_zero = min(peak, len(power) - peak)
    reach = min(FLOOR_BINS * PADDING, len(power) // 2)
    around = power.take(np.arange(peak - reach, peak + reach), mode="wrap")
    noise = float(np.median(around))
    if from_zero < reach:
        low = max(2 * from_zero, MIN_LOW_BINS * PADDING)
        noise = max(noise, float(np.median(power.take(np.arange(-low, low), mode="wrap"))))
    return noise / math.log(2)


def autocorrelation(samples: Samples, rate_hz: float, band_hz: tuple[float, float]) -> Tone | None:
    """The radar paper's method: the mean turn of phase from one sample to the next, here with the mean removed.

    It has no gate and ignores the band, so noise gives a reading too.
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
    """In m/s, with its SNR. A positive I/Q frequency is an approach. Real samples give the speed alone."""
    hz_per_mps = 2 / wavelength_m
    tone = METHODS[method](samples, rate_hz, (band_mps[0] * hz_per_mps, band_mps[1] * hz_per_mps))
    if tone is None:
        return None
    return (-1 if np.iscomplexobj(samples) else 1) * tone.frequency_hz / hz_per_mps, tone.snr_db
