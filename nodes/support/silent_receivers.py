"""Notices a receiver that reports nothing while receivers further from the target hear it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from dopplernet.broker.messages import ReadingMessage

# By kind. A target can stay outside a sound radar's beam for a while.
SILENT_ROUNDS = {"beat_hz": 20, "radial_mps": 60, "range_m": 60}


class SilentReceivers:
    def __init__(self) -> None:
        # A miss adds one and a reading takes away several, so that false alarms cannot hide a radar that hears nothing.
        self._misses: Counter[tuple[str, str]] = Counter()

    def observe(
        self, readings: Sequence[ReadingMessage], nodes_m: Mapping[str, Sequence[float]], target_m: tuple[float, float]
    ) -> None:
        readings = [reading for reading in readings if reading.node in nodes_m]
        distances_m = [math.dist(nodes_m[reading.node][:2], target_m) for reading in readings]
        heard_m = [far_m for far_m, reading in zip(distances_m, readings, strict=True) if reading.value is not None]
        for distance_m, reading in zip(distances_m, readings, strict=True):
            key = (reading.node, reading.kind)
            if reading.value is not None:
                self._misses[key] = max(0, self._misses[key] - 5)
            elif distance_m < max(heard_m, default=0):
                self._misses[key] = min(self._misses[key] + 1, 2 * SILENT_ROUNDS[reading.kind])

    def warnings(self) -> list[str]:
        return [
            f"{node} is alive but hears nothing, though nodes further off do; check its antenna and where it faces"
            for (node, kind), misses in sorted(self._misses.items())
            if misses >= SILENT_ROUNDS[kind]
        ]
