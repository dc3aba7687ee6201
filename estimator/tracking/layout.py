"""The nodes as a whole: where they are, and how far apart."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.records import Array

# Of a layout's length. If it is narrower or flatter than this, its two sides are as good as mirror images.
MIN_WIDTH = 0.03
MIN_SIZE_M = 0.03


class Layout(NamedTuple):
    nodes_m: Array
    wave: Wave
    low_m: Array
    high_m: Array
    centre_m: Array
    radius_m: float

    @classmethod
    def of(cls, nodes_m: Array, wave: Wave) -> Layout:
        low_m, high_m = nodes_m[:, :2].min(axis=0), nodes_m[:, :2].max(axis=0)
        centre_m = (low_m + high_m) / 2
        radius_m = float(np.linalg.norm(nodes_m[:, :2] - centre_m, axis=1).max())
        return cls(nodes_m, wave, low_m, high_m, centre_m, max(radius_m, 1.0))

    def is_point(self) -> bool:
        """As any site is if its nodes are given in degrees."""
        return len(self.nodes_m) > 1 and math.dist(self.low_m, self.high_m) < MIN_SIZE_M

    def is_level(self) -> bool:
        return bool(np.ptp(self.nodes_m[:, 2]) <= MIN_WIDTH * 2 * self.radius_m)

    def mirror_m(self, height_m: float) -> float:
        """How far above this height the plane of level nodes is. Infinite if there is none, or it gives no side."""
        rises_m = self.nodes_m[:, 2] - height_m
        return float(rises_m.mean()) if self.is_level() and rises_m.min() * rises_m.max() > 0 else math.inf

    def tells_height(self, height_m: float) -> bool:
        """Not if all nodes see a target at this height edge on."""
        return bool(np.abs(self.nodes_m[:, 2] - height_m).max() > MIN_WIDTH * self.radius_m)


def on_one_line(nodes_m: Array) -> bool:
    if len(nodes_m) < 3:
        return False
    length, width = np.linalg.svd(nodes_m[:, :2] - nodes_m[:, :2].mean(axis=0), compute_uv=False)
    return bool(width <= MIN_WIDTH * length)


def positions_m(nodes_m: Mapping[str, Sequence[float]]) -> Array:
    """Rows of x, y and z, in order of name."""
    if not nodes_m:
        raise ValueError("a tracker needs nodes")
    for node, position_m in nodes_m.items():
        if len(position_m) not in (2, 3) or not all(map(math.isfinite, position_m)):
            raise ValueError(f"node {node!r} is at {position_m}; give finite (x, y) or (x, y, z)")
    return np.array([[*nodes_m[node], 0.0][:3] for node in sorted(nodes_m)], dtype=float)
