"""The first few nodes of a map, from connectivity alone.

Two nodes that hear one event are no further apart than the sum of their ranges, and no nearer than the difference.
Multidimensional scaling of such distances gives a layout with no folds. It is kept to one neighbourhood, because over
a whole site that is not convex it would straighten the bends.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from dopplernet.estimator.records import Array, Mask
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import MIN_EVENTS, MIN_NODES, Scout, with_events
from dopplernet.estimator.survey.solver.solve import Map, Problem

MAX_NODES, MAX_EVENTS = 12, 300
STEPS = 25
# Where a distance is taken between its lower bound and its upper one, for each start.
BETWEEN_BOUNDS = (0.7, 1.0, 0.3)
# Further starts are shaken by this fraction of the layout's size. They go on until two agree on the best fit.
SHAKE, MAX_STARTS, SAME_COST = 0.25, 16, 0.004
FIRST_SIGMA_FRACTION = 0.08


def neighbourhood(ranges: Ranges, hub: int, free: Mask) -> list[int]:
    """The free nodes that most often hear what the hub hears."""
    heard = np.zeros(len(ranges.times_s), dtype=bool)
    heard[ranges.events[ranges.nodes == hub]] = True
    shared = np.bincount(ranges.nodes[heard[ranges.events]], minlength=len(free)) * free
    return [node for node in np.argsort(-shared, kind="stable")[:MAX_NODES].tolist() if shared[node] >= MIN_EVENTS]


def seed(ranges: Ranges, nodes: list[int], count: int) -> tuple[Map, list[int]] | None:
    """A map of those of these nodes that their events place beyond doubt. There are `count` nodes in all."""
    ranges = ranges.where(np.isin(ranges.nodes, nodes))
    full = np.flatnonzero(ranges.sizes() >= MIN_NODES)
    if len(nodes) < MIN_NODES or len(full) < MIN_EVENTS:
        return None
    lower_m, upper_m = bounds_m(ranges, nodes)
    ranges = ranges.where(np.isin(ranges.events, full[np.linspace(0, len(full) - 1, MAX_EVENTS).astype(int)]))
    draws, fits = np.random.default_rng(0), list[Map]()
    for attempt in range(MAX_STARTS):
        if attempt < len(BETWEEN_BOUNDS):
            layout_m = scale(lower_m + BETWEEN_BOUNDS[attempt] * np.maximum(upper_m - lower_m, 0))
        else:
            layout_m = fits[0].nodes_m[nodes]
            layout_m = layout_m + draws.normal(0, SHAKE * layout_m.std(axis=0).max(), layout_m.shape)
        fits = sorted([*fits, _fit(ranges, nodes, layout_m, count)], key=lambda fit: fit.cost)
        if len(fits) > 1 and fits[1].cost - fits[0].cost < SAME_COST:
            break

    best, scout = fits[0], Scout(ranges)
    scout.see(best)
    found, sure = scout.place(best, ~np.isnan(best.nodes_m[:, 0]))
    kept = [node for node in nodes if node in found.owners[sure]]
    nodes_m = np.full_like(best.nodes_m, np.nan)
    nodes_m[kept] = best.nodes_m[kept]
    return (replace(best, nodes_m=nodes_m), kept) if len(kept) >= MIN_NODES else None


def _fit(ranges: Ranges, nodes: list[int], layout_m: Array, count: int) -> Map:
    nodes_m = np.full((count, 2), np.nan)
    nodes_m[nodes] = layout_m
    fit = Map(
        nodes_m, np.empty((0, 2)), RangeNoise(FIRST_SIGMA_FRACTION * float(np.median(np.abs(ranges.values_m))) + 1e-3)
    )
    for steps in (STEPS // 5, STEPS):  # events that began on the wrong side get a second chance
        fit = Problem(ranges, with_events(ranges, fit), nodes).solve(steps)
    return fit


def bounds_m(ranges: Ranges, nodes: list[int]) -> tuple[Array, Array]:
    """On the distance between each two nodes. Quantiles stand in for extremes, which one bad range would spoil."""
    events, rows = np.unique(ranges.events, return_inverse=True)
    table_m = np.full((len(events), len(nodes)), np.nan)
    table_m[rows, np.argmax(ranges.nodes[:, None] == nodes, axis=1)] = ranges.flat_m()
    lower_m, upper_m = np.zeros((2, len(nodes), len(nodes)))
    for one, other in itertools.combinations(range(len(nodes)), 2):
        sums_m = np.sort(table_m[:, one] + table_m[:, other])
        if count := int(np.isfinite(sums_m).sum()):
            upper_m[one, other] = sums_m[count // 50] + 1e-6
            lower_m[one, other] = np.sort(np.abs(table_m[:, one] - table_m[:, other]))[count - 1 - count // 10]
    upper_m = shortest_path(upper_m, directed=False)
    upper_m[np.isinf(upper_m)] = upper_m[np.isfinite(upper_m)].max()
    lower_m += lower_m.T
    return np.where(lower_m > 0, np.minimum(lower_m, upper_m), upper_m), upper_m


def scale(distances_m: Array) -> Array:
    """Classical multidimensional scaling."""
    centring = np.eye(len(distances_m)) - 1 / len(distances_m)
    values, vectors = np.linalg.eigh(-centring @ distances_m**2 @ centring / 2)
    return np.asarray(vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], values[-1] / 400)))
