"""What a Doppler radar makes of the things that move in front of it."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass

from dopplernet.hardware.emulated.barriers import Barriers
from dopplernet.hardware.emulated.route import Body, Point

NOISE_WINDOW_S = 0.9
# The radar paper found errors eight times smaller for motion along the line of sight than across it.
HEAD_ON_NOISE_FRACTION = 1 / 8


@dataclass(frozen=True)
class Beam:
    position_m: Point
    heading_rad: float
    width_rad: float
    range_m: float
    barriers: Barriers | None = None

    def covers(self, point_m: Point) -> bool:
        bearing_rad = math.atan2(point_m[1] - self.position_m[1], point_m[0] - self.position_m[0])
        aside_rad = abs(math.remainder(bearing_rad - self.heading_rad, math.tau))
        is_within = aside_rad <= self.width_rad / 2 and math.dist(point_m, self.position_m) <= self.range_m
        return is_within and not (self.barriers and self.barriers.hide(self.position_m, point_m))


@dataclass(frozen=True)
class RadarPhysics:
    beam: Beam
    min_speed_mps: float
    max_speed_mps: float
    noise_mps: float  # over 0.9 s, for motion across the line of sight
    false_alarm_fraction: float
    wavelength_m: float

    def sense(
        self, routes: Iterable[Body], start_s: float, end_s: float, draws: random.Random
    ) -> tuple[float, float] | None:
        """The range rate and range of the nearest thing that it can see move, or now and then of nothing."""
        middle_s, window_s, own_m = (start_s + end_s) / 2, end_s - start_s, self.beam.position_m
        in_view = [route for route in routes if self.beam.covers(route.position_m(middle_s))]
        for route in sorted(in_view, key=lambda route: math.dist(route.position_m(middle_s), own_m)):
            before_m, after_m = route.position_m(start_s), route.position_m(end_s)
            receded_m = math.dist(after_m, own_m) - math.dist(before_m, own_m)
            if abs(receded_m) / window_s > self.min_speed_mps:
                across = math.acos(min(1, abs(receded_m) / math.dist(before_m, after_m))) / (math.pi / 2)
                sigma_mps = self.noise_mps * (HEAD_ON_NOISE_FRACTION + (1 - HEAD_ON_NOISE_FRACTION) * across)
                rate_mps = draws.gauss(receded_m / window_s, sigma_mps * math.sqrt(NOISE_WINDOW_S / window_s))
                # A faster target aliases.
                return math.remainder(rate_mps, 2 * self.max_speed_mps), math.dist(after_m, own_m)
        if draws.random() < self.false_alarm_fraction:
            return draws.uniform(-1, 1) * self.max_speed_mps, self.beam.range_m / 2
        return None
