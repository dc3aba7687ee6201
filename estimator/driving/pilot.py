"""The types and geometry that all pilots share."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dopplernet.estimator.models.observation import Observation


class Twist(NamedTuple):
    """A command for a two-wheeled base: its forward speed and its rate of turn."""

    speed_mps: float = 0.0
    turn_radps: float = 0.0  # positive to the left

    def wheels_mps(self, half_track_m: float, top_speed_mps: float) -> tuple[float, float]:
        """Return the left and right wheel speeds. If either is too fast, both are scaled to keep the same curve."""
        left_mps, right_mps = (self.speed_mps + side * half_track_m * self.turn_radps for side in (-1, 1))
        excess = max(1.0, abs(left_mps) / top_speed_mps, abs(right_mps) / top_speed_mps)
        return left_mps / excess, right_mps / excess


HALT = Twist()


class Pose(NamedTuple):
    position_m: complex
    velocity_mps: complex
    heading_rad: float | None  # None until it is known
    covariance_m2: tuple[float, float, float]  # xx, xy, yy
    heading_sigma_rad: float = 0.0

    @property
    def sigma_m(self) -> float:
        return float((self.covariance_m2[0] + self.covariance_m2[2]) ** 0.5)


class Area(NamedTuple):
    """A rectangle along the axes, given by two corners."""

    low_m: complex
    high_m: complex

    def nearest_m(self, point_m: complex) -> complex:
        low_m, high_m = self
        return complex(min(max(point_m.real, low_m.real), high_m.real), min(max(point_m.imag, low_m.imag), high_m.imag))

    def clearance_m(self, point_m: complex) -> float:
        """Return the distance from a point to the nearest edge, which is negative outside."""
        above_m = point_m - self.low_m
        below_m = self.high_m - point_m
        return min(above_m.real, above_m.imag, below_m.real, below_m.imag)

    def shrunk(self, margin_m: complex) -> Area:
        """Return the area less a margin on each axis. It shrinks no further than to its middle."""
        margin_m = Area(0j, (self.high_m - self.low_m) / 2).nearest_m(margin_m)
        return Area(self.low_m + margin_m, self.high_m - margin_m)


@dataclass
class Course:
    """The robot is on its way from `origin_m` to the first of `ahead_m`."""

    origin_m: complex
    ahead_m: list[complex]
    speed_mps: float
    inner: Area  # a leg that lies outside this area is moved onto its border

    @property
    def goal_m(self) -> complex:
        return self.inner.nearest_m(self.ahead_m[0])

    def pass_waypoint(self) -> None:
        self.origin_m = self.ahead_m.pop(0)


class Pilot(Protocol):
    """Estimates a robot's pose, and steers it along a course."""

    def note(self, now_s: float, twist: Twist) -> None:
        """Record the command that the wheels have from now on."""
        ...

    def fuse(self, observation: Observation, window_s: float) -> int:
        """Take in a round, and return how many of its readings were used."""
        ...

    def pose(self, time_s: float) -> Pose:
        """Return the pose at any time from the last round up to now."""
        ...

    def steer(self, now_s: float, course: Course) -> Twist:
        """Return the command for the wheels, and pass the next waypoint if it is reached. There must be one."""
        ...


def turn_to(direction: complex, heading_rad: float) -> float:
    """Return the angle from a heading to a direction, the shorter way round and positive to the left."""
    return cmath.phase(direction * cmath.rect(1, -heading_rad))


def distance_to_path_m(point_m: complex, path_m: Sequence[complex]) -> float:
    def to_leg_m(start_m: complex, end_m: complex) -> float:
        fraction = ((point_m - start_m) / (end_m - start_m)).real if end_m != start_m else 0.0
        return abs(point_m - start_m - min(max(fraction, 0), 1) * (end_m - start_m))

    return min(map(to_leg_m, path_m, [*path_m[1:], path_m[-1]]))
