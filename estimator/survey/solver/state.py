"""The survey's state: a map, and a Gaussian prior from the events that have been marginalised."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dopplernet.estimator.models.model import STILL
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges

# The columns of a node and of an event. A lift is the height above the first guess. A node's offset and an event's
# clock are both lengths that add to a range.
X, Y, OFFSET, LIFT = range(4)
CLOCK = OFFSET
COLUMNS = 4
# Offsets scatter about their mean by a spread that is learnt. This is its prior, with the weight of one offset.
USUAL_SPREAD_M = 0.1
FIRST_ACCELERATION_NOISE_M2PS3 = 0.3


@dataclass(frozen=True)
class Map:
    """An estimate of the nodes, the events and the noise. The x and y of any that are not placed are NaN."""

    nodes: Array
    events: Array
    noise: RangeNoise
    # If false, all nodes have nearly the same offset, which is the safer model while the map is rough.
    has_own_offsets: bool = False
    spread_m: float = USUAL_SPREAD_M
    lift_sigmas_m: Array | None = None  # of each node's first guess, if heights are estimated
    events_climb: bool = False
    # Persistent errors do not average out, so the ranges hold less information than they seem to, by this factor.
    overconfidence: float = 1.0
    acceleration_noise_m2ps3: float = FIRST_ACCELERATION_NOISE_M2PS3
    cost: float = math.inf  # for each range

    @classmethod
    def of(cls, nodes_m: Array, noise: RangeNoise, offsets_m: Array | float = 0.0) -> Map:
        nodes = unplaced(len(nodes_m))
        nodes[:, :OFFSET], nodes[:, OFFSET] = nodes_m, offsets_m
        return cls(nodes, unplaced(0), noise)

    @property
    def nodes_m(self) -> Array:
        return self.nodes[:, :OFFSET]

    @property
    def events_m(self) -> Array:
        return self.events[:, :OFFSET]

    @property
    def placed(self) -> Mask:
        return ~np.isnan(self.nodes[:, X])

    def with_nodes(self, nodes: Mask | Index, positions_m: Array | float) -> Map:
        moved = self.nodes.copy()
        moved[nodes, :OFFSET] = positions_m
        return replace(self, nodes=moved)

    def from_nodes(self, ranges: Ranges) -> Ranges:
        """Return the ranges with the nodes' offsets subtracted, and the nodes' lifts added to their rises."""
        offsets_m, lifts_m = (self.nodes[:, column][ranges.nodes] for column in (OFFSET, LIFT))
        return ranges._replace(values_m=ranges.values_m - offsets_m, rises_m=ranges.rises_m + lifts_m)

    def plain(self, ranges: Ranges) -> Ranges:
        """Return purely geometric ranges: those of `from_nodes`, corrected for the events' clocks and lifts."""
        clocks_m, lifts_m = (self.events[:, column][ranges.events] for column in (CLOCK, LIFT))
        ranges = self.from_nodes(ranges)
        values_m, rises_m = ranges.values_m - clocks_m * ranges.clocked, ranges.rises_m - lifts_m
        return ranges._replace(values_m=values_m, rises_m=rises_m, clocked=np.zeros_like(ranges.clocked))

    def residuals_m(self, ranges: Ranges) -> Array:
        x_m, y_m = (self.events[:, axis][ranges.events] - self.nodes[:, axis][ranges.nodes] for axis in (X, Y))
        ranges = self.plain(ranges)
        return np.asarray(ranges.values_m - RANGE.predict((x_m, y_m, -ranges.rises_m), STILL)[0])


def located(ranges: Ranges, fit: Map) -> Ranges:
    """Return the ranges whose node and event are both placed."""
    return ranges.where(fit.placed[ranges.nodes] & ~np.isnan(fit.events[:, X])[ranges.events])


def unplaced(count: int) -> Array:
    return np.tile([np.nan, np.nan, 0.0, 0.0], (count, 1))


class Prior(NamedTuple):
    """A Gaussian on all columns of all nodes, whose cost is x'(information x / 2 - pull)."""

    information: sparse.csr_array
    pull: Array

    def plus(self, other: Prior | None) -> Prior:
        return self if other is None else Prior(self.information + other.information, self.pull + other.pull)

    def without(self, nodes: Sequence[int]) -> Prior:
        """Return the prior with these nodes marginalised out by the Schur complement. Their rows stay, as zeros."""
        gone = (COLUMNS * np.array(nodes)[:, None] + np.arange(COLUMNS)).ravel()
        coupling = self.information[:, gone]
        gain = coupling @ sparse.csr_array(np.linalg.pinv(coupling[gone].toarray(), 1e-10, hermitian=True))
        return Prior(self.information - gain @ coupling.T, self.pull - gain @ self.pull[gone])
