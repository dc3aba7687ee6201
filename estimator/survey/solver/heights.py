"""Lifts a planar map into three dimensions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dopplernet.estimator.records import Array, Mask
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.state import LIFT, Map, X
from dopplernet.estimator.survey.solver.submap import CLEARER_FRACTION, STEPS, Held

# The sigma of a node's first height: if the node is surveyed, if its height is a guess, and if it has none.
KNOWN_SIGMA_M, GUESS_SIGMA_M, UNKNOWN_SIGMA_M = 0.01, 0.5, 2.0
# A node with no height, or one level with the tag, is first put this far above it: up and down would fit alike.
LEVEL_M, FIRST_RISE_M = 0.1, 1.0
# If the tag climbs, many sets of heights nearly fit. So `STARTS` are tried, on about `EVENTS` events, on a map of up to
# `MAX_NODES` nodes.
STARTS, EVENTS, MAX_NODES = 12, 200, 24


def first_heights_m(given_m: Array, is_surveyed: Mask, tag_m: float) -> tuple[Array, Array]:
    """Return the nodes' starting heights and their sigmas. For an unsurveyed node, a height of 0 means unknown."""
    is_unknown = ~is_surveyed & ((given_m == 0) | (np.abs(given_m - tag_m) < LEVEL_M))
    sigmas_m = np.select([is_surveyed, is_unknown], [KNOWN_SIGMA_M, UNKNOWN_SIGMA_M], GUESS_SIGMA_M)
    return np.where(is_unknown, tag_m + FIRST_RISE_M, given_m), sigmas_m


def found_heights_m(fit: Map, ranges: Ranges, z_m: Array, variances_m2: Array) -> tuple[Array, Array]:
    """Return all nodes' heights and their sigmas, widened for errors that the posterior does not show."""
    assert fit.lift_sigmas_m is not None
    is_unknown, ranges = fit.lift_sigmas_m == UNKNOWN_SIGMA_M, fit.plain(ranges)
    counts = np.maximum(np.bincount(ranges.nodes, minlength=len(z_m)), 1)
    typical_m, rises_m = (
        np.bincount(ranges.nodes, one, len(z_m)) / counts for one in (ranges.values_m, ranges.rises_m)
    )
    # A real radio's error changes with the distance, and its persistent part can be mistaken for a height.
    error_m = fit.noise.sigma_m * (1 - 1 / fit.overconfidence)
    variances_m2 = variances_m2 + (np.sqrt(rises_m**2 + 2 * np.abs(typical_m) * error_m) - np.abs(rises_m)) ** 2
    if not fit.events_climb:  # then a node may as well be below the tag, unless that is under the floor
        variances_m2 = variances_m2 + 2 * rises_m**2 * (is_unknown & (z_m > 2 * rises_m))
    elif is_unknown[fit.placed].all():  # then only the tag's usual height says where the floor is
        z_m = z_m - np.median(fit.events[ranges.events, LIFT])
    return z_m, np.sqrt(variances_m2)


def lifted(fit: Map, held: Held, sigmas_m: Array) -> Map:
    """Return the map refitted with heights. The tag keeps one height, unless the ranges fit clearly better if not."""
    planar = replace(fit, lift_sigmas_m=sigmas_m)
    level = held.problem(planar).solve(STEPS)
    draws, events = np.random.default_rng(0), np.flatnonzero(~np.isnan(fit.events[:, X]))
    some = np.isin(held.ranges.events, events[:: 1 if held.tied else len(events) // EVENTS + 1])
    tried = []
    for start in range(STARTS if fit.placed.sum() <= MAX_NODES and not held.tied else 1):
        nodes = fit.nodes.copy()
        nodes[:, LIFT] = draws.normal(0, sigmas_m) * bool(start)
        tried.append(held.problem(replace(planar, nodes=nodes, events_climb=True), kept=some).solve(STEPS))
    best = min(tried, key=lambda one: one.cost)
    free = held.problem(_on_the_guessed_side(best, held)).solve(2 * STEPS)
    return free if free.noise.sigma_m < CLEARER_FRACTION * level.noise.sigma_m else level


def _on_the_guessed_side(fit: Map, held: Held) -> Map:
    """Return the map or its mirror image in a level plane, which ranges cannot tell apart.

    The guessed heights decide between the two. If they are all alike, the nodes stay on their guessed side of the tag.
    """
    guesses_m, nodes, events = np.zeros(len(fit.nodes)), fit.nodes.copy(), fit.events.copy()
    guesses_m[held.ranges.nodes] = held.ranges.rises_m
    heights_m, solved = guesses_m + nodes[:, LIFT], events[:, LIFT] != 0
    own_m, guessed_m = (one[fit.placed] - one[fit.placed].mean() for one in (heights_m, guesses_m))
    middle_m = float(heights_m[fit.placed].mean())
    above_m = middle_m - float(events[solved, LIFT].mean()) if solved.any() else 0.0
    if (own_m @ guessed_m if np.ptp(guessed_m) > GUESS_SIGMA_M else above_m * guesses_m[fit.placed].mean()) < 0:
        nodes[:, LIFT], events[solved, LIFT] = 2 * middle_m - heights_m - guesses_m, 2 * middle_m - events[solved, LIFT]
    if solved.any():
        events[:, LIFT] = np.interp(np.arange(len(events)), np.flatnonzero(solved), events[solved, LIFT])
    return replace(fit, nodes=nodes, events=events)
