"""The raw samples that a radio receiver would give. They depend on the time alone, so blocks join without a seam."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dopplernet.broker.messages import Heard, Keyed, Listen
from dopplernet.estimator.radio.tuning import CHANNEL_HZ
from dopplernet.estimator.records import Array
from dopplernet.estimator.scheduling.coverage import PATH_LOSS_EXPONENT
from dopplernet.estimator.signal.beat import (
    RSSI_RATE_HZ,
    TUNING_OFFSET_HZ,
    channel_bursts,
    channel_tones,
    peak_beat,
    spectral_beat,
)
from dopplernet.hardware.emulated.air import Air, path_loss_db
from dopplernet.hardware.emulated.fading import summed_paths
from dopplernet.hardware.emulated.route import Point, path_m

Iq = NDArray[np.complex64]

IQ_RATE_HZ = 240e3
IQ_GAIN_DB = 20.0
# No datasheet gives these. They are typical of an 8-bit dongle, and of a cheap synthesiser within its loop's bandwidth.
FULL_SCALE_DBM = -10.0  # at a gain of 0 dB
NOISE_DBM_PER_HZ = -166.0
CONVERTER_NOISE = 0.7 / 127.5
DC_SPIKE = 0.02 + 0.015j
PHASE_NOISE_DBC_PER_HZ = -72.0
PHASE_NOISE_RATE_HZ = 24e3
WARM_UP_HZ_PER_S = 2.0
RIPPLE_HZ = 100.0  # of rectified mains
RSSI_NOISE_DB = 0.1
RSSI_STEP_DB = 0.15
RSSI_CUTOFF_HZ = 2200.0
# The detector is simulated at this rate or more. At a lower rate, its harmonics would alias into false beats.
DETECTOR_RATE_HZ = 400e3
RSSI_FILTER_S = 0.002
# Paths are worked out once in this many samples, and joined by straight lines.
STRIDE = 256


@dataclass(frozen=True)
class Wall:
    """A reflecting wall, parallel to the x axis, which adds one echo to each path."""

    y_m: float
    reflection: float

    def envelope(self, senders_m: Array, receiver_m: Point, wavelength_m: float) -> NDArray[np.complex128]:
        x_m, y_m, z_m = receiver_m
        paths = np.zeros(len(senders_m), complex)
        for image_y_m, fraction in ((y_m, 1.0), (2 * self.y_m - y_m, self.reflection)):
            lengths_m = np.linalg.norm(senders_m - (x_m, image_y_m, z_m), axis=1)
            fall = np.maximum(lengths_m, 1.0) ** (-PATH_LOSS_EXPONENT / 2)
            paths += fraction * fall * np.exp(-1j * math.tau * lengths_m / wavelength_m)
        return paths


class RadioSampler:
    """Synthesises the receivers' samples, and runs the real signal processing on them."""

    def __init__(self, air: Air, wall: Wall, seed: int, warm_up_hz_per_s: float = WARM_UP_HZ_PER_S) -> None:
        self._warm_up_hz_per_s = warm_up_hz_per_s
        self._air = air
        self._wall = wall
        self._seed = seed
        self._draws: dict[str, np.random.Generator] = {}

    def hear(self, listen: Listen) -> Heard:
        """Return what the real signal processing finds in the window's samples."""
        node = listen.node
        start_s = listen.start_s
        span_s = listen.end_s - listen.start_s
        collided = self._air.hear(listen).collided
        if listen.sampling in ("iq", "iq-search"):
            centre_hz = self._air.tuned_hz(node, listen.frequency_hz - TUNING_OFFSET_HZ)
            rate_hz = self._air.tuned_hz(node, IQ_RATE_HZ)
            samples = quantised(self.iq(node, centre_hz, rate_hz, IQ_GAIN_DB, start_s, round(span_s * IQ_RATE_HZ)))
            if listen.sampling == "iq-search":
                bursts = channel_bursts(samples, IQ_RATE_HZ, TUNING_OFFSET_HZ)
                return Heard(node, start_s, None, collided, bursts=tuple(bursts))
            return Heard(node, start_s, None, collided, tuple(channel_tones(samples, IQ_RATE_HZ, TUNING_OFFSET_HZ)))
        strength_db = self.rssi_db(node, listen.frequency_hz, RSSI_RATE_HZ, start_s, round(span_s * RSSI_RATE_HZ))
        method = peak_beat if listen.sampling == "rssi" else spectral_beat
        beat = method(np.round(strength_db / RSSI_STEP_DB), RSSI_RATE_HZ)
        return Heard(node, start_s, beat and beat.frequency_hz, collided)

    def iq(self, node: str, centre_hz: float, rate_hz: float, gain_db: float, start_s: float, count: int) -> Iq:
        """Return unclipped I/Q samples with a full scale of 1.

        `centre_hz` and `rate_hz` are the receiver's true values, with its crystal's error.
        """
        scale = 10 ** ((gain_db - FULL_SCALE_DBM) / 20)
        sigma = math.hypot(CONVERTER_NOISE, scale * _noise_amplitude(rate_hz))
        samples = self._carriers(node, centre_hz, rate_hz / 2, rate_hz, start_s, count)
        return np.asarray(scale * samples + sigma * self._noise(node, count) + DC_SPIKE, dtype=np.complex64)

    def rssi_db(self, node: str, centre_hz: float, rate_hz: float, start_s: float, count: int) -> NDArray[np.float32]:
        """Return RSSI samples: the output of a logarithmic detector, after its low-pass filter."""
        centre_hz = self._air.tuned_hz(node, centre_hz, is_iq=False)
        factor = math.ceil(DETECTOR_RATE_HZ / rate_hz)
        fine_hz = factor * rate_hz
        margin = round(RSSI_FILTER_S * factor * rate_hz)
        total = count * factor + 2 * margin
        # Later carriers may not be known yet, so the filter uses only past samples, and delays as a real one does.
        samples = self._carriers(node, centre_hz, CHANNEL_HZ / 2, fine_hz, start_s - 2 * margin / fine_hz, total)
        detected_db = 20 * np.log10(np.abs(samples + _noise_amplitude(CHANNEL_HZ) * self._noise(node, total)))
        taps = np.sinc(2 * RSSI_CUTOFF_HZ / fine_hz * np.arange(-margin, margin + 1)) * np.blackman(2 * margin + 1)
        smooth_db = sliding_window_view(detected_db, len(taps))[::factor] @ (taps / taps.sum()).astype(np.float32)
        return np.asarray(smooth_db + RSSI_NOISE_DB * self._noise(node, count).real, dtype=np.float32)

    def _carriers(
        self, node: str, centre_hz: float, half_band_hz: float, rate_hz: float, start_s: float, count: int
    ) -> Iq:
        """Return the sum of all carriers in the band, as baseband samples in square roots of milliwatts."""
        band_hz = (centre_hz - half_band_hz, centre_hz + half_band_hz)
        carriers = [one.carrier for one in self._air.arrivals(node, band_hz, start_s, start_s + count / rate_hz)]
        if not carriers:
            return np.zeros(count, np.complex64)
        knots_s = start_s + np.arange(count // STRIDE + 2) * STRIDE / rate_hz
        within = np.arange(STRIDE)
        weights = []
        shapes = []
        samples = np.zeros(count, np.complex64)
        for carrier in carriers:
            offset_hz = carrier.frequency_hz - centre_hz
            envelope = self._envelope(carrier, node, knots_s)
            turned = np.exp(1j * math.tau * offset_hz * (knots_s[:-1] - carrier.start_s))
            wave = np.exp(1j * math.tau * offset_hz * within / rate_hz)
            weights += [envelope[:-1] * turned, np.diff(envelope) * turned]
            shapes += [wave, wave * within / STRIDE]
            if interferer := self._air.interferers.get(carrier.node):
                line = _joined([weights.pop(), weights.pop()], [shapes.pop(), shapes.pop()], count)
                samples += line * interferer.keying(carrier, start_s + np.arange(count) / rate_hz)
        if weights:
            samples += _joined(weights, shapes, count)
        hold = max(1, round(rate_hz / PHASE_NOISE_RATE_HZ))
        sigma_rad = math.sqrt(10 ** (PHASE_NOISE_DBC_PER_HZ / 10) * rate_hz / hold)
        jitter = np.exp(1j * sigma_rad * self._noise(node, count // hold + 1).real)
        return np.asarray(samples * np.repeat(jitter, hold)[:count], dtype=np.complex64)

    def _envelope(self, carrier: Keyed, node: str, times_s: Array) -> NDArray[np.complex128]:
        bodies = self._air.bodies
        wavelength_m = self._air.radio.wave_speed_mps / carrier.frequency_hz
        link = path_m(bodies[carrier.node], times_s), bodies[node].position_m(times_s[0]), wavelength_m
        paths = summed_paths(tracer, *link) if (tracer := self._air.radio.tracer) else self._wall.envelope(*link)
        draws = random.Random(f"{self._seed}/{carrier.node}/{carrier.start_s}")
        since_s = times_s - carrier.start_s
        warm_up_hz_per_s = 0.0 if carrier.node in self._air.interferers else self._warm_up_hz_per_s
        turns = draws.random() + draws.uniform(-1, 1) * warm_up_hz_per_s * since_s**2 / 2
        if (hum_dbc := self._air.radio.hum_dbc) is not None:
            paths = paths * (1 + 2 * 10 ** (hum_dbc / 20) * np.cos(math.tau * RIPPLE_HZ * times_s))
        amplitude = 10 ** ((carrier.power_dbm - path_loss_db(1.0, wavelength_m)) / 20)
        return np.asarray(
            amplitude * paths * np.exp(1j * math.tau * turns) * (since_s >= 0) * (times_s < carrier.end_s)
        )

    def _noise(self, node: str, count: int) -> Iq:
        """Return complex Gaussian noise whose real and imaginary parts each have a variance of 1."""
        if node not in self._draws:
            self._draws[node] = np.random.default_rng(random.Random(f"{self._seed}/samples/{node}").getrandbits(64))
        return self._draws[node].standard_normal(2 * count, dtype=np.float32).view(np.complex64)


def _joined(weights: Sequence[NDArray[np.complex128]], shapes: Sequence[NDArray[np.complex128]], count: int) -> Iq:
    return np.asarray((np.array(weights, np.complex64).T @ np.array(shapes, np.complex64)).ravel()[:count])


def quantised(samples: Iq) -> Iq:
    """Return the samples rounded and clipped as an 8-bit converter would give them."""
    levels = np.floor(samples.view(np.float32) * 127.5 + 128).clip(0, 255)
    return np.asarray(((levels - 127.5) / 127.5).view(np.complex64))


def _noise_amplitude(bandwidth_hz: float) -> float:
    return math.sqrt(10 ** (NOISE_DBM_PER_HZ / 10) * bandwidth_hz / 2)
