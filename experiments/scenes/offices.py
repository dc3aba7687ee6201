"""Generates synthetic offices, in which walls and solid cores lengthen the ranges to a walking tag.

The kinds of error are those that B. K. P. Horn lists for Wi-Fi round trips: a bias from building materials, errors that
depend on position, an offset for each device, and outliers. Their sizes are our estimates. A wall adds its thickness
times (sqrt(permittivity) - 1), which is 0.05 to 0.45 m from plasterboard to concrete. A narrow band also merges the
weakened direct path with later ones, so Wi-Fi suffers more.

Points are complex numbers.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array, Mask, Reading
from dopplernet.experiments.scenes.survey import Field

SHAPES = ("straight", "L", "U", "ring", "open")
HALF_CORRIDOR_M = 1.2
ROOM_DEPTH_M = 5.0
STEP_M = 0.25
# A path that bends round a corner is weakened as much as by this many walls.
CORNER_WALLS = 2.0


class RangingKit(NamedTuple):
    """The errors of one ranging technology. Each pair is the range from which an office draws its value."""

    name: str
    noise_m: tuple[float, float]
    wall_m: tuple[float, float]  # the mean excess for each wall
    ripple_m: tuple[float, float]  # errors of either sign that depend on position, even in line of sight
    offset_m: tuple[float, float]  # the scatter of the nodes' offsets
    reach_m: tuple[float, float]  # the distance at which half of the ranges are lost, in line of sight
    wall_db: tuple[float, float]
    period_s: tuple[float, float]
    gap_s: float  # between the ranges of a burst


WIFI = RangingKit("Wi-Fi", (0.3, 1.0), (0.4, 1.5), (0.1, 0.5), (0.1, 0.6), (90, 200), (2, 4), (0.3, 1.0), 0.015)
UWB = RangingKit("UWB", (0.03, 0.12), (0.05, 0.45), (0.01, 0.05), (0.02, 0.15), (50, 100), (2, 5), (0.2, 0.5), 0.0)


@dataclass(frozen=True)
class Office(Field):
    shape: str
    device: str
    noise_m: float
    bursts_s: Array  # when the tag was at each of `events_m`


class _Floor:
    """A corridor with rooms on both sides. Inside its bends is a core that nothing passes."""

    def __init__(self, shape: str, draws: np.random.Generator) -> None:
        long_m = draws.uniform(20, 80)
        wide_m = max(14.0, long_m * draws.uniform(0.3, 0.7))
        corners = np.array([1j * wide_m, 0, long_m, long_m + 1j * wide_m, 1j * wide_m])
        self.route = {"straight": corners[1:3], "L": corners[:3], "U": corners[:4]}.get(shape, corners)
        self.is_open = shape == "open"
        self.is_loop = len(self.route) == len(corners)
        self._cuts_m = np.cumsum(draws.uniform(3, 7, (2, 40)), axis=1) - 10
        inset: complex = (HALF_CORRIDOR_M + ROOM_DEPTH_M * int(draws.integers(2))) * (1 + 1j)
        self._low: complex = inset
        self._high: complex = corners[3] - inset
        if self.is_open:  # a block of lifts
            self._low = corners[3] / 2 - (3 + 2j)
            self._high = corners[3] / 2 + (3 + 2j)
        if shape == "straight":  # a stairwell
            self._low = draws.uniform(0.2, 0.7) * long_m + 1j * HALF_CORRIDOR_M
            self._high = self._low + 5 + 1j * ROOM_DEPTH_M
        self.marks_m = np.cumsum([0, *np.abs(np.diff(self.route))])

    def at(self, along_m: Array, aside_m: Array | float = 0.0) -> Array:
        middle, ahead, behind = (np.interp(along_m + m, self.marks_m, self.route) for m in (0, 1.0, -1.0))
        return np.asarray(middle + 1j * aside_m * (ahead - behind) / np.abs(ahead - behind))

    def is_solid(self, points: Array) -> Mask:
        return _inside(points, self._low, self._high)

    def paths(self, node: complex, points: Array) -> tuple[Array, Array]:
        """Return the length of the shortest path to each point that avoids the core, and the walls on that path."""
        low, high = self._low - (0.05 + 0.05j), self._high + (0.05 + 0.05j)
        corners = [low, complex(high.real, low.imag), high, complex(low.real, high.imag)]
        pairs = [way for at in range(4) for way in itertools.permutations([corners[at], corners[at - 1]])]
        best_m = np.full(len(points), np.inf)
        best_walls = np.zeros(len(points))
        for way in [(), *((corner,) for corner in corners), *pairs]:
            legs = [self._leg(start, np.array([end])) for start, end in itertools.pairwise([node, *way])]
            if all(np.isfinite(leg[0]).all() for leg in legs):
                legs.append(self._leg([node, *way][-1], points))
                length_m, walls = (sum(parts) for parts in zip(*legs, strict=True))
                best_walls = np.where(length_m < best_m, walls + CORNER_WALLS * len(way), best_walls)
                best_m = np.minimum(best_m, length_m)
        return best_m, best_walls

    def _leg(self, start: complex, ends: Array) -> tuple[Array, Array]:
        line: Array = np.asarray(start + (ends - start)[:, None] * np.linspace(0, 1, 80))
        rooms = 100 * np.searchsorted(self._cuts_m[0], line.real) + np.searchsorted(self._cuts_m[1], line.imag)
        margin = HALF_CORRIDOR_M * (1 + 1j)
        if self.is_open:  # rooms only round the edge
            rooms[_inside(line, -margin, self.route[3] + margin)] = -1
        for ends_of_leg in itertools.pairwise(self.route):
            low, high = sorted(ends_of_leg, key=abs)
            rooms[_inside(line, low - margin, high + margin)] = -1
        lengths_m = np.where(self.is_solid(line).any(axis=1), np.inf, np.abs(ends - start))
        return lengths_m, np.count_nonzero(np.diff(rooms), axis=1).astype(float)


def _inside(points: Array, low: complex, high: complex) -> Mask:
    return np.asarray(
        (low.real < points.real) & (points.real < high.real) & (low.imag < points.imag) & (points.imag < high.imag)
    )


def office(seed: int) -> Office:
    """Generate an office. Successive seeds take the shapes in turn, and two in three use Wi-Fi rather than UWB."""
    draws = np.random.default_rng(seed)
    shape = SHAPES[seed % len(SHAPES)]
    device = UWB if seed % 3 == 2 else WIFI
    floor = _Floor(shape, draws)
    noise_m, wall_m, ripple_m, offset_m, reach_m, wall_db, period_s = (draws.uniform(*span) for span in device[1:8])
    nodes, walk = _nodes(floor, draws), _walk(floor, draws)
    walked_s = np.cumsum([0, *np.abs(np.diff(walk))]) / draws.uniform(0.6, 1.3)
    bursts_s = np.arange(0, walked_s[-1], period_s)
    readings = []
    for number, node in enumerate(nodes):
        times_s = bursts_s + number * device.gap_s
        points = np.interp(times_s, walked_s, walk)
        count = len(times_s)
        lengths_m, walls = floor.paths(node, points)
        ranges_m = lengths_m + wall_m * walls * np.exp(0.5 * _ripples(points, 4.0, draws) - 0.125)
        ranges_m += ripple_m * _ripples(points, 1.0, draws) + draws.normal(0, offset_m)
        ranges_m += draws.normal(0, noise_m * np.sqrt(1 + walls / 4))
        ranges_m += (draws.random(count) < 0.02) * draws.exponential(10 * noise_m, count)
        margins_db = 20 * np.log10(reach_m / (lengths_m + 0.1)) - wall_db * walls + 3 * _ripples(points, 4.0, draws)
        heard = (margins_db > draws.normal(0, 3, count)) & (draws.random(count) > 0.05)
        rows = zip(times_s[heard].tolist(), ranges_m[heard].tolist(), strict=True)
        readings += [Reading(time_s, "tag", f"s{number}", "range_m", range_m) for time_s, range_m in rows]
    true_m = {f"s{number}": place_m for number, place_m in enumerate(nodes[:, None].view(float))}
    events_m = np.interp(bursts_s, walked_s, walk)[:, None].view(float)
    return Office(true_m, events_m, sorted(readings, key=lambda one: one.time_s), shape, device.name, noise_m, bursts_s)


def _nodes(floor: _Floor, draws: np.random.Generator) -> Array:
    """Place one node for every 7 to 14 m of corridor, either in the corridor or in a room."""
    count = int(np.clip(floor.marks_m[-1] / draws.uniform(7, 14), 6, 16))
    along_m = (np.arange(count) + draws.uniform(0.1, 0.9, count)) * floor.marks_m[-1] / count
    aside_m = np.resize([1, -1], count) * draws.uniform(0.5, ROOM_DEPTH_M + 1, count)
    nodes = floor.at(along_m, aside_m)
    return np.where(floor.is_solid(nodes), floor.at(along_m, 1.0), nodes)


def _walk(floor: _Floor, draws: np.random.Generator) -> Array:
    """Return a walk that goes along the corridor two to four times, and now and then round a room."""
    stops_m = np.arange(0, floor.marks_m[-1], 2.0)
    points = []
    visits = draws.uniform(0.05, 0.25)
    for lap in range(draws.integers(2, 5)):
        for along_m in stops_m[:: 1 if floor.is_loop or lap % 2 == 0 else -1]:
            door = floor.at(along_m, draws.uniform(-0.7, 0.7))
            points.append(door)
            depth_m = draws.choice([-1, 1]) * draws.uniform(3, 5.5)
            depth_m *= 2 if floor.is_open and depth_m > 0 else 1
            inside = floor.at(along_m, depth_m) + draws.uniform(0.5, 1) * np.exp(1j * draws.uniform(0, math.tau, 2))
            is_free = not floor.is_solid(np.linspace([door, inside[0], inside[1]], [*inside, door], 30)).any()
            if draws.random() < visits and is_free:
                points += [*inside, door]
    marks_m = np.cumsum([0, *np.abs(np.diff(points))])
    walk = np.interp(np.arange(0, marks_m[-1], STEP_M), marks_m, points)
    return np.convolve(walk, np.full(4, 0.25), "valid")


def _ripples(points: Array, length_m: float, draws: np.random.Generator) -> Array:
    """Sample a smooth random field of unit variance, which has the same value whenever the tag returns to a point."""
    waves = draws.normal(0, 1 / length_m, (24, 2)) @ [1, 1j]
    return np.asarray(np.cos((points[:, None] * waves).real + draws.uniform(0, math.tau, 24)).sum(axis=1) / 12**0.5)
