"""Rounds as padded arrays, so that one step of a filter serves many targets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dopplernet.estimator.records import KINDS, Array, Start, Status

Mask = NDArray[np.bool_]
Index = NDArray[np.intp]

BEAT, RADIAL, RANGE = (KINDS.index(kind) for kind in ("beat_hz", "radial_mps", "range_m"))


class Layout(NamedTuple):
    nodes_m: Array
    wavelength_m: float
    low_m: Array
    high_m: Array
    centre_m: Array
    radius_m: float

    @classmethod
    def of(cls, nodes_m: Array, wavelength_m: float) -> Layout:
        low_m, high_m = nodes_m[:, :2].min(axis=0), nodes_m[:, :2].max(axis=0)
        centre_m = (low_m + high_m) / 2
        radius_m = float(np.linalg.norm(nodes_m[:, :2] - centre_m, axis=1).max())
        return cls(nodes_m, wavelength_m, low_m, high_m, centre_m, max(radius_m, 1.0))

    def spacing_m(self, positions_m: Array) -> Array:
        """The scale of the layout near each position: the distance to the fifth node, at most the radius."""
        squares = ((positions_m[:, None] - self.nodes_m[:, :2]) ** 2).sum(axis=-1)
        rank = min(4, len(self.nodes_m) - 1)
        return np.asarray(np.sqrt(np.partition(squares, rank, axis=1)[:, rank]).clip(1, self.radius_m))


class Batch(NamedTuple):
    """At most one round of each target. Readings are (rounds, n); those not `present` are padding."""

    slots: Index
    times_s: Array
    present: Mask
    nodes: Index
    kinds: Index
    values: Array
    nodes_m: Array  # with z as the height above the target


class Fixes(NamedTuple):
    states: Array
    covariances_m2: Array
    readings_used: Index
    statuses: Sequence[Status]
    # For each reading, how far it is from what the others say, in sigmas; NaN where that cannot be judged.
    disagreements: Array


class Bank(Protocol):
    """The filters of many targets, each in a numbered slot."""

    def begin(self, slot: int, start: Start | None, time_s: float) -> None:
        """Start a track afresh. Slots are first used in order."""
        ...

    def step(self, batch: Batch) -> Fixes: ...

    def save(self, slot: int) -> object: ...

    def restore(self, slot: int, saved: object) -> None: ...
