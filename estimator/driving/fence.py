"""Keeps a robot inside the site's area, allowing for the uncertainty of its pose."""

from __future__ import annotations

import math
from typing import NamedTuple

from dopplernet.estimator.driving.pilot import Area, Pose, Twist, turn_to

# The robot keeps this many sigmas from each edge. The extra standoff leaves room to search if it restarts there.
SIGMAS = 3.0
STANDOFF_M = 0.2
# The robot aims this much further inside, so that ordinary steering does not meet the fence.
SLACK_M = 0.3
STOPPING_S = 0.6


class _Edge(NamedTuple):
    outwards: complex
    distance_m: float  # from the estimated position to the edge; negative outside
    margin_m: float


class Fence:
    """The area's edges as seen from one pose."""

    def __init__(self, area: Area, pose: Pose) -> None:
        self._area = area
        self._pose = pose
        xx_m2, _, yy_m2 = pose.covariance_m2
        self._margin_m = margin_m = complex(*(SIGMAS * math.sqrt(one) + STANDOFF_M for one in (xx_m2, yy_m2)))
        above_m, below_m = pose.position_m - area.low_m, area.high_m - pose.position_m
        self._edges = (
            _Edge(-1, above_m.real, margin_m.real),
            _Edge(1, below_m.real, margin_m.real),
            _Edge(-1j, above_m.imag, margin_m.imag),
            _Edge(1j, below_m.imag, margin_m.imag),
        )

    @property
    def inner(self) -> Area:
        """The part of the area that the robot should aim to stay in."""
        return self._area.shrunk(self._margin_m + complex(SLACK_M, SLACK_M))

    @property
    def is_too_tight(self) -> bool:
        """True if the margins leave nowhere to drive."""
        size_m = self._area.high_m - self._area.low_m - 2 * self._margin_m
        return min(size_m.real, size_m.imag) < SLACK_M

    @property
    def inwards(self) -> complex:
        """A direction away from the edges that are near, or zero if none is."""
        return -sum((edge.outwards for edge in self._edges if edge.distance_m < edge.margin_m + SLACK_M), 0j)

    @property
    def to_open_ground(self) -> complex:
        """The vector to the area's middle line, or zero if the robot would be safe here even with twice its error."""
        area = self._area
        position_m = self._pose.position_m
        size_m = area.high_m - area.low_m
        deepest_m = min(size_m.real, size_m.imag) / 2
        if area.clearance_m(position_m) > min(2 * SIGMAS * self._pose.sigma_m, deepest_m - SLACK_M):
            return 0j
        return area.shrunk(complex(deepest_m, deepest_m)).nearest_m(position_m) - position_m

    def allows(self, twist: Twist) -> bool:
        """Return whether a command is safe.

        It is if, at the worst heading that the robot may have, it can still stop short of each margin or is moving away
        from it.
        """
        heading_rad = self._pose.heading_rad
        reach_m = STOPPING_S * abs(twist.speed_mps)
        for edge in self._edges:
            off_rad = 0.0
            if heading_rad is not None:
                way = edge.outwards * math.copysign(1, twist.speed_mps)
                ends_rad = (heading_rad, heading_rad + twist.turn_radps * STOPPING_S / 2)
                off_rad = min(abs(turn_to(way, end_rad)) for end_rad in ends_rad)
                off_rad = max(0.0, off_rad - SIGMAS * self._pose.heading_sigma_rad)
            if reach_m * math.cos(off_rad) > max(0.0, edge.distance_m - edge.margin_m):
                return False
        return True
