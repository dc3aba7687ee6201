"""Racks and inner walls, which weaken and delay what passes through them. They reflect nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.hardware.emulated.materials import Material
from dopplernet.hardware.emulated.route import Point


class Barrier(NamedTuple):
    """A box that stands on the floor. Its middle line runs from one end to the other."""

    ends_m: Sequence[Sequence[float]]
    width_m: float
    height_m: float
    material: Material
    loss_db: float | None = None  # the loss straight across it. If set, it replaces the material's


class Barriers:
    """All of a room's barriers, held as arrays so that many lines can be tested against them at once."""

    def __init__(self, barriers: Sequence[Barrier], frequency_hz: float) -> None:
        ends_m = np.array([barrier.ends_m for barrier in barriers], float).reshape(-1, 2, 2)
        lengths_m = np.linalg.norm(ends_m[:, 1] - ends_m[:, 0], axis=1)
        along = (ends_m[:, 1] - ends_m[:, 0]) / lengths_m[:, None]
        # A box is an interval along its middle line and another across it. Single precision is twice as quick, and an
        # origin near the barriers keeps it accurate.
        self._origin_m = np.append(ends_m[0, 0] if barriers else (0, 0), 0.0)
        middles_m = ends_m.mean(axis=1) - self._origin_m[:2]
        widths_m = np.array([barrier.width_m for barrier in barriers])
        self._spans = [
            [part.astype(np.float32) for part in (axes, (axes * middles_m).sum(axis=1)[:, None], sizes_m[:, None] / 2)]
            for axes, sizes_m in ((along, lengths_m), (along[:, ::-1] * (-1, 1), widths_m))
        ]
        self._tops_m = np.array([barrier.height_m for barrier in barriers], np.float32)[:, None]
        losses_db = [
            one.material.loss_db(one.width_m, frequency_hz) if one.loss_db is None else one.loss_db for one in barriers
        ]
        slowings = [math.sqrt(barrier.material.permittivity) - 1 for barrier in barriers]
        self._per_m = np.array([losses_db / widths_m, slowings], np.float32)

    def __bool__(self) -> bool:
        return bool(len(self._tops_m))

    def toll(self, starts_m: Array, ends_m: Array) -> tuple[Array, Array]:
        """Return what each straight line loses in the barriers, in dB, and how many metres longer it seems."""
        starts_m, ends_m = np.broadcast_arrays(starts_m, ends_m)
        if not self:
            return np.zeros(starts_m.shape[:-1]), np.zeros(starts_m.shape[:-1])
        losses_db, excesses_m = (self._per_m @ self._inside_m(starts_m, ends_m)).astype(float)
        return losses_db.reshape(starts_m.shape[:-1]), excesses_m.reshape(starts_m.shape[:-1])

    def hide(self, start_m: Point, end_m: Point) -> bool:
        """Return whether any barrier blocks the line between two points."""
        return bool(self) and bool(self._inside_m(np.array(start_m), np.array(end_m)).any())

    def _inside_m(self, starts_m: Array, ends_m: Array) -> Array:
        """Return the length of each line inside each barrier, with shape (barriers, lines).

        This is the slab method: a line is inside from when it has entered the interval on every axis until it leaves
        any.
        """
        start_m = (starts_m - self._origin_m).reshape(-1, 3).T.astype(np.float32)
        step_m = (ends_m - starts_m).reshape(-1, 3).T.astype(np.float32)
        # This avoids a division by zero for a line that is parallel to a face, which then meets it very far away.
        tiny_m = np.float32(1e-12)
        at_top = (self._tops_m - start_m[2]) / (step_m[2] + tiny_m)
        rises = step_m[2] >= 0
        enters = np.maximum(at_top * ~rises, 0)
        leaves = np.minimum(np.where(rises, at_top, 1), 1)
        for axes, middles_m, halves_m in self._spans:
            per_m = 1 / (axes @ step_m[:2] + tiny_m)
            ahead_m = middles_m - axes @ start_m[:2]
            one, other = (ahead_m - halves_m) * per_m, (ahead_m + halves_m) * per_m
            enters = np.maximum(enters, np.minimum(one, other))
            leaves = np.minimum(leaves, np.maximum(one, other))
        return np.asarray(np.maximum(leaves - enters, 0) * np.linalg.norm(step_m, axis=0))
