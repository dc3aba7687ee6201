"""Notices a receiver that reports nothing while receivers further from the target hear it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

# By kind. A target can stay outside a sound radar's beam for a while.
SILENT_ROUNDS = {"beat_hz": 20, "radial_mps": 60, "range_m": 60}


class SilentReceivers:
    def __init__(self) -> None:
        # A miss adds one and a reading takes away several, so that false alarms cannot hide a radar that hears nothing.
        self._misses: Counter[tuple[str, str]] = Counter()

    def observe(
        self,
        kind: str,
        listeners: Sequence[str],
        heard: Collection[str],
        nodes_m: Mapping[str, Sequence[float]],
        target_m: tuple[float, float],
    ) -> None:
        """Takes one round: the nodes that listened, and those among them that heard the target."""
        distances_m = {node: math.dist(nodes_m[node][:2], target_m) for node in listeners if node in nodes_m}
        furthest_heard_m = max((distance_m for node, distance_m in distances_m.items() if node in heard), default=0)
        for node, distance_m in distances_m.items():
            if node in heard:
                self._misses[node, kind] = max(0, self._misses[node, kind] - 5)
            elif distance_m < furthest_heard_m:
                self._misses[node, kind] = min(self._misses[node, kind] + 1, 2 * SILENT_ROUNDS[kind])

    def nodes(self) -> list[str]:
        return sorted({node for (node, kind), misses in self._misses.items() if misses >= SILENT_ROUNDS[kind]})
