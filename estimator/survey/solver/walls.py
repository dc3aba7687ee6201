"""Detects paths that are blocked for long stretches, as by the walls of an office, and refits such a map.

Least squares explains a range that stays too long by moving its node away, or by straightening a corridor. The refit
expects long ranges to read long. Many layouts then fit nearly alike, and the one that fits best is no nearer the truth
than the others. So the answer is their mean, and its sigma includes their spread.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.frame import MAX_LANDMARKS, References, align
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.blockage import Blockage
from dopplernet.estimator.survey.solver.seed import FIRST_SIGMA_FRACTION, bounds_m, scale
from dopplernet.estimator.survey.solver.state import OFFSET, Map
from dopplernet.estimator.survey.solver.walk import Length, RangedWalk, WalkSolution

# Errors are persistent if the medians of runs of `RUN` residuals scatter more than by chance, by `SIGNIFICANT_SIGMAS`
# standard errors.
RUN, SIGNIFICANT_SIGMAS = 8, 4.5
# Persistent errors come from walls if they exceed `LASTING_FRACTION` of the median range, or if `LONG_RUNS_FRACTION` of
# the runs are far too long.
LASTING_FRACTION, LONG_RUNS_FRACTION, LONG_SIGMAS = 0.015, 0.01, 3.0
# If few nodes hear the tag at once, the fitted path absorbs such errors. Walls then show as offsets that differ by more
# than any antenna explains.
WIDEST_SPREAD_M, MANY_LONG_FRACTION = 0.3, 0.02

# The work grows with the cube of the nodes.
MIN_NODES, MAX_NODES = 4, 40
PATIENT_STARTS, HASTY_STARTS = 16, 4
# A start is shrunk, as its distances are upper bounds, and shaken by this fraction of the median range.
SHRINK, SHAKE = 0.8, 0.15
# A fit narrows the noise in stages, down to `LASTING_SIGMAS` times the scatter between successive ranges.
STAGES, STEPS_A_STAGE, LASTING_SIGMAS = 3, 8, 1.5
# The slope is the excess range per metre. It is learnt as if all paths were direct, and short errors grew by
# `SHORT_FRACTION` of it. Half of it is then put down to detours.
SHORT_FRACTION, DIRECT_SLOPE_FRACTION = 0.04, 0.5
# The line through this many of a node's nearest neighbours stands for their corridor.
CORRIDOR_NODES = 4
# A fit hides most of the excess in its path and layout, so the slope is this many times what its residuals show.
FIRST_SLOPE, HIDDEN = 0.25, 1.5
# Layouts are weighted by exp(-cost per range / this). Persistent errors make small differences meaningless.
TEMPERATURE = 0.01
# These allow for errors that all starts share. `STRETCH_FRACTION` of the excess passes for distance, and parts of the
# map that never hear the tag together are bent against each other by about `BEND_RAD`.
STRETCH_FRACTION, BEND_RAD = 0.75, 0.3


class Rethought(NamedTuple):
    """The nodes' positions, offsets and variances after the refit among walls."""

    nodes_m: Array
    offsets_m: Array
    variances_m2: Array


def is_blocked(ranges: Ranges, fit: Map) -> bool:
    """Return whether the residuals show paths blocked by walls.

    `ranges` are those of located events. Echoes that come and go do not count, since shuffling the residuals leaves
    their effect the same.
    """
    if fit.has_own_offsets and fit.spread_m > WIDEST_SPREAD_M and fit.noise.long_fraction > MANY_LONG_FRACTION:
        return True
    # Walls affect many nodes. The worst node may just have been moved, so it can add to the evidence but not decide.
    misses_m = np.bincount(ranges.nodes, np.abs(fit.residuals_m(ranges)), minlength=1)
    sigmas, is_large = _lasting(ranges.where(ranges.nodes != misses_m.argmax()), fit)
    if not is_large or sigmas < SIGNIFICANT_SIGMAS / 2:
        return False
    return sigmas > SIGNIFICANT_SIGMAS or _lasting(ranges, fit)[0] > SIGNIFICANT_SIGMAS


def _lasting(ranges: Ranges, fit: Map) -> tuple[float, bool]:
    """Return how persistent the residuals are, in standard errors, and whether they are as large as walls cause."""
    residuals_m = fit.residuals_m(ranges)[np.argsort(ranges.nodes, kind="stable")]
    if (count := len(residuals_m) // RUN) < 2:
        return 0.0, False
    runs_m, chance_m = (
        np.median(one_m[: count * RUN].reshape(count, RUN), axis=1)
        for one_m in (residuals_m, np.random.default_rng(0).permutation(residuals_m))
    )
    lasting_m2, long_m = runs_m.var() - chance_m.var(), LONG_SIGMAS * fit.noise.sigma_m
    is_large = (
        lasting_m2 > (LASTING_FRACTION * np.median(ranges.values_m)) ** 2
        or np.mean(runs_m > long_m) - np.mean(chance_m > long_m) > LONG_RUNS_FRACTION
    )
    return float(lasting_m2 * math.sqrt(count) / (2 * chance_m.var() + 1e-18)), bool(is_large)


def rethink(
    ranges: Ranges, fit: Map, order: Index, lengths: Sequence[Length], *, is_patient: bool, seed: int
) -> Rethought:
    """Refit the nodes in `order`, expecting that walls make long ranges read too long.

    The ranges must be grouped in events, in each of which several nodes measure the tag at once.
    With too few ranges, or too few or too many nodes, this keeps the map and only widens its variances.
    """
    ranges = ranges._replace(rises_m=fit.from_nodes(ranges).rises_m)
    walk = RangedWalk.of(ranges, order, lengths) if MIN_NODES <= len(order) <= MAX_NODES else None
    if walk is None:
        nodes_m = fit.nodes_m[order]
        return Rethought(
            nodes_m, fit.nodes[order, OFFSET], np.full(len(order), FIRST_SLOPE**2 * nodes_m.var(axis=0).sum())
        )
    plain = ranges.where(np.isin(ranges.nodes, order) & ~ranges.clocked)
    first_m, draws = SHRINK * scale(bounds_m(plain, order.tolist())[1]), np.random.default_rng(seed)
    slope = _slope(walk, first_m)
    starts = PATIENT_STARTS if is_patient else HASTY_STARTS
    stages = _stages(walk, slope)
    layouts = [_descend(walk, draws.normal(first_m, SHAKE * walk.typical_m), stages) for _ in range(starts)]
    for node in range(len(order) * is_patient):
        best = min(layouts, key=lambda layout: layout.cost)
        layouts.append(_descend(walk, _across_corridor(best.nodes_m, node), stages))
    costs = np.array([layout.cost for layout in layouts])
    weights, best_m = np.exp((costs.min() - costs) / TEMPERATURE), layouts[costs.argmin()].nodes_m
    all_m = np.array([_onto(layout.nodes_m, best_m) for layout in layouts])
    mean_m = np.average(all_m, axis=0, weights=weights)
    spreads_m2 = np.average(((all_m - mean_m) ** 2).sum(axis=2), axis=0, weights=weights)
    offsets_m = np.average([layout.offsets_m for layout in layouts], axis=0, weights=weights)
    size_m2 = mean_m.var(axis=0).sum()
    stretch_m2 = (STRETCH_FRACTION * slope) ** 2 * (size_m2 + walk.typical_m**2)
    bend_m2 = (BEND_RAD * (1 - walk.heard.mean())) ** 2 * size_m2
    return Rethought(mean_m, offsets_m, spreads_m2 + stretch_m2 + bend_m2 + walk.sigma_m**2)


def known_lengths(references: References, names: Sequence[str]) -> list[Length]:
    """Return the tapes among these nodes, and the distances between the surveyed ones."""
    surveyed_m = [(node, place_m) for node, place_m in references.surveyed_m.items() if node in names][:MAX_LANDMARKS]
    between = [
        (one, other, math.dist(at_m, to_m)) for (one, at_m), (other, to_m) in itertools.combinations(surveyed_m, 2)
    ]
    return [(names.index(one), names.index(other), length_m) for one, other, length_m in (*references.tapes, *between)]


def _slope(walk: RangedWalk, nodes_m: Array) -> float:
    """Return by how much the ranges read long, for each metre of range."""

    def direct(slope: float) -> Blockage:
        return Blockage(*(walk.sigma_m + part * slope * np.abs(walk.values_m) for part in (SHORT_FRACTION, 1)))

    layout, slope = _descend(walk, nodes_m, STAGES * [direct(FIRST_SLOPE)]), FIRST_SLOPE
    for _ in range(2):
        residuals_m = walk.residuals_m(layout)
        slope = HIDDEN * float(residuals_m.clip(0).sum() / (walk.values_m[residuals_m > 0].sum() + 1e-9))
        layout = walk.fit(layout, direct(slope), STAGES * STEPS_A_STAGE // 2)
    return slope


def _stages(walk: RangedWalk, slope: float) -> list[Blockage]:
    last_m = LASTING_SIGMAS * walk.sigma_m
    sigmas_m = np.geomspace(max(STAGES * last_m, FIRST_SIGMA_FRACTION * walk.typical_m), last_m, STAGES)
    return [Blockage.of(walk.values_m, sigma_m, DIRECT_SLOPE_FRACTION * slope) for sigma_m in sigmas_m]


def _descend(walk: RangedWalk, nodes_m: Array, stages: Sequence[Blockage]) -> WalkSolution:
    """Fit a layout from these nodes, stage by stage. Each event starts among the nodes that it is nearest to."""
    weights = walk.heard / (walk.values_m / walk.typical_m + 0.1) ** 3 + 1e-9
    layout = WalkSolution(nodes_m, weights @ nodes_m / weights.sum(axis=1, keepdims=True), np.zeros(len(nodes_m)))
    for blockage in stages:
        layout = walk.fit(layout, blockage, STEPS_A_STAGE)
    return layout


def _across_corridor(nodes_m: Array, node: int) -> Array:
    """Return the layout with one node mirrored in the line of its nearest neighbours."""
    points = nodes_m @ [1, 1j]
    near = points[np.argsort(np.abs(points - points[node]))[1 : CORRIDOR_NODES + 1]]
    middle = near.mean()
    points[node] = middle + np.exp(1j * np.angle(((near - middle) ** 2).sum())) * np.conj(points[node] - middle)
    return np.column_stack([points.real, points.imag])


def _onto(points_m: Array, onto_m: Array) -> Array:
    rotation, shift_m = align(points_m, onto_m)
    return np.asarray(points_m @ rotation + shift_m)
