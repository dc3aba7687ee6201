"""SLAT's recursion: the submaps, and the ranges that are still held.

The paper marginalises each event at once, and keeps only a Gaussian on the nodes. That preserves for good whatever was
wrong with the map at the time. So here a bounded sample of events is held, spread over the places that the tag has been
to, and only the events that leave the sample are marginalised. The sample is used to place new nodes. Now and then it
is also surveyed from scratch. If that map fits it clearly better, the Gaussian belonged to a wrongly folded map, and is
dropped.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dopplernet.estimator.records import Array, Mask
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import MAX_EVENTS_A_NODE
from dopplernet.estimator.survey.solver.heights import lifted
from dopplernet.estimator.survey.solver.moves import Move
from dopplernet.estimator.survey.solver.rivals import beats, with_second_opinions
from dopplernet.estimator.survey.solver.seed import neighbourhood, seed
from dopplernet.estimator.survey.solver.state import Map, X, unplaced
from dopplernet.estimator.survey.solver.submap import (
    Held,
    Submap,
    absorb,
    tempered,
    with_likelier_offsets,
    without_moves,
)
from dopplernet.estimator.survey.thinning import MAX_CROWDING, STRETCH_RANGES, worth_keeping

# The map is checked whenever the ranges seen have grown by `CHECK_GROWTH`, or its cost per range rises by `SURPRISE`.
CHECK_GROWTH, SURPRISE = 1.5, 0.15
# Crowding is counted in squares of this fraction of the median range.
CELL_FRACTION = 0.1


class Atlas:
    def __init__(self, count: int, max_held: int, lift_sigmas_m: Array | None, report: Callable[[int], None]) -> None:
        self.submaps: list[Submap] = []  # the largest first
        self.moves: dict[int, Move] = {}
        self.held = Held(Ranges.empty())
        self._count, self._max_held, self._lift_sigmas_m, self._report = count, max_held, lift_sigmas_m, report
        self._seen = self._checked = 0
        self._is_settled = True
        self._let_go, self._cell_m = Counter[complex](), 0.0

    def add(self, ranges: Ranges) -> None:
        self._seen += len(ranges.nodes)
        if len(self.held.ranges.nodes):
            ranges = self.held.ranges.where(self._make_room(self._max_held - len(ranges.nodes))).joined(ranges)
        self.held, before = Held(ranges), self.submaps
        is_due = self._seen >= CHECK_GROWTH * self._checked
        if is_due and not any(submap.prior for submap in before):
            self.submaps, self._checked = self._fitted([]), self._seen
        else:
            self.submaps = self._fitted(before, seeds=is_due)
            if is_due or (before and self.submaps and self.submaps[0].fit.cost > before[0].fit.cost + SURPRISE):
                self._find_moves(before)
                self._check()
        self._find_moves(before)
        self.submaps = [tempered(submap, self.held) for submap in self.submaps]
        self._is_settled = False
        if is_due:
            self._settle()

    def best(self) -> list[Submap]:
        """Run any checks that are pending, and return the submaps, largest first."""
        self._settle()
        return [*(with_second_opinions(submap, self.held) for submap in self.submaps[:1]), *self.submaps[1:]]

    def _settle(self) -> None:
        """Run the checks that take too long to run after each batch."""
        if not self._is_settled:
            self._check()
            self.submaps = [with_likelier_offsets(submap, self.held) for submap in self.submaps]
            self._is_settled = True

    def _check(self) -> None:
        """Survey the held ranges from scratch, and replace any submap that the result clearly beats."""
        if self._checked == self._seen:
            return
        self._checked, submaps = self._seen, self.submaps
        for rival in self._fitted([]):
            overlapping = [one for one in submaps if (one.fit.placed & rival.fit.placed).any()]
            if all(beats(rival.fit, one.fit, self.held) for one in overlapping):
                submaps = [
                    tempered(rival, self.held),
                    *(one for one in submaps if not any(one is o for o in overlapping)),
                ]
        self.submaps = sorted(submaps, key=lambda submap: -len(submap.nodes()))

    def rescale(self, factor: float) -> None:
        """Multiply the heights by a factor, and refit. This is exact as long as no event has been marginalised."""
        self.held = Held(self.held.ranges._replace(rises_m=factor * self.held.ranges.rises_m))
        self.submaps = [tempered(submap, self.held) for submap in self._fitted(self.submaps, seeds=False)]

    def _fitted(self, submaps: list[Submap], *, seeds: bool = True) -> list[Submap]:
        """Return these submaps grown and fitted to the held ranges and, with `seeds`, new submaps for the rest."""
        fitted, free, aligned = list[Submap](), np.ones(self._count, dtype=bool), self.held.aligned

        def take_up(submap: Submap) -> None:
            # Skip a submap if a larger one has already taken most of its nodes.
            if free[submap.fit.placed].mean() > 0.5 and (grown := absorb(submap, self.held, self._report)):
                if self._lift_sigmas_m is not None and grown.fit.lift_sigmas_m is None:
                    grown = Submap(lifted(grown.fit, self.held, self._lift_sigmas_m))
                fitted.append(grown)
                free[grown.fit.placed] = False

        for submap in submaps:
            take_up(submap)
        counts, tried = np.bincount(aligned.nodes, minlength=len(free)), np.zeros(len(free), dtype=bool)
        while seeds and (hubs := counts * (free & ~tried)).any():
            nodes = neighbourhood(aligned, int(hubs.argmax()), free)
            tried[[int(hubs.argmax()), *nodes]] = True
            if (seeded := seed(aligned, nodes, len(free))) is not None:
                take_up(Submap(seeded))
        return sorted(fitted, key=lambda submap: -len(submap.nodes()))

    def _find_moves(self, before: list[Submap]) -> None:
        for at, submap in enumerate(self.submaps):
            old = next((one.fit for one in before if one.prior is submap.prior is not None), None)
            before_m = old.nodes_m if old else unplaced(self._count)[:, :2]
            self.submaps[at], current, moves = without_moves(submap, self.held, before_m)
            if moves:
                self.moves |= {move.node: move for move in moves}
                self.held = Held(self.held.ranges.where(current))

    def _make_room(self, max_ranges: int) -> Mask:
        """Return a mask of the held ranges that stay. The others are marginalised, or just dropped where crowded."""
        ranges = self.held.ranges
        if len(ranges.nodes) <= max_ranges:
            return np.ones(len(ranges.nodes), dtype=bool)
        # A node that is not yet placed needs all its events.
        waiting = np.bincount(ranges.nodes, minlength=self._count) <= MAX_EVENTS_A_NODE
        waiting &= ~self.submaps[0].fit.placed if self.submaps else True
        stays = np.zeros(len(ranges.times_s), dtype=bool)
        stays[ranges.events[waiting[ranges.nodes] | worth_keeping(ranges, max(max_ranges, self._max_held // 2))]] = True
        for at, submap in enumerate(self.submaps):
            going = self._uncrowded(submap.fit, ~stays)[ranges.events]
            if len((problem := self.held.problem(submap.fit, kept=going)).ranges.nodes):
                self.submaps[at] = replace(submap, prior=problem.marginal().plus(submap.prior))
        return stays[ranges.events]

    def _uncrowded(self, fit: Map, going: Mask) -> Mask:
        """Return the leaving events whose places are not crowded, so that a resting tag cannot outweigh the walk."""
        self._cell_m = self._cell_m or CELL_FRACTION * float(np.median(np.abs(self.held.ranges.values_m))) + 1e-3
        cells, is_located = (np.round(fit.events_m / self._cell_m) @ [1, 1j]), ~np.isnan(fit.events[:, X])
        usual = np.median([1, *(self._let_go + Counter(cells[is_located].tolist())).values()])
        taken = np.zeros(len(cells), dtype=bool)
        for event in np.flatnonzero(going & is_located).tolist():
            if self._let_go[cells[event]] < MAX_CROWDING * max(usual, STRETCH_RANGES):
                self._let_go[cells[event]] += 1
                taken[event] = True
        return taken
