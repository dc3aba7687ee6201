"""Generates synthetic yards in which radars list the speeds of several people, without saying whose they are."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dopplernet.estimator.records import Array, Reading

WALK_MPS = (0.6, 1.5)
TURN_S = 0.8
MARGIN_M = 1.5
STEP_S = 0.02


@dataclass(frozen=True)
class Yard:
    nodes_m: dict[str, tuple[float, float, float]]
    times_s: Array
    true_m: Array  # (times, people, 2); NaN while a person is away
    readings: list[Reading]


@dataclass(frozen=True)
class Lists:
    """The settings of the radars' lists of speeds: their period, their noise and their faults."""

    period_s: float = 0.2
    noise_mps: float = 0.04
    missed_fraction: float = 0.1
    false_speeds: float = 0.2  # the mean number in each list
    merge_mps: float = 0.1
    min_speed_mps: float = 0.0


def yard(
    seed: int,
    people: int,
    radars: int = 8,
    *,
    lists: Lists = Lists(),
    size_m: tuple[float, float] = (10.0, 10.0),
    duration_s: float = 60.0,
    pause_s: float = 0.0,
) -> Yard:
    """Generate a yard with radars round its edge.

    If there are several people, the last is present for only the middle half of the time. With `pause_s`, people stand
    still for that long at one corner in three.
    """
    draws = np.random.default_rng(seed)
    corners = np.array([0, 1, 1 + 1j, 1j, 0])
    edge = np.interp(np.arange(radars) * 4 / radars, range(5), corners)
    nodes = edge.real * size_m[0] + 1j * edge.imag * size_m[1]
    times_s = np.arange(1, duration_s, lists.period_s)
    clock_s = np.arange(0, duration_s + 1, STEP_S)
    walks = [_walk(draws, clock_s, size_m, pause_s) for _ in range(people)]

    def places(at_s: Array) -> Array:
        return np.array([np.interp(at_s, clock_s, walk) for walk in walks]).reshape(people, len(at_s)).T

    before_m, after_m = (np.abs(places(times_s + side * lists.period_s / 2)[..., None] - nodes) for side in (-1, 1))
    rates_mps = (after_m - before_m) / lists.period_s
    true_m = places(times_s)
    if people > 1:
        is_away = np.abs(times_s - duration_s / 2) > duration_s / 4
        rates_mps[is_away, -1] = math.nan
        true_m[is_away, -1] = complex(math.nan, math.nan)
    readings = [
        Reading(round(time_s, 6), "", f"r{radar}", "radial_mps", speed_mps)
        for time_s, own_mps in zip(times_s.tolist(), rates_mps, strict=True)
        for radar in range(radars)
        for speed_mps in _listed(own_mps[:, radar], lists, draws)
    ]
    nodes_m = {f"r{radar}": (node.real, node.imag, 0.0) for radar, node in enumerate(nodes.tolist())}
    return Yard(nodes_m, times_s, np.stack([true_m.real, true_m.imag], axis=-1), readings)


def _walk(draws: np.random.Generator, clock_s: Array, size_m: tuple[float, float], pause_s: float) -> Array:
    """Return a walk from one random point to the next, with rounded corners."""
    times_s = [0.0]
    points = list[complex]()
    while times_s[-1] < clock_s[-1] + TURN_S:
        point = complex(*draws.uniform(MARGIN_M, np.subtract(size_m, MARGIN_M)))
        if points:
            times_s.append(times_s[-1] + abs(point - points[-1]) / draws.uniform(*WALK_MPS))
        points.append(point)
        if pause_s and len(points) % 3 == 0 and len(points) > 1:
            times_s.append(times_s[-1] + pause_s)
            points.append(point)
    shifts_s = np.linspace(-TURN_S / 2, TURN_S / 2, 17)
    return np.asarray(np.mean([np.interp(clock_s + shift_s, times_s, points) for shift_s in shifts_s], axis=0))


def _listed(rates_mps: Array, lists: Lists, draws: np.random.Generator) -> list[float]:
    is_seen = (np.abs(rates_mps) >= lists.min_speed_mps) & (draws.random(len(rates_mps)) > lists.missed_fraction)
    speeds_mps = np.sort([*rates_mps[is_seen], *draws.uniform(-2, 2, draws.poisson(lists.false_speeds))])
    groups = np.split(speeds_mps, np.flatnonzero(np.diff(speeds_mps) > lists.merge_mps) + 1)
    return [float(draws.normal(group.mean(), lists.noise_mps)) for group in groups if len(group)]
