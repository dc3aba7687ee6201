"""A set of nodes that are placed relative to each other, and how a batch of ranges improves it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dopplernet.estimator.records import Array, Mask
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import grow, with_events
from dopplernet.estimator.survey.solver.moves import Move, find_moves, likeliest_moved_node
from dopplernet.estimator.survey.solver.solve import Map, Prior, Problem

STEPS = 30
LASTING_CORRELATION, MAX_CORRELATION = 0.3, 0.97
CLEARER_FRACTION = 0.8
# Errors that last come from walls if this fraction of the ranges is long, or if a bent map has turned them into noise
# of this fraction of a range.
BLOCKED_FRACTION, BLOCKED_NOISE_FRACTION = 0.02, 0.03


@dataclass(frozen=True)
class Submap:
    """All that outlives a batch. Its size depends on the nodes alone."""

    fit: Map
    order: list[int]
    posterior: Prior | None = None
    # Of each node's residual with its last.
    correlation: float = 0.0
    is_blocked: bool = False

    @property
    def overconfidence(self) -> float:
        """Errors that last do not average out, so the posterior's variances are too small by this factor."""
        return (1 + self.correlation) / (1 - self.correlation)


def absorb(group: Submap, ranges: Ranges, aligned: Ranges, report: Callable[[int], None]) -> tuple[Submap, list[Move]]:
    """Add what nodes the batch can place, and fuse it. `aligned` is `ranges` itself unless they come one at a time."""
    prior, before_m = group.posterior, group.fit.nodes_m
    fit, order = grow(aligned, group.fit, group.order, report, refine=prior is None)
    fit = with_events(aligned, fit)
    if np.isnan(fit.events_m).all():
        return group, []
    tied = aligned is not ranges
    if tied:
        fit = Problem(aligned, fit, order, prior).solve(STEPS)
        fit = replace(fit, events_m=_path_m(aligned, fit.events_m, ranges))
    problem = Problem(ranges, fit, order, prior, tied=tied)
    fit = problem.solve(STEPS)

    known = group.order if prior else ()
    moves = find_moves(problem.ranges, fit, before_m, known)
    if not moves and _correlation(problem.ranges, fit) > LASTING_CORRELATION:
        # Among few nodes, one that was moved drags the events with it, and passes for noise. So try without it.
        others = ranges.where(ranges.nodes != likeliest_moved_node(problem.ranges, fit))
        without = Problem(others, fit, order, prior, tied=tied).solve(STEPS)
        if without.noise.sigma_m < CLEARER_FRACTION * fit.noise.sigma_m:
            moves = find_moves(problem.ranges, without, before_m, known)
            fit = without if moves else fit
    if moves:
        nodes_m, current = fit.nodes_m.copy(), np.ones(len(ranges.nodes), dtype=bool)
        for move in moves:
            nodes_m[move.node] = move.position_m
            current &= (ranges.nodes != move.node) | (ranges.times_s[ranges.events] >= move.time_s)
        prior = prior and _forget(prior, np.isin(group.order, [move.node for move in moves]))
        problem = Problem(ranges.where(current), replace(fit, nodes_m=nodes_m), order, prior, tied=tied)
        fit = problem.solve(STEPS)
    correlation = max(group.correlation / 2, _correlation(problem.ranges, fit))
    is_blocked = correlation > LASTING_CORRELATION and (
        fit.noise.long_fraction > BLOCKED_FRACTION
        or fit.noise.sigma_m > BLOCKED_NOISE_FRACTION * float(np.median(ranges.values_m))
    )
    return Submap(replace(fit, events_m=np.empty((0, 2))), order, problem.posterior(), correlation, is_blocked), moves


def _path_m(aligned: Ranges, located_m: Array, ranges: Ranges) -> Array:
    """Each event of `ranges`, interpolated between the located events of its target."""
    events_m = np.full((len(ranges.times_s), 2), np.nan)
    for target in np.unique(ranges.targets):
        known, wanted = (aligned.targets == target) & ~np.isnan(located_m[:, 0]), ranges.targets == target
        for axis in (0, 1) if known.any() else ():
            events_m[wanted, axis] = np.interp(ranges.times_s[wanted], aligned.times_s[known], located_m[known, axis])
    return events_m


def _forget(prior: Prior, nodes: Mask) -> Prior:
    """Marginalise these nodes out, by the Schur complement, and keep their places empty."""
    gone = np.flatnonzero(np.append(np.repeat(nodes, 2), False))
    coupling = prior.information[:, gone]
    return Prior(
        prior.mean,
        prior.information - coupling @ sparse.csr_array(np.linalg.inv(coupling[gone].toarray())) @ coupling.T,
    )


def _correlation(ranges: Ranges, fit: Map) -> float:
    order = np.lexsort((ranges.events, ranges.nodes))
    residuals_m = fit.residuals_m(ranges)[order]
    residuals_m *= fit.noise.judge(residuals_m).good
    return float(np.clip(residuals_m[1:] @ residuals_m[:-1] / (residuals_m @ residuals_m + 1e-12), 0, MAX_CORRELATION))
