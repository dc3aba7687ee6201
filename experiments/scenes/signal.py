"""Generates synthetic samples whose truth is known, for benchmarks and tests."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dopplernet.broker.messages import Heard, Keyed, Listen, Sampling
from dopplernet.estimator.radio.tuning import RADIO_STEP_HZ
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS
from dopplernet.hardware.emulated.air import Air, Radio
from dopplernet.hardware.emulated.radio_samples import IQ_RATE_HZ, Iq, RadioSampler, Wall, quantised
from dopplernet.hardware.emulated.route import standing_at

WINDOW_S = 0.4
STRONG = 0.4
WEAK = 0.04
CARRIER_HZ = round(DEFAULT_CARRIER_HZ / RADIO_STEP_HZ) * RADIO_STEP_HZ


def two_carriers(draws: np.random.Generator, weak_snr_db: float) -> tuple[Iq, float]:
    """Return 8-bit samples of two carriers, and their beat. The weaker is 20 dB down, with this whole-band SNR."""
    times_s = np.arange(round(WINDOW_S * IQ_RATE_HZ)) / IQ_RATE_HZ
    strong_hz = draws.uniform(-0.45, 0.45) * IQ_RATE_HZ
    beat_hz = draws.uniform(300, 400)
    carriers = ((STRONG, strong_hz), (WEAK, strong_hz + draws.choice([-1, 1]) * beat_hz))
    samples = sum(size * np.exp(1j * math.tau * (hz * times_s + draws.random())) for size, hz in carriers)
    noise = draws.normal(0, WEAK * 10 ** (-weak_snr_db / 20) / math.sqrt(2), 2 * len(times_s)).view(complex)
    return quantised(np.asarray(samples + noise + 0.1, dtype=np.complex64)), beat_hz


def heard_from_samples(steps: Sequence[int], below_db: Sequence[float], sampling: Sampling, seed: int) -> Heard:
    """Return what an anchor hears from stationary carriers, when emulated at the depth `samples`.

    Each carrier is `steps` tuning steps above CARRIER_HZ, and `below_db` weaker than a nearby transmitter.
    """
    nodes = [f"t{number}" for number in range(len(steps))]
    bodies = {node: standing_at((3.0, 0.0, 0.0)) for node in nodes} | {"anchor": standing_at((0.0, 0.0, 0.0))}
    air = Air(Radio(SPEED_OF_LIGHT_MPS, 0.0, 0.0, 0.0, math.inf), bodies, (), seed)
    for node, step, level_db in zip(nodes, steps, below_db, strict=True):
        air.key(Keyed(node, CARRIER_HZ + step * RADIO_STEP_HZ, 0.0, WINDOW_S, -2 - level_db))
    sampler = RadioSampler(air, Wall(-5.0, 0.0), seed, warm_up_hz_per_s=0.0)
    return sampler.hear(Listen("anchor", CARRIER_HZ, 0.0, WINDOW_S, sampling))
