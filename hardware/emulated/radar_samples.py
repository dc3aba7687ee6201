"""The raw I/Q samples that a Doppler radar would give. They depend on the time alone, so blocks join without a seam."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable

import numpy as np

from dopplernet.estimator.signal.speed import range_rate, range_rates
from dopplernet.hardware.emulated.radar import RadarPhysics
from dopplernet.hardware.emulated.radio_samples import Iq, Wall
from dopplernet.hardware.emulated.route import Body, path_m

# Amplitudes are fractions of full scale. With these, a target at the edge of the radar's range is about 20 dB above the
# noise in a window of half a second.
EDGE_AMPLITUDE = 6e-4
NOISE_PER_ROOT_HZ = 2.2e-5
CLUTTER = 0.1 - 0.05j
PHASE_NOISE_RAD = 0.05
# A walker's trunk surges with each step, and a limb swings once in two steps. Each part is (amplitude, swing in m,
# stride in m).
PARTS = ((1.0, 0.008, 0.7), (0.3, 0.15, 1.4))


class RadarSampler:
    """Synthesises one radar's samples, and runs the real signal processing on them."""

    def __init__(self, physics: RadarPhysics, wall: Wall, seed: str) -> None:
        self._physics = physics
        self._wall = wall
        self._draws = np.random.default_rng(random.Random(seed).getrandbits(64))

    def sense(self, bodies: Iterable[Body], start_s: float, end_s: float) -> float | None:
        """Return the range rate that the real signal processing finds in the window, if any."""
        found = range_rate(*self._window(bodies, start_s, end_s))
        return found and found[0]

    def sense_all(self, bodies: Iterable[Body], start_s: float, end_s: float) -> list[float]:
        """Return every range rate that the real signal processing resolves, strongest first.

        A nearer body hides any that is behind it.
        """
        shown = self._physics.unhidden(bodies, (start_s + end_s) / 2)
        return [rate_mps for rate_mps, _ in range_rates(*self._window(shown, start_s, end_s))]

    def _window(
        self, bodies: Iterable[Body], start_s: float, end_s: float
    ) -> tuple[Iq, float, float, tuple[float, float]]:
        """Return a window's samples, their rate, the wavelength and the band of speeds to search."""
        physics = self._physics
        rate_hz = 4 * physics.max_speed_mps / physics.wavelength_m
        samples = self.iq(bodies, rate_hz, start_s, round((end_s - start_s) * rate_hz))
        return samples, rate_hz, physics.wavelength_m, (physics.min_speed_mps, math.inf)

    def iq(self, bodies: Iterable[Body], rate_hz: float, start_s: float, count: int) -> Iq:
        beam = self._physics.beam
        times_s = start_s + np.arange(count) / rate_hz
        x_m, y_m, z_m = beam.position_m
        images = ((beam.position_m, 1.0), ((x_m, 2 * self._wall.y_m - y_m, z_m), self._wall.reflection**2))
        echoes = np.zeros(count, complex)
        for body in bodies:
            if not count or not beam.covers(body.position_m(start_s)):
                continue
            trunk_m = path_m(body, times_s)
            velocity_mps = np.array([*body.velocity_mps(start_s), 0.0])
            speed_mps = float(np.linalg.norm(velocity_mps))
            for amplitude, swing_m, stride_m in PARTS:
                swings_m = swing_m * np.sin(math.tau * speed_mps / stride_m * times_s)
                part_m = trunk_m + np.outer(swings_m, velocity_mps / (speed_mps or 1))
                for image_m, fraction in images:
                    lengths_m = np.linalg.norm(part_m - image_m, axis=1)
                    strength = fraction * amplitude * EDGE_AMPLITUDE * (beam.range_m / np.maximum(lengths_m, 1.0)) ** 2
                    echoes += strength * np.exp(-2j * math.tau * lengths_m / self._physics.wavelength_m)
        jitter, real, imaginary = self._draws.standard_normal((3, count))
        noise = NOISE_PER_ROOT_HZ * math.sqrt(rate_hz) * (real + 1j * imaginary)
        return np.asarray(echoes * np.exp(1j * PHASE_NOISE_RAD * jitter) + CLUTTER + noise, dtype=np.complex64)
