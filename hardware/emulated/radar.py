"""What a Doppler radar makes of the things that move in front of it."""

from __future__ import annotations

import math
import random
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from dopplernet.hardware.emulated.barriers import Barriers
from dopplernet.hardware.emulated.route import Body, Point

NOISE_WINDOW_S = 0.9
# The radar paper found errors eight times smaller for motion along the line of sight than across it.
HEAD_ON_NOISE_FRACTION = 1 / 8
# A trunk's speed varies by about this much with each step, so nearer speeds merge however long the window is.
BODY_SPREAD_MPS = 0.12
HALF_BODY_M = 0.25


@dataclass(frozen=True)
class Beam:
    """The region that a radar can see."""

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
    """A radar's measurements, modelled directly as speeds without raw samples."""

    beam: Beam
    min_speed_mps: float
    max_speed_mps: float
    noise_mps: float  # over 0.9 s, for motion across the line of sight
    false_alarm_fraction: float
    wavelength_m: float

    def sense(
        self, routes: Iterable[Body], start_s: float, end_s: float, draws: random.Random
    ) -> tuple[float, float] | None:
        """Return the range rate and range of the nearest moving body in view.

        With none in view, return None or, now and then, a false alarm.
        """
        for rate_mps, sigma_mps, range_m in self._movers(routes, start_s, end_s):
            return self._aliased(draws.gauss(rate_mps, sigma_mps)), range_m
        return self._false_alarm(draws)

    def sense_all(
        self, routes: Iterable[Body], start_s: float, end_s: float, draws: random.Random
    ) -> list[tuple[float, float]]:
        """Return the range rate and range of each moving body that the radar can resolve, nearest first.

        Bodies with similar speeds merge into one echo, and a false alarm may come last.
        """
        shown = self.unhidden(routes, (start_s + end_s) / 2)
        resolution_mps = max(BODY_SPREAD_MPS, self.wavelength_m / (end_s - start_s))
        groups: list[list[tuple[float, float, float]]] = []
        for mover in self._movers(shown, start_s, end_s):
            for group in groups:
                if abs(group[0][0] - mover[0]) < resolution_mps:
                    group.append(mover)
                    break
            else:
                groups.append([mover])
        echoes = []
        for group in groups:
            powers = [max(range_m, 1.0) ** -4 for *_, range_m in group]
            rate_mps = statistics.fmean([rate_mps for rate_mps, *_ in group], powers)
            echoes.append((self._aliased(draws.gauss(rate_mps, group[0][1])), group[0][2]))
        if false_alarm := self._false_alarm(draws):
            echoes.append(false_alarm)
        return echoes

    def unhidden(self, bodies: Iterable[Body], time_s: float) -> list[Body]:
        placed = [(body, body.position_m(time_s)) for body in bodies]
        return [body for body, at_m in placed if not self._is_hidden(at_m, (other_m for _, other_m in placed))]

    def _movers(self, routes: Iterable[Body], start_s: float, end_s: float) -> Iterator[tuple[float, float, float]]:
        """Yield the true range rate, its sigma and the range of each moving body in view, nearest first."""
        middle_s = (start_s + end_s) / 2
        window_s = end_s - start_s
        own_m = self.beam.position_m
        in_view = [route for route in routes if self.beam.covers(route.position_m(middle_s))]
        for route in sorted(in_view, key=lambda route: math.dist(route.position_m(middle_s), own_m)):
            before_m, after_m = route.position_m(start_s), route.position_m(end_s)
            receded_m = math.dist(after_m, own_m) - math.dist(before_m, own_m)
            if abs(receded_m) / window_s > self.min_speed_mps:
                across = math.acos(min(1, abs(receded_m) / math.dist(before_m, after_m))) / (math.pi / 2)
                sigma_mps = self.noise_mps * (HEAD_ON_NOISE_FRACTION + (1 - HEAD_ON_NOISE_FRACTION) * across)
                yield receded_m / window_s, sigma_mps * math.sqrt(NOISE_WINDOW_S / window_s), math.dist(after_m, own_m)

    def _is_hidden(self, place_m: Point, others_m: Iterable[Point]) -> bool:
        """Return whether a place is behind a nearer body, moving or not."""
        own = complex(*self.beam.position_m[:2])
        sight = complex(*place_m[:2]) - own
        # The real part is the distance along the line of sight, and the imaginary part is the distance across it.
        others = ((complex(*other_m[:2]) - own) * sight.conjugate() / (abs(sight) or 1) for other_m in others_m)
        return any(0 < one.real < abs(sight) - HALF_BODY_M and abs(one.imag) < HALF_BODY_M for one in others)

    def _aliased(self, rate_mps: float) -> float:
        return math.remainder(rate_mps, 2 * self.max_speed_mps)

    def _false_alarm(self, draws: random.Random) -> tuple[float, float] | None:
        if draws.random() < self.false_alarm_fraction:
            return draws.uniform(-1, 1) * self.max_speed_mps, self.beam.range_m / 2
        return None
