"""The radio physics: who is keyed, when and on what frequency, and what a receiver makes of it."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass

from dopplernet.broker.messages import Heard, Keyed, Listen
from dopplernet.estimator.tuning import RADIO_STEP_HZ
from dopplernet.hardware.emulated.route import Route

CHANNEL_HZ = 25e3
NOISE_WINDOW_S = 0.4
# A receiver finds no beat that fills less of its window than this.
LEAST_SHARE = 0.5
MEMORY_S = 6.0  # longer than any window


@dataclass(frozen=True)
class Radio:
    wave_speed_mps: float
    noise_hz: float  # of one reading over 0.4 s
    crystal_error_hz: float
    crystal_walk_hz: float  # of the beat, each round
    range_m: float


class Air:
    def __init__(self, radio: Radio, routes: Mapping[str, Route], seed: int) -> None:
        self._radio = radio
        self._routes = routes
        # A stream for each node, so that one node's draws do not depend on the order in which others' come.
        self._random = {node: random.Random(f"{seed}/air/{node}") for node in routes}
        most_hz = radio.crystal_error_hz
        self._crystals_hz = {node: draws.uniform(-most_hz, most_hz) for node, draws in self._random.items()}
        self._carriers: dict[tuple[str, float], Keyed] = {}

    def key(self, keyed: Keyed) -> None:
        node, start_s = keyed.node, keyed.start_s
        if (node, start_s) in self._carriers:
            frequency_hz = self._carriers[node, start_s].frequency_hz
        else:
            # Each of a beat's two crystals makes half of its walk's variance.
            self._crystals_hz[node] += self._random[node].gauss(0, self._radio.crystal_walk_hz / math.sqrt(2))
            frequency_hz = round(keyed.frequency_hz / RADIO_STEP_HZ) * RADIO_STEP_HZ + self._crystals_hz[node]
        self._carriers = {key: old for key, old in self._carriers.items() if old.end_s > start_s - MEMORY_S}
        self._carriers[node, start_s] = Keyed(node, frequency_hz, start_s, keyed.end_s)

    def hear(self, listen: Listen) -> Heard:
        """Two carriers give a beat. A third, for however short a time, spoils it."""
        during = (one for one in self._carriers.values() if one.start_s < listen.end_s and listen.start_s < one.end_s)
        carriers = [carrier for carrier in during if self._reaches(carrier, listen)]
        if len(carriers) != 2:
            return Heard(listen.node, listen.start_s, None, collided=len(carriers) > 2)
        start_s = max(listen.start_s, *(carrier.start_s for carrier in carriers))
        end_s = min(listen.end_s, *(carrier.end_s for carrier in carriers))
        if end_s - start_s < LEAST_SHARE * (listen.end_s - listen.start_s):
            return Heard(listen.node, listen.start_s, None, collided=False)
        first_hz, second_hz = (self._received_hz(carrier, listen.node, start_s, end_s) for carrier in carriers)
        sigma_hz = self._radio.noise_hz * math.sqrt(NOISE_WINDOW_S / (end_s - start_s))
        beat_hz = abs(first_hz - second_hz + self._random[listen.node].gauss(0, sigma_hz))
        return Heard(listen.node, listen.start_s, beat_hz, collided=False)

    def _reaches(self, carrier: Keyed, listen: Listen) -> bool:
        return (
            abs(carrier.frequency_hz - listen.frequency_hz) < CHANNEL_HZ / 2
            and self._distance_m(carrier.node, listen.node, listen.start_s) <= self._radio.range_m
        )

    def _received_hz(self, carrier: Keyed, receiver: str, start_s: float, end_s: float) -> float:
        """From the change in the path's length, and so independent of the trackers' models."""
        before_m, after_m = (self._distance_m(carrier.node, receiver, time_s) for time_s in (start_s, end_s))
        return carrier.frequency_hz * (1 - (after_m - before_m) / (end_s - start_s) / self._radio.wave_speed_mps)

    def _distance_m(self, one: str, other: str, time_s: float) -> float:
        return math.dist(self._routes[one].position_m(time_s), self._routes[other].position_m(time_s))
