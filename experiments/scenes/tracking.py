"""Generates synthetic paths and their readings, for benchmarks in which the network plays no part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dopplernet.estimator import Reading, Start
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, AnyEstimate, Array
from dopplernet.estimator.tracking.session import Session, SessionSettings

WAVE = Wave.of(SPEED_OF_LIGHT_MPS, DEFAULT_CARRIER_HZ)
FIELD_M = np.array([50.0, 30.0])
RING_M = {
    f"a{number}": (25.0 * column, 15.0 * row)
    for number, (column, row) in enumerate([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)], start=1)
}
YARD_M = {"r1": (0, 0), "r2": (10, 0), "r3": (10, 10), "r4": (0, 10)}

# A path maps times, of shape (n,), to positions, of shape (n, 2).
Path = Callable[[Array], Array]


def _along(times_s: Array, points_m: Array, at_s: Array) -> Array:
    return np.column_stack([np.interp(at_s, times_s, axis) for axis in points_m.T])


def through(points_m: Array, speeds_mps: Array | float) -> Path:
    """Return a path through the points, with straight legs and instant turns."""
    spans_s = np.linalg.norm(np.diff(points_m, axis=0), axis=1) / speeds_mps
    return partial(_along, np.r_[0, np.cumsum(spans_s)], points_m)


def zigzag(draws: np.random.Generator, top_speed_mps: float = 2.0, legs: int = 399) -> Path:
    """Return a path between random points, with a random speed on each leg."""
    return through(draws.uniform(0.05, 0.95, (legs + 1, 2)) * FIELD_M, draws.uniform(0.25, 1, legs) * top_speed_mps)


def curve(draws: np.random.Generator, lap_s: float) -> Path:
    """A Lissajous figure with a ripple on it: the velocity changes all the time, and never suddenly."""
    rates = math.tau / lap_s * draws.uniform(0.7, 1.4, (2, 2)) * [[1], [3.1]]
    phases = draws.uniform(0, math.tau, (2, 2))
    sizes_m = np.outer([0.36, 0.08], FIELD_M)
    return lambda times_s: FIELD_M / 2 + (sizes_m * np.sin(rates * times_s[:, None, None] + phases)).sum(axis=1)


@dataclass(frozen=True)
class Scenario:
    """A synthetic log: the nodes, the targets' true paths, and the readings of them."""

    nodes_m: Mapping[str, Sequence[float]]
    paths: Mapping[str, Path]
    times_s: Array
    readings: list[Reading]

    def starts(self) -> dict[str, Start]:
        return {target: Start(*path(self.times_s[:1])[0].tolist()) for target, path in self.paths.items()}

    def track(self, filter_name: str) -> list[AnyEstimate]:
        session = Session(SessionSettings(self.nodes_m, filter_name))
        for target, start in self.starts().items():
            session.add_start(target, start)
        return session.track(self.readings)

    def mean_error_m(self, fixes: Iterable[tuple[float, str, float, float] | AnyEstimate]) -> float:
        found: dict[str, list[tuple[float, float, float]]] = {}
        for fix in fixes:
            found.setdefault(fix[1], []).append((fix[0], fix[2], fix[3]))
        tracks = ((self.paths[target], np.array(rows)) for target, rows in found.items())
        return float(np.mean(np.concatenate([np.hypot(*(rows[:, 1:] - path(rows[:, 0])).T) for path, rows in tracks])))


def observe(
    paths: Sequence[Path],
    times_s: Array,
    draws: np.random.Generator,
    *,
    nodes_m: Mapping[str, Sequence[float]] = RING_M,
    kind: str = "beat_hz",
    noise: float = 0.21,
    window_s: float = 0.4,
) -> Scenario:
    """Generate readings of the paths.

    A rate is the change in distance over the window. The beat's offset is a random walk of 1 Hz a round.
    """
    named = {f"t{number}": path for number, path in enumerate(paths)}
    readings = []
    points_m = np.array(list(nodes_m.values()))
    for target, path in named.items():
        before_m, now_m, after_m = (
            np.linalg.norm(path(times_s + fraction * window_s)[:, None] - points_m, axis=2)
            for fraction in (-0.5, 0, 0.5)
        )
        values = now_m if kind == "range_m" else (after_m - before_m) / window_s
        if kind == "beat_hz":
            values = 350 + np.cumsum(draws.normal(size=(len(times_s), 1)), axis=0) - values / WAVE.length_m
        for time_s, row in zip(times_s.tolist(), (values + draws.normal(0, noise, values.shape)).tolist(), strict=True):
            readings += [Reading(time_s, target, node, kind, value) for node, value in zip(nodes_m, row, strict=True)]
    return Scenario(nodes_m, named, times_s, readings)
