"""The normal equations of one Newton-Raphson step, with the events eliminated.

What is left is the Schur complement: the information on the nodes alone. Events that lie together are heard by few
nodes, so each such chunk's share is one small dense product. The nodes are in order along the site, which makes the sum
a band.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.solver.band import Band

# How far the mean of all offsets may be from zero.
MEAN_OFFSET_SIGMA_M = 0.3
# The time that the rest of a step takes for each range, in LAPACK's floating-point operations.
FLOPS_A_RANGE = 10_000
# The offsets' posterior is probed to learn their spread: exactly for up to `MAX_PROBES` nodes, and otherwise at random.
MAX_PROBES, RANDOM_PROBES = 32, 4


class _Chunk(NamedTuple):
    ranges: slice
    events: slice
    nodes: Index  # those that hear it
    places: Index  # the index in `nodes` of each range's node


class Pattern:
    """Which node heard which event. Ranges are in order of event, and `bounds` cuts the events into chunks."""

    def __init__(self, events: Index, nodes: Index, node_count: int, bounds: Index, *, tied: bool) -> None:
        self.events, self.nodes, self.tied = events, nodes, tied
        self.event_count, self.node_count = int(bounds[-1]), node_count
        firsts, self.chunks = np.searchsorted(events, bounds), list[_Chunk]()
        for (first, end), span in zip(
            itertools.pairwise(firsts.tolist()), itertools.pairwise(bounds.tolist()), strict=True
        ):
            hears = np.bincount(nodes[first:end], minlength=node_count) > 0
            places = (np.cumsum(hears) - 1)[nodes[first:end]]
            self.chunks.append(_Chunk(slice(first, end), slice(*span), np.flatnonzero(hears), places))
        coupled = firsts[:-1] if tied else np.flatnonzero(np.diff(events, prepend=-1))
        # The bandwidth in nodes: how far apart in the order two coupled nodes can be.
        self.reach = int((np.maximum.reduceat(nodes, coupled) - np.minimum.reduceat(nodes, coupled)).max())

    def by_event(self, values: Array) -> Array:
        return np.column_stack([np.bincount(self.events, row, self.event_count) for row in values])

    def by_node(self, values: Array) -> Array:
        return np.column_stack([np.bincount(self.nodes, row, self.node_count) for row in values])


class Normal:
    """The normal equations. `of_events` and `of_nodes` are Jacobians of shape (unknowns, ranges).

    They are already scaled by the roots of the weights. Add any prior to the band `events`, and call `eliminate`. Then
    add any prior to the band `nodes`, and call `factorise`.
    """

    def __init__(self, pattern: Pattern, of_events: Array, of_nodes: Array, prior_reach: int) -> None:
        self._pattern, self._of_events, self._of_nodes = pattern, of_events, of_nodes
        self.event_size, self.node_size = len(of_events), len(of_nodes)
        event_width = 2 * self.event_size if pattern.tied else self.event_size - 1
        node_width = (max(pattern.reach, prior_reach) + 1) * self.node_size - 1
        self.events = _own_blocks(pattern.events, pattern.event_count, of_events, event_width)
        self.nodes = _own_blocks(pattern.nodes, pattern.node_count, of_nodes, node_width)

    def eliminate(self) -> None:
        self.events.factorise()
        height, width, of_events = self.event_size, self.node_size, self._of_events
        if not self._pattern.tied:  # events are independent, so whitening the Jacobian is quicker
            of_events = of_events.copy()
            for row in range(height):
                for column in range(row):
                    of_events[row] -= self._factor(row, column) * of_events[column]
                of_events[row] /= self._factor(row, row)
        for chunk in self._pattern.chunks:
            size = (chunk.events.stop - chunk.events.start) * height
            corners = (self._pattern.events[chunk.ranges] - chunk.events.start) * height + chunk.places * width * size
            cells = corners + (np.arange(height)[:, None] + size * np.arange(width))[..., None]
            products = of_events[:, None, chunk.ranges] * self._of_nodes[:, chunk.ranges]
            sums = np.bincount(cells.ravel(), products.ravel(), size * width * len(chunk.nodes))
            coupling = np.asarray(sums, dtype=float).reshape(-1, size).T
            if self._pattern.tied:
                coupling = self.events.whiten(slice(chunk.events.start * height, chunk.events.stop * height), coupling)
            unknowns = (chunk.nodes[:, None] * width + np.arange(width)).ravel()
            # Only its lower half is filled in. Transposed, that is in the order in which the band lies in memory.
            self.nodes.add(unknowns, unknowns[:, None], blas.dsyrk(-1.0, coupling, trans=1, lower=1).T)

    def _factor(self, row: int, column: int) -> Array:
        return np.asarray(self.events.diagonals[row - column, column :: self.event_size][self._pattern.events])

    def factorise(self, offsets: slice, spread_m: float, weight: float) -> None:
        """Add a prior of this weight on the offsets, and factorise.

        The offsets' unknown mean couples all nodes, so it is kept out of the band, as a rank-one update.
        """
        self._offsets, self._spread_m = offsets, spread_m
        self.nodes.diagonals[0, offsets] += weight / spread_m**2
        self.nodes.factorise()
        ones = np.zeros(self.nodes.size)
        ones[offsets] = 1
        coupling = weight / spread_m**2 * mean_share(self._pattern.node_count, spread_m)
        lever = self.nodes.solve(ones)
        self._lever = lever * np.sqrt(coupling / max(1 - coupling * float(ones @ lever), 1e-12))  # Sherman and Morrison

    def is_dear(self) -> bool:
        """Return whether factorising takes longer than the rest of a step. It grows with the site's width squared."""
        return self.nodes.size * self.nodes.width**2 > FLOPS_A_RANGE * len(self._pattern.events)

    @cached_property
    def unknown_fraction(self) -> float:
        """The offsets' posterior variance about their mean, as a fraction of their prior variance."""
        count = self._pattern.node_count
        signs = np.eye(min(count, MAX_PROBES))
        if count > MAX_PROBES:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, RANDOM_PROBES))
        probes = np.zeros((self.nodes.size, signs.shape[1]))
        probes[self._offsets] = signs - signs.mean(axis=0)
        return float(np.vdot(probes, self.covariance_times(probes)) / np.vdot(probes, probes)) / self._spread_m**2

    def covariance_times(self, columns: Array) -> Array:
        """Return the nodes' covariance matrix times these columns."""
        return np.asarray(self.nodes.solve(columns) + np.multiply.outer(self._lever, self._lever @ columns))

    def variances(self) -> Array:
        return np.asarray(self.nodes.inverse_diagonal() + self._lever**2)

    def reduced(self, to_events: Array, to_nodes: Array) -> Array:
        """Return the nodes' gradient with the events eliminated."""
        alone = self.events.solve(to_events.ravel()).reshape(to_events.shape)
        return to_nodes - self._pattern.by_node(self._of_nodes * _along(self._of_events, alone, self._pattern.events))

    def solve(self, to_events: Array, to_nodes: Array) -> tuple[Array, Array]:
        nodes = self.covariance_times(self.reduced(to_events, to_nodes).ravel()).reshape(to_nodes.shape)
        pushes = self._pattern.by_event(self._of_events * _along(self._of_nodes, nodes, self._pattern.nodes))
        return self.events.solve((to_events - pushes).ravel()).reshape(to_events.shape), nodes

    def gradients(self, scaled_residuals: Array) -> tuple[Array, Array]:
        pattern = self._pattern
        return pattern.by_event(self._of_events * scaled_residuals), pattern.by_node(self._of_nodes * scaled_residuals)


def mean_share(count: int, spread_m: float) -> float:
    """Return the factor that turns the sum of the offsets into the posterior mean of their common part."""
    return MEAN_OFFSET_SIGMA_M**2 / (spread_m**2 + count * MEAN_OFFSET_SIGMA_M**2)


def _own_blocks(owners: Index, count: int, slopes: Array, width: int) -> Band:
    size = len(slopes)
    band = Band(count * size, width)
    for column, row in itertools.combinations_with_replacement(range(size), 2):
        band.diagonals[row - column, column::size] = np.bincount(owners, slopes[row] * slopes[column], count)
    return band


def _along(slopes: Array, steps: Array, owners: Index) -> Array:
    return np.asarray(np.einsum("kr,kr->r", slopes, steps.T.take(owners, axis=1)))
