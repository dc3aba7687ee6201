"""What a ranging radio reads."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, field

from dopplernet.hardware.emulated.fading import first_path_m
from dopplernet.hardware.emulated.room import Tracer
from dopplernet.hardware.emulated.route import Point

ECHO_EXCESS_M = (0.3, 3.0)
PULSE_HZ = 6.4896e9  # UWB's channel 5


@dataclass(frozen=True)
class Ranging:
    """Models the ranges from a tag to the anchors, with their noise, bias and echoes."""

    anchors_m: Mapping[str, Point]
    reach_m: float
    noise_m: float
    scale: float
    offset_m: float
    echo_fraction: float
    tracer: Tracer | None = None  # in a room
    own_offsets_m: Mapping[str, float] = field(default_factory=dict)  # by anchor, replacing `offset_m`

    def measure(self, tag_m: Point, draws: random.Random) -> dict[str, float]:
        ranges_m = {}
        for node, node_m in self.anchors_m.items():
            if (distance_m := self._path_length_m(tag_m, node_m)) is not None:
                excess_m = draws.uniform(*ECHO_EXCESS_M) if draws.random() < self.echo_fraction else 0.0
                offset_m = self.own_offsets_m.get(node, self.offset_m)
                ranges_m[node] = max(0.0, draws.gauss(self.scale * distance_m + offset_m + excess_m, self.noise_m))
        return ranges_m

    def _path_length_m(self, tag_m: Point, node_m: Point) -> float | None:
        if (distance_m := math.dist(tag_m, node_m)) > self.reach_m:
            return None
        return first_path_m(self.tracer, tag_m, node_m, self.reach_m) if self.tracer else distance_m
