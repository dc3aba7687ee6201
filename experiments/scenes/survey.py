"""Generates synthetic sensor fields and their ranges, for surveys in which the network plays no part."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dopplernet.estimator.records import Array, Reading
from dopplernet.estimator.survey.frame import align

# As in the SLAT paper's simulations: 60 sensors to 36 square metres, which hear events within 2 m.
SPACING_M = math.sqrt(36 / 60)
REACH_M = 2.0
NOISE_M = 0.08
EVENTS_A_NODE = 10
EVENTS_AT_ONCE = 1000


def block(columns: int, rows: int) -> Array:
    """Return the cells of a rectangular floor, as rows of (column, row)."""
    return np.array([(column, row) for row in range(rows) for column in range(columns)], dtype=float)


def _without(cells: Array, left: int, right: int, bottom: int) -> Array:
    return cells[~((left <= cells[:, 0]) & (cells[:, 0] < right) & (cells[:, 1] >= bottom))]


FLOORS = {"L": _without(block(14, 14), 4, 14, 4), "U": _without(block(16, 12), 4, 12, 4), "corridor": block(24, 3)}


@dataclass(frozen=True)
class Field:
    """A synthetic survey: the true positions of its nodes and events, and the ranges between them."""

    true_m: dict[str, Array]
    events_m: Array
    readings: list[Reading]

    def unsurveyed(self) -> dict[str, tuple[float, float, float]]:
        return dict.fromkeys(self.true_m, (math.nan, math.nan, 0.0))

    def errors_m(self, placed: Mapping[str, Sequence[float]]) -> Array:
        """Return each node's error after the best rotation, reflection and shift. The scale is not fitted."""
        found_m = np.array([place[:2] for place in placed.values()])
        true_m = np.array([self.true_m[node] for node in placed])
        rotation, shift_m = align(found_m, true_m)
        return np.asarray(np.linalg.norm(found_m @ rotation + shift_m - true_m, axis=1))


def scatter(
    cells: Array,
    draws: np.random.Generator,
    *,
    noise_m: float = NOISE_M,
    echo_fraction: float = 0.0,
    events_a_node: int = EVENTS_A_NODE,
) -> Field:
    """Generate a field with one sensor somewhere in each cell, and events all over the floor."""
    nodes_m = (cells + draws.uniform(0.1, 0.9, cells.shape)) * SPACING_M
    count = events_a_node * len(cells)
    events_m = (draws.choice(cells, count) + draws.random((count, 2))) * SPACING_M
    true_m = {f"s{number}": place_m for number, place_m in enumerate(nodes_m)}
    readings = hear(
        true_m, np.arange(count, dtype=float), events_m, draws, noise_m=noise_m, echo_fraction=echo_fraction
    )
    return Field(true_m, events_m, readings)


def hear(
    true_m: Mapping[str, Sequence[float] | Array],
    times_s: Array,
    events_m: Array,
    draws: np.random.Generator,
    *,
    reach_m: float = REACH_M,
    noise_m: float = NOISE_M,
    echo_fraction: float = 0.0,
) -> list[Reading]:
    names = list(true_m)
    nodes_m = np.array(list(true_m.values()))
    pairs = [np.empty((0, 2), dtype=np.intp)]
    for first in range(0, len(events_m), EVENTS_AT_ONCE):
        distances_m = np.linalg.norm(events_m[first : first + EVENTS_AT_ONCE, None] - nodes_m, axis=2)
        pairs.append(np.argwhere(distances_m <= reach_m) + np.array([first, 0]))
    events, nodes = np.vstack(pairs).T
    ranges_m = np.abs(draws.normal(np.linalg.norm(events_m[events] - nodes_m[nodes], axis=1), noise_m))
    ranges_m += (draws.random(len(nodes)) < echo_fraction) * draws.uniform(0.3, 3.0, len(nodes))
    rows = zip(times_s[events].tolist(), nodes.tolist(), ranges_m.tolist(), strict=True)
    return [Reading(float(time_s), "tag", names[node], "range_m", range_m) for time_s, node, range_m in rows]


def short_walk(draws: np.random.Generator) -> Field:
    """Generate a hall of 30 x 20 m with 5 to 10 nodes on its walls, and a walk of 2 to 4 straight legs at 1.5 m/s."""
    bearings = np.sort(draws.uniform(0, math.tau, draws.integers(5, 11)))
    outwards = np.column_stack([np.cos(bearings), np.sin(bearings)])
    nodes_m = outwards / np.abs(outwards).max(axis=1, keepdims=True) * [15, 10]
    corners_m = draws.uniform([-12, -8], [12, 8], (6, 2))
    walked_m = np.append(0, np.linalg.norm(np.diff(corners_m, axis=0), axis=1).cumsum())
    length_m = walked_m[1] + draws.uniform(0.1, 1) * (walked_m[draws.integers(2, 5)] - walked_m[1])
    times_s = np.arange(0, length_m / 1.5, 0.25, dtype=float)
    events_m = np.column_stack([np.interp(1.5 * times_s, walked_m, axis_m) for axis_m in corners_m.T])
    true_m = {f"n{number}": place_m for number, place_m in enumerate(nodes_m)}
    return Field(true_m, events_m, hear(true_m, times_s, events_m, draws, reach_m=100, echo_fraction=0.03))
