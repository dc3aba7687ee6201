"""The first few nodes of a map, from connectivity alone.

Two nodes that hear one event are no further apart than the sum of their ranges, and no nearer than the difference.
Multidimensional scaling of such distances gives a layout with no folds. It is kept to one neighbourhood, because over
a whole site that is not convex it would straighten the bends.
"""

from __future__ import annotations

import itertools

import numpy as np

from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.survey.frame import align
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import MIN_EVENTS, MIN_NODES, Scout, with_events
from dopplernet.estimator.survey.solver.locate import SAME_SIGMAS
from dopplernet.estimator.survey.solver.solve import Problem
from dopplernet.estimator.survey.solver.state import Map

# A seed has at most `MAX_NODES`, since the farthest would share too few events. A map of up to `WHOLE_NODES`, such as a
# patch, is seeded whole.
MAX_NODES, WHOLE_NODES, MAX_EVENTS = 12, 15, 150
ROUGH_STEPS, STEPS = 5, 25
# The tolerances for convergence, in sigmas of a range. A seed need not be exact, as the map is solved again.
ROUGHLY_SETTLED, SETTLED = 0.2, 0.03
# This many ranges are enough to show where a start leads.
ROUGH_RANGES = 600
# Where a distance is taken between its lower bound and its upper one, for each start.
BETWEEN_BOUNDS = (0.7, 1.0, 0.3)
# Further starts are shaken by this fraction of the layout's size. They go on until two agree on the best fit.
SHAKE, MAX_STARTS, SAME_COST = 0.25, 16, 0.004
FIRST_SIGMA_FRACTION = 0.08
# The ranges that are needed beyond the number of unknowns. With fewer, a wrong layout can fit by chance, and the noise
# is not known.
MIN_SPARE_RANGES = 20
# Ranges that share a clock give only a lower bound. This times that stands in for the upper.
CLOCKED_UPPER = 1.5


def neighbourhood(ranges: Ranges, hub: int, free: Mask) -> list[int]:
    """Return the free nodes that most often hear the events that the node `hub` hears."""
    heard = np.zeros(len(ranges.times_s), dtype=bool)
    heard[ranges.events[ranges.nodes == hub]] = True
    shared = np.bincount(ranges.nodes[heard[ranges.events]], minlength=len(free)) * free
    count = WHOLE_NODES if len(free) <= WHOLE_NODES else MAX_NODES
    return [node for node in np.argsort(-shared, kind="stable")[:count].tolist() if shared[node] >= MIN_EVENTS]


def seed(ranges: Ranges, nodes: list[int], count: int) -> Map | None:
    """Return a first map of whichever of these nodes can be placed beyond doubt, or None.

    `count` is the number of nodes in the whole site.
    """
    ranges = ranges.where(np.isin(ranges.nodes, nodes))
    full = np.flatnonzero(ranges.useful_sizes() >= MIN_NODES)
    if len(nodes) < MIN_NODES or len(full) < MIN_EVENTS:
        return None
    lower_m, upper_m = bounds_m(ranges, nodes)
    ranges = _sample(ranges, full, MAX_EVENTS)
    few = _sample(ranges, full := np.unique(ranges.events), len(full) * ROUGH_RANGES // len(ranges.events))

    def start(layout_m: Array) -> Map:
        nodes_m = np.full((count, 2), np.nan)
        nodes_m[nodes] = layout_m
        return _roughly_from(few, nodes_m)

    starts = (start(scale(lower_m + between * np.maximum(upper_m - lower_m, 0))) for between in BETWEEN_BOUNDS)
    first, second = next(starts), next(starts)
    is_plain = len(few.events) < len(ranges.events) and _are_alike(first, second) and _are_alike(second, first)
    if is_plain and _checked(ranges, first).placed[nodes].all():  # ranges are ample, and leave no doubt
        return first
    draws, fits, others = np.random.default_rng(0), [_finished(ranges, first)], itertools.chain([second], starts)
    for _ in range(1, MAX_STARTS):
        if (rough := next(others, None)) is None:
            layout_m = fits[0].nodes_m[nodes]
            rough = start(layout_m + draws.normal(0, SHAKE * layout_m.std(axis=0).max(), layout_m.shape))
        if _are_alike(rough, fits[0]):
            break
        fits = sorted([*fits, _finished(ranges, rough)], key=lambda fit: fit.cost)
        if fits[1].cost - fits[0].cost < SAME_COST:
            break
    best = _checked(ranges, fits[0])
    return best if best.placed.any() else None


def _checked(ranges: Ranges, fit: Map) -> Map:
    """Return the map with only the nodes that are beyond doubt when located afresh, or with none if too few are."""
    scout = Scout(ranges)
    scout.see(fit)
    found, sure = scout.place(fit, fit.placed)
    # A node on the wrong side of a straight stretch has passed off its other ranges as echoes.
    gaps_m2 = ((found.positions_m - fit.nodes_m[found.owners]) ** 2).sum(axis=1)
    sure &= gaps_m2 < SAME_SIGMAS**2 * (found.variances_m2 + fit.noise.sigma_m**2)
    fit = fit.with_nodes(np.setdiff1d(np.flatnonzero(fit.placed), found.owners[sure]), np.nan)
    spare = np.maximum(scout.usable(fit.placed).useful_sizes() - 2, 0).sum() - 2 * sure.sum()
    return fit if sure.sum() >= MIN_NODES and spare >= MIN_SPARE_RANGES else fit.with_nodes(fit.placed, np.nan)


def fitted_from(ranges: Ranges, nodes_m: Array) -> Map:
    return _finished(ranges, _roughly_from(ranges, nodes_m))


def _sample(ranges: Ranges, events: Index, count: int) -> Ranges:
    """Return the ranges of at most `count` of these events, evenly spread."""
    return ranges.where(np.isin(ranges.events, events[np.linspace(0, len(events) - 1, count).astype(int)]))


def _roughly_from(ranges: Ranges, nodes_m: Array) -> Map:
    noise = RangeNoise(FIRST_SIGMA_FRACTION * float(np.median(np.abs(ranges.values_m))) + 1e-3)
    return Problem(ranges, with_events(ranges, Map.of(nodes_m, noise))).solve(ROUGH_STEPS, settled=ROUGHLY_SETTLED)


def _finished(ranges: Ranges, rough: Map) -> Map:
    """Relocate the events, so that any on the wrong side get a second chance, and solve to convergence."""
    return Problem(ranges, with_events(ranges, rough)).solve(STEPS, settled=SETTLED)


def _are_alike(one: Map, other: Map) -> bool:
    """Return whether two maps, once aligned, put each node within one sigma of a range of the same place."""
    one_m, other_m = one.nodes_m[other.placed], other.nodes_m[other.placed]
    rotation, shift_m = align(one_m, other_m)
    return bool(np.linalg.norm(one_m @ rotation + shift_m - other_m, axis=1).max() < other.noise.sigma_m)


def bounds_m(ranges: Ranges, nodes: list[int]) -> tuple[Array, Array]:
    """Return lower and upper bounds on the distance between each pair of nodes.

    Quantiles stand in for extremes, which one bad range would spoil.
    """
    if is_clocked := ranges.clocked.mean() > 0.5:
        ranges = ranges.where(ranges.clocked)
    events, rows = np.unique(ranges.events, return_inverse=True)
    table_m = np.full((len(nodes), len(events)), np.nan)
    table_m[np.argmax(ranges.nodes[:, None] == nodes, axis=1), rows] = (
        ranges.values_m if is_clocked else ranges.flat_m()
    )
    lower_m, upper_m = np.zeros((2, len(nodes), len(nodes)))
    for row, own_m in enumerate(table_m):
        sums_m, gaps_m = np.sort(own_m + table_m), np.sort(np.abs(own_m - table_m))
        counts, others = np.isfinite(sums_m).sum(axis=1), np.arange(len(nodes))
        lower_m[row], upper_m[row] = gaps_m[others, counts - 1 - counts // 10], sums_m[others, counts // 50] + 1e-6
    upper_m = np.nan_to_num(CLOCKED_UPPER * lower_m if is_clocked else upper_m, nan=np.inf)
    np.fill_diagonal(upper_m, 0)
    for via in range(len(nodes)):  # Floyd and Warshall's shortest paths
        upper_m = np.minimum(upper_m, upper_m[:, via, None] + upper_m[via])
    upper_m[np.isinf(upper_m)] = upper_m[np.isfinite(upper_m)].max()
    return np.where(lower_m > 0, np.minimum(lower_m, upper_m), upper_m), upper_m


def scale(distances_m: Array) -> Array:
    """Return a planar layout with about these distances, by classical multidimensional scaling."""
    centring = np.eye(len(distances_m)) - 1 / len(distances_m)
    values, vectors = np.linalg.eigh(-centring @ distances_m**2 @ centring / 2)
    return np.asarray(vectors[:, -2:] * np.sqrt(np.maximum(values[-2:], values[-1] / 400)))
