"""Extends a map outwards: placed nodes locate events, and those place more nodes.

Nothing is placed while its mirror image fits about as well. That is what keeps a map from folding, whatever its shape.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.survey.ranges import Ranges, spans
from dopplernet.estimator.survey.solver.locate import Circles, Located, locate
from dopplernet.estimator.survey.solver.normal import MAX_PROBES
from dopplernet.estimator.survey.solver.solve import Problem
from dopplernet.estimator.survey.solver.state import CLOCK, OFFSET, Map, X, unplaced

MAX_NODES_AN_EVENT, MAX_EVENTS_A_NODE = 12, 100
MIN_NODES, MIN_EVENTS = 3, 8
# Log likelihoods by which a position must beat its mirror image.
EVENT_MARGIN, NODE_MARGIN = 4.0, 12.0
# An event or a node is not built on if its sigma is more than this many sigmas of a range.
VAGUEST_EVENT, VAGUEST_NODE = 4.0, 4.0
# Located events scatter even if the walk was straight. A real bend is wider than this many of their sigmas.
MIN_WIDTH_SIGMAS = 1.5
# Errors add up as the map grows, so it is solved again each time that it has grown by this factor.
REFINE_GROWTH, REFINE_STEPS = 2.5, 2


def locate_events(ranges: Ranges, known: Map, wanted: Mask | None = None) -> Located:
    """Locate the events that enough placed nodes heard, among those that are wanted or among all."""
    usable = ranges if wanted is None else ranges.of_events(wanted)
    usable = usable.where(known.placed[usable.nodes])
    usable = known.from_nodes(usable.where((usable.useful_sizes() >= MIN_NODES)[usable.events]))
    sigmas_m = np.full(len(usable.events), known.noise.sigma_m)
    centres_m = known.nodes_m.take(usable.nodes, axis=0)
    circles = Circles(usable.events, centres_m, usable.rises_m, usable.values_m, sigmas_m, usable.clocked)
    return locate(circles, MAX_NODES_AN_EVENT)


def with_events(ranges: Ranges, known: Map, wanted: Mask | None = None) -> Map:
    """Return the map with the wanted events, or all, located afresh, each on whichever side fits better."""
    found, events = locate_events(ranges, known, wanted), unplaced(len(ranges.times_s))
    if wanted is not None:
        events[~wanted] = known.events[~wanted]
    events[found.owners, :OFFSET], events[found.owners, CLOCK] = found.positions_m, found.clocks_m
    return replace(known, events=events)


class Scout:
    """Keeps the events that are located beyond doubt, and places nodes from them."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self.events = unplaced(len(ranges.times_s))
        self._variances_m2 = np.full(len(ranges.times_s), np.nan)
        self._counts = np.zeros(len(ranges.times_s))

    def see(self, known: Map, wanted: Mask | None = None) -> None:
        found = locate_events(self._ranges, known, wanted)
        sure = (found.margins > EVENT_MARGIN) & (found.variances_m2 < (VAGUEST_EVENT * known.noise.sigma_m) ** 2)
        self.events[found.owners, :OFFSET] = np.where(sure[:, None], found.positions_m, np.nan)
        self.events[found.owners, CLOCK] = found.clocks_m
        self._variances_m2[found.owners], self._counts[found.owners] = found.variances_m2, found.counts

    def unsettled(self) -> Mask:
        """Return a mask of the events that more nodes would still help to locate."""
        return np.isnan(self.events[:, X]) | (self._counts < MAX_NODES_AN_EVENT)

    def usable(self, nodes: Mask, events: Mask | None = None) -> Ranges:
        is_located = ~np.isnan(self.events[:, X])
        ranges = self._ranges.of_events(is_located if events is None else is_located & events)
        return ranges.where(nodes[ranges.nodes])

    def place(self, known: Map, nodes: Mask, events: Mask | None = None) -> tuple[Located, Mask]:
        """Locate these nodes, and return that with a mask of those that are beyond doubt.

        If `events` is given, it must include every event that these nodes heard.
        """
        usable = replace(known, events=self.events).plain(self.usable(nodes, events))
        sigmas_m = np.sqrt(known.noise.sigma_m**2 + self._variances_m2[usable.events] / 2)
        centres_m = self.events[usable.events, :OFFSET]
        circles = Circles(usable.nodes, centres_m, usable.rises_m, usable.values_m, sigmas_m)
        found = locate(circles, MAX_EVENTS_A_NODE, NODE_MARGIN)
        sharp = found.variances_m2 < (VAGUEST_NODE * known.noise.sigma_m) ** 2
        wide = self.are_wide(usable, len(nodes))[found.owners]
        return found, (found.counts >= MIN_EVENTS) & (found.margins > NODE_MARGIN) & sharp & wide

    def are_wide(self, usable: Ranges, count: int) -> Mask:
        """Return, for each node, whether its events are spread too widely to lie on one line."""

        def mean(values: Array) -> Array:
            return np.bincount(usable.nodes, values, count) / np.maximum(np.bincount(usable.nodes, minlength=count), 1)

        x_m, y_m = (axis - mean(axis)[usable.nodes] for axis in self.events[usable.events, :OFFSET].T)
        xx, xy, yy = mean(x_m**2), mean(x_m * y_m), mean(y_m**2)
        width_m2 = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
        return np.asarray(width_m2 > MIN_WIDTH_SIGMAS**2 * mean(self._variances_m2[usable.events]))


def grow(ranges: Ranges, known: Map, report: Callable[[int], None], *, refine: bool) -> Map:
    """Return the map with every node that can be added, and with the events located."""
    counts = np.bincount(ranges.nodes, minlength=len(known.nodes))
    heard = counts >= MIN_EVENTS
    if not (heard & ~known.placed).any():
        return with_events(ranges, known)
    scout, refined = Scout(ranges), int(known.placed.sum())
    scout.see(known)
    # Each pass looks only at the map's edge, or a large site would cost its area times its length.
    by_node, ends = ranges.events[np.argsort(ranges.nodes, kind="stable")], np.cumsum(counts)

    def hearers(nodes: Mask | Index) -> Index:
        """Return how many of these nodes heard each event."""
        return np.bincount(by_node[spans((ends - counts)[nodes], ends[nodes])], minlength=len(ranges.times_s))

    waiting = hearers(heard & ~known.placed)
    while True:
        found, sure = scout.place(known, heard & ~known.placed, waiting > 0)
        if not sure.any():
            return with_events(ranges, replace(known, events=scout.events), np.isnan(scout.events[:, X]))
        # The best-heard go first. The rest will do better once these have located more events.
        sure &= found.counts >= np.median(found.counts[sure]) / 2
        known, added = known.with_nodes(found.owners[sure], found.positions_m[sure]), hearers(found.owners[sure])
        report(count := int(known.placed.sum()))
        waiting -= added
        scout.see(known, (added > 0) & scout.unsettled())
        if refine and REFINE_GROWTH * refined < count < heard.sum():
            known = replace(known, has_own_offsets=known.has_own_offsets or count > MAX_PROBES)
            known, refined = Problem(ranges, replace(known, events=scout.events)).solve(REFINE_STEPS), count
            scout.events = known.events
