"""Extends a map outwards: placed nodes locate events, and those place more nodes.

Nothing is placed while its mirror image fits about as well. That is what keeps a map from folding, whatever its shape.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dopplernet.estimator.records import Array, Mask
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.locate import Circles, Located, locate
from dopplernet.estimator.survey.solver.solve import Map, Problem

MAX_NODES_AN_EVENT, MAX_EVENTS_A_NODE = 24, 150
MIN_NODES, MIN_EVENTS = 3, 8
# Log likelihoods by which a position must beat its mirror image.
EVENT_MARGIN, NODE_MARGIN = 4.0, 12.0
# In sigmas of a range: an event or a node that is vaguer than this is not built on.
VAGUEST_EVENT, VAGUEST_NODE = 4.0, 4.0
# Located events scatter even if the walk was straight. A real bend is wider than this, in their own sigmas.
MIN_WIDTH_SIGMAS = 1.5
# Errors add up as the map grows, so it is solved again each time that it has grown by this factor.
REFINE_GROWTH, REFINE_STEPS = 2.5, 3


def locate_events(ranges: Ranges, known: Map, wanted: Mask | None = None) -> Located:
    """From the placed nodes, those events that enough of them heard."""
    usable = ranges.where(~np.isnan(known.nodes_m[ranges.nodes, 0]))
    enough = usable.sizes() >= MIN_NODES
    usable = usable.where((enough if wanted is None else enough & wanted)[usable.events])
    sigmas_m = np.full(len(usable.events), known.noise.sigma_m)
    circles = Circles(
        usable.events, known.nodes_m[usable.nodes], usable.rises_m, usable.values_m - known.offset_m, sigmas_m
    )
    return locate(circles, MAX_NODES_AN_EVENT)


def with_events(ranges: Ranges, known: Map) -> Map:
    """The map with every event located afresh, on whichever side fits better."""
    found, events_m = locate_events(ranges, known), np.full((len(ranges.times_s), 2), np.nan)
    events_m[found.owners] = found.positions_m
    return replace(known, events_m=events_m)


class Scout:
    """Keeps the events that are located beyond doubt, and places nodes from them."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self.events_m = np.full((len(ranges.times_s), 2), np.nan)
        self._variances_m2 = np.full(len(ranges.times_s), np.nan)

    def see(self, known: Map, wanted: Mask | None = None) -> None:
        found = locate_events(self._ranges, known, wanted)
        sure = (found.margins > EVENT_MARGIN) & (found.variances_m2 < (VAGUEST_EVENT * known.noise.sigma_m) ** 2)
        self.events_m[found.owners] = np.where(sure[:, None], found.positions_m, np.nan)
        self._variances_m2[found.owners] = found.variances_m2

    def usable(self, nodes: Mask) -> Ranges:
        return self._ranges.where(nodes[self._ranges.nodes] & ~np.isnan(self.events_m[self._ranges.events, 0]))

    def circles(self, usable: Ranges, known: Map) -> Circles:
        sigmas_m = np.sqrt(known.noise.sigma_m**2 + self._variances_m2[usable.events] / 2)
        return Circles(
            usable.nodes, self.events_m[usable.events], usable.rises_m, usable.values_m - known.offset_m, sigmas_m
        )

    def place(self, known: Map, nodes: Mask) -> tuple[Located, Mask]:
        """Where these nodes are, and of which that is beyond doubt."""
        usable = self.usable(nodes)
        found = locate(self.circles(usable, known), MAX_EVENTS_A_NODE)
        sharp = found.variances_m2 < (VAGUEST_NODE * known.noise.sigma_m) ** 2
        wide = self.are_wide(usable, len(nodes))[found.owners]
        return found, (found.counts >= MIN_EVENTS) & (found.margins > NODE_MARGIN) & sharp & wide

    def are_wide(self, usable: Ranges, count: int) -> Mask:
        def mean(values: Array) -> Array:
            return np.bincount(usable.nodes, values, count) / np.maximum(np.bincount(usable.nodes, minlength=count), 1)

        x_m, y_m = (axis - mean(axis)[usable.nodes] for axis in self.events_m[usable.events].T)
        xx, xy, yy = mean(x_m**2), mean(x_m * y_m), mean(y_m**2)
        width_m2 = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
        return np.asarray(width_m2 > MIN_WIDTH_SIGMAS**2 * mean(self._variances_m2[usable.events]))


def grow(
    ranges: Ranges, known: Map, order: list[int], report: Callable[[int], None], *, refine: bool
) -> tuple[Map, list[int]]:
    """The map with all the nodes that can be added, and the order in which they were."""
    scout, order, refined = Scout(ranges), list(order), len(order)
    scout.see(known)
    while True:
        found, sure = scout.place(known, np.isnan(known.nodes_m[:, 0]))
        if not sure.any():
            return known, order
        # The best-heard go first. The rest will do better once these have located more events.
        sure &= found.counts >= np.median(found.counts[sure]) / 2
        nodes_m, added = known.nodes_m.copy(), found.owners[sure]
        nodes_m[added] = found.positions_m[sure]
        known = replace(known, nodes_m=nodes_m)
        order += added.tolist()
        report(len(order))
        touched = np.zeros(len(ranges.times_s), dtype=bool)
        touched[ranges.events[np.isin(ranges.nodes, added)]] = True
        scout.see(known, touched)
        if refine and len(order) > REFINE_GROWTH * refined:
            known = Problem(ranges, replace(known, events_m=scout.events_m), order).solve(REFINE_STEPS)
            refined = len(order)
            scout.see(known)
