"""What the ways of driving share."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dopplernet.estimator.models.observation import Observation


class Twist(NamedTuple):
    speed_mps: float = 0.0
    turn_radps: float = 0.0  # positive to the left

    def wheels_mps(self, half_track_m: float, top_speed_mps: float) -> tuple[float, float]:
        """Left and right. If one would be too fast, both slow down, so that the curve stays the same."""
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
    low_m: complex
    high_m: complex

    def nearest_m(self, point_m: complex) -> complex:
        low_m, high_m = self
        return complex(min(max(point_m.real, low_m.real), high_m.real), min(max(point_m.imag, low_m.imag), high_m.imag))

    def clearance_m(self, point_m: complex) -> float:
        """To the nearest edge. It is negative outside."""
        above_m = point_m - self.low_m
        below_m = self.high_m - point_m
        return min(above_m.real, above_m.imag, below_m.real, below_m.imag)

    def shrunk(self, margin_m: complex) -> Area:
        """By a margin for each axis, and at most to its middle."""
        margin_m = Area(0j, (self.high_m - self.low_m) / 2).nearest_m(margin_m)
        return Area(self.low_m + margin_m, self.high_m - margin_m)


@dataclass
class Course:
    """The robot is on its way from `origin_m` to the first of `ahead_m`."""

    origin_m: complex
    ahead_m: list[complex]
    speed_mps: float
    inner: Area  # a leg that lies nearer to the site's edge is driven along this

    @property
    def goal_m(self) -> complex:
        return self.inner.nearest_m(self.ahead_m[0])

    def pass_waypoint(self) -> None:
        self.origin_m = self.ahead_m.pop(0)


class Pilot(Protocol):
    def note(self, now_s: float, twist: Twist) -> None:
        """From now on, the wheels are told this."""
        ...

    def fuse(self, observation: Observation, window_s: float) -> int:
        """Take in a round, and return how many of its readings were used."""
        ...

    def pose(self, time_s: float) -> Pose:
        """At the last round, or any time up to now."""
        ...

    def steer(self, now_s: float, course: Course) -> Twist:
        """There is a waypoint ahead. This passes it when it is reached."""
        ...


def turn_to(direction: complex, heading_rad: float) -> float:
    """The shorter way round."""
    return cmath.phase(direction * cmath.rect(1, -heading_rad))


def distance_to_path_m(point_m: complex, path_m: Sequence[complex]) -> float:
    def to_leg_m(start_m: complex, end_m: complex) -> float:
        fraction = ((point_m - start_m) / (end_m - start_m)).real if end_m != start_m else 0.0
        return abs(point_m - start_m - min(max(fraction, 0), 1) * (end_m - start_m))

    return min(map(to_leg_m, path_m, [*path_m[1:], path_m[-1]]))
