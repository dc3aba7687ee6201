"""How an emulated target moves."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dopplernet.estimator.records import Array

Point = tuple[float, float, float]
PATH_STEP_S = 0.02


class Body(Protocol):
    """Anything whose true motion the world knows."""

    def position_m(self, time_s: float) -> Point: ...

    def velocity_mps(self, time_s: float) -> tuple[float, float]:
        """Return the horizontal velocity."""
        ...

    def is_moving(self, time_s: float) -> bool: ...


def path_m(body: Body, times_s: Array) -> Array:
    """Return a body's positions at many closely spaced, ascending times, by interpolation."""
    knots_s = np.linspace(times_s[0], times_s[-1], 2 + int((times_s[-1] - times_s[0]) / PATH_STEP_S))
    known_m = np.array([body.position_m(time_s) for time_s in knots_s.tolist()])
    return np.stack([np.interp(times_s, knots_s, axis_m) for axis_m in known_m.T], axis=1)


class _Leg(NamedTuple):
    start_s: float
    start_m: Point
    velocity_mps: Point


class Route:
    """Moves in straight legs through the points and back to the first, for ever.

    A point with no z is at `height_m`. Each leg takes the next speed, and ends with the next pause. Both lists start
    again when they run out.
    """

    def __init__(
        self,
        points_m: Sequence[Sequence[float]],
        speeds_mps: Sequence[float] = (1.0,),
        pauses_s: Sequence[float] = (0.0,),
        height_m: float = 0.0,
    ) -> None:
        self._legs: list[_Leg] = []
        time_s = 0.0
        ends = itertools.pairwise([*point_m, height_m][:3] for point_m in (*points_m, points_m[0]))
        paces = zip(itertools.cycle(speeds_mps), itertools.cycle(pauses_s))
        for ((x0, y0, z0), (x1, y1, z1)), (speed_mps, pause_s) in zip(ends, paces, strict=False):
            if span_s := math.hypot(x1 - x0, y1 - y0, z1 - z0) / speed_mps:
                velocity_mps = ((x1 - x0) / span_s, (y1 - y0) / span_s, (z1 - z0) / span_s)
                self._legs.append(_Leg(time_s, (x0, y0, z0), velocity_mps))
            self._legs.append(_Leg(time_s + span_s, (x1, y1, z1), (0.0, 0.0, 0.0)))
            time_s += span_s + pause_s
        self._lap_s = time_s or 1.0
        self._starts_s = [leg.start_s for leg in self._legs]

    def position_m(self, time_s: float) -> Point:
        (_, (x_m, y_m, z_m), (vx_mps, vy_mps, vz_mps)), since_s = self._leg(time_s)
        return x_m + vx_mps * since_s, y_m + vy_mps * since_s, z_m + vz_mps * since_s

    def velocity_mps(self, time_s: float) -> tuple[float, float]:
        return self._leg(time_s)[0].velocity_mps[:2]

    def is_moving(self, time_s: float) -> bool:
        return any(self._leg(time_s)[0].velocity_mps)

    def _leg(self, time_s: float) -> tuple[_Leg, float]:
        lap_time_s = max(time_s, 0.0) % self._lap_s
        leg = self._legs[bisect.bisect_right(self._starts_s, lap_time_s) - 1]
        return leg, lap_time_s - leg.start_s


def standing_at(position_m: Point) -> Route:
    return Route([position_m])
