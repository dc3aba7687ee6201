"""A set of nodes that are placed relative to each other, and how ranges improve it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dopplernet.estimator.records import Array, Mask
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import grow, with_events
from dopplernet.estimator.survey.solver.moves import Move, find_moves, likeliest_moved_node
from dopplernet.estimator.survey.solver.normal import MAX_PROBES
from dopplernet.estimator.survey.solver.solve import Problem
from dopplernet.estimator.survey.solver.state import COLUMNS, Map, Prior, X, located, unplaced
from dopplernet.estimator.survey.solver.walls import is_blocked

STEPS = 30
LASTING_CORRELATION, MAX_CORRELATION = 0.3, 0.97
CLEARER_FRACTION, CLEAR_LOG_ODDS = 0.8, 3.0
# Errors may be alike within this fraction of the median range.
PLACE_FRACTION = 0.25
# An event may be on the wrong side if less than this fraction of its ranges are good.
FITTING_FRACTION = 0.6


@dataclass(frozen=True)
class Submap:
    fit: Map  # with the events that are held
    prior: Prior | None = None  # from the events that were marginalised
    is_blocked: bool = False
    doubts_m2: Array | None = None  # each node's variance beyond what its posterior shows

    def nodes(self) -> list[int]:
        return [int(node) for node in np.flatnonzero(self.fit.placed)]


class Held:
    """The ranges that are still held.

    If they come one at a time, `tied` is set, and `aligned` holds them interpolated to shared moments for a first
    guess. Otherwise `aligned` is the ranges themselves.
    """

    def __init__(self, ranges: Ranges) -> None:
        self.ranges, self.tied = ranges, ranges.are_thin()
        self.aligned = ranges.aligned() if self.tied else ranges

    def problem(self, fit: Map, prior: Prior | None = None, kept: Mask | None = None) -> Problem:
        return Problem(self.ranges if kept is None else self.ranges.where(kept), fit, prior, tied=self.tied)


def absorb(submap: Submap, held: Held, report: Callable[[int], None]) -> Submap | None:
    """Return the submap grown by the nodes that the ranges can place, and refitted. None if it locates no event."""
    fit = grow(held.aligned, submap.fit, report, refine=submap.prior is None)
    if np.isnan(fit.events[:, X]).all():
        return None
    # Among many nodes, the spread that is learnt tells soon enough whether their offsets differ.
    fit = replace(fit, has_own_offsets=fit.has_own_offsets or fit.placed.sum() > MAX_PROBES)
    if held.tied:
        fit = Problem(held.aligned, fit, submap.prior).solve(STEPS)
        fit = replace(fit, events=path(held.aligned, fit.events, held.ranges))
    problem = held.problem(fit, submap.prior)
    fit = problem.solve(STEPS)
    good, ranges = fit.noise.judge(fit.residuals_m(problem.ranges)).good, problem.ranges
    misfits = np.bincount(ranges.events, good, len(fit.events)) < FITTING_FRACTION * ranges.sizes()
    if misfits.any() and not held.tied:
        fit = held.problem(with_events(ranges, fit, misfits), submap.prior).solve(STEPS)
    return replace(submap, fit=fit)


def without_moves(submap: Submap, held: Held, before_m: Array) -> tuple[Submap, Mask, Sequence[Move]]:
    """Return the submap with moved nodes at their new positions, a mask of the ranges still valid, and the moves."""
    fit, prior, ranges = submap.fit, submap.prior, located(held.ranges, submap.fit)
    moves, current = find_moves(ranges, fit, before_m), np.ones(len(held.ranges.nodes), dtype=bool)
    if not moves and _correlation(ranges, fit) > LASTING_CORRELATION:
        # Among few nodes, one that was moved drags the events with it, and passes for noise. So try without it.
        suspect = likeliest_moved_node(ranges, fit)
        without = held.problem(fit, prior, held.ranges.nodes != suspect).solve(STEPS)
        if without.noise.sigma_m < CLEARER_FRACTION * fit.noise.sigma_m:
            moves = find_moves(ranges, without, before_m)
            fit = without if moves else fit
    if not moves:
        return submap, current, moves
    for move in moves:
        fit = fit.with_nodes(np.array([move.node]), move.position_m)
        current &= (held.ranges.nodes != move.node) | (held.ranges.times_s[held.ranges.events] >= move.time_s)
    prior = prior and prior.without([move.node for move in moves])
    return Submap(held.problem(fit, prior, current).solve(STEPS), prior), current, moves


def tempered(submap: Submap, held: Held) -> Submap:
    """Return the submap with its overconfidence estimated, so that persistent errors do not pass for offsets."""
    fit, ranges = submap.fit, located(held.ranges, submap.fit)
    correlation = _correlation(ranges, fit)
    fit = replace(fit, overconfidence=max((1 + correlation) / (1 - correlation), _design_effect(ranges, fit)))
    if fit.overconfidence > 2 * submap.fit.overconfidence:
        fit = held.problem(fit, submap.prior).solve(STEPS)
    return Submap(fit, submap.prior, is_blocked(ranges, fit))


def with_likelier_offsets(submap: Submap, held: Held) -> Submap:
    """Return the submap with an offset for each node or with one for all, whichever the ranges support.

    Separate offsets make the map less precise, so they need clear evidence.
    """
    if submap.fit.placed.sum() > MAX_PROBES:
        return submap

    def refitted(submap: Submap, *, has_own_offsets: bool) -> Submap:
        fit = held.problem(replace(submap.fit, has_own_offsets=has_own_offsets), submap.prior).solve(STEPS)
        return tempered(replace(submap, fit=fit), held)

    own = submap if submap.fit.has_own_offsets else refitted(submap, has_own_offsets=True)
    if own.fit.overconfidence < submap.fit.overconfidence / 2:  # the offsets had caused the persistent errors
        own = refitted(own, has_own_offsets=True)
    odds = held.problem(own.fit, own.prior).log_odds_of_own_offsets()
    if odds > CLEAR_LOG_ODDS:
        return own
    shared = refitted(submap, has_own_offsets=False) if submap is own else submap
    return replace(shared, fit=replace(shared.fit, spread_m=own.fit.spread_m))


def path(aligned: Ranges, events: Array, ranges: Ranges) -> Array:
    """Return the position of each event of `ranges`, interpolated between the located events of its target."""
    between = unplaced(len(ranges.times_s))
    for target in np.unique(ranges.targets):
        known, wanted = (aligned.targets == target) & ~np.isnan(events[:, X]), ranges.targets == target
        for column in range(COLUMNS * bool(known.any())):
            between[wanted, column] = np.interp(ranges.times_s[wanted], aligned.times_s[known], events[known, column])
    return between


def _design_effect(ranges: Ranges, fit: Map) -> float:
    """Return Kish's design effect: by how much errors that recur at a place widen the variance of their mean."""
    cells = np.floor(fit.events_m / (PLACE_FRACTION * float(np.median(np.abs(ranges.values_m))) + 1e-3))
    places = np.unique(np.nan_to_num(cells) @ [1, 1j], return_inverse=True)[1]
    residuals_m = fit.residuals_m(ranges)
    residuals_m *= fit.noise.judge(residuals_m).good
    sums_m = np.bincount(
        np.unique(places[ranges.events] * len(fit.nodes) + ranges.nodes, return_inverse=True)[1], residuals_m
    )
    return float(sums_m @ sums_m / (residuals_m @ residuals_m + 1e-12))


def _correlation(ranges: Ranges, fit: Map) -> float:
    """Return the correlation between successive residuals of the same node."""
    order = np.argsort(ranges.nodes, kind="stable")
    residuals_m = fit.residuals_m(ranges)[order]
    residuals_m *= fit.noise.judge(residuals_m).good
    return float(np.clip(residuals_m[1:] @ residuals_m[:-1] / (residuals_m @ residuals_m + 1e-12), 0, MAX_CORRELATION))
