"""Traces the paths by which a wave crosses a room, by the image method.

Besides the direct path, a path may bounce off the floor, the walls and the roof, or off one piece of clutter. A path
that bounces off flat surfaces is a straight line to a mirror image of the receiver. So every path leaves the sender
toward a fixed point: an image, or a piece of clutter. Both antennas are short upright dipoles.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.hardware.emulated.barriers import Barrier, Barriers
from dopplernet.hardware.emulated.materials import Material, Waves, reflection
from dopplernet.hardware.emulated.route import Point

# Bare steel would reflect many more times, but the contents of a real hall absorb those paths.
MAX_BOUNCES = 3
CLUTTER_KEPT = 96
# No real antenna is quite deaf along its axis.
NULL_AMPLITUDE = 0.1
NEAREST_M = 0.1

# Which mirrored copy of the room holds each image, along x, y and z. The room itself comes first.
_COPIES = np.array(
    sorted(
        (
            copy
            for copy in itertools.product(range(-MAX_BOUNCES, MAX_BOUNCES + 1), repeat=3)
            if sum(map(abs, copy)) <= MAX_BOUNCES
        ),
        key=lambda copy: sum(map(abs, copy)),
    )
)
_BOUNCES = np.abs(_COPIES)
_ROOF_BOUNCES = (_BOUNCES[:, 2] + (_COPIES[:, 2] > 0)) // 2
# The mirror planes on the way to each image, as (axis, position in units of the room's size). Rows are padded with
# planes at infinity.
_MIRRORS = np.array(
    [
        [(axis, step + 1 if copies > 0 else -step) for axis, copies in enumerate(copy) for step in range(abs(copies))]
        + [(0, math.inf)] * (MAX_BOUNCES - sum(map(abs, copy)))
        for copy in _COPIES.tolist()
    ]
)


@dataclass(frozen=True)
class Room:
    low_m: Point
    high_m: Point
    floor: Material
    walls: Material
    roof: Material
    clutter_m: tuple[Point, ...] = ()
    clutter_m2: float = 1.0  # the radar cross-section of each piece
    barriers: tuple[Barrier, ...] = ()


class Paths(NamedTuple):
    """Arrays with shape (senders, paths). Each sender's direct path comes first."""

    amplitudes: Waves  # 1 for 1 m of free space, without the phase that the path's length adds
    lengths_m: Array
    excesses_m: Array  # how much longer the barriers make it seem
    headings: Array  # the unit vector along which the path leaves the sender

    def waves(self, wavelengths_m: Array | float) -> Waves:
        return np.asarray(self.amplitudes * np.exp(-1j * math.tau * self.lengths_m / wavelengths_m))


class Tracer:
    """Finds a room's paths for waves near one frequency."""

    def __init__(self, room: Room, frequency_hz: float) -> None:
        self.barriers = Barriers(room.barriers, frequency_hz)
        self._low_m = np.array(room.low_m)
        self._size_m = np.subtract(room.high_m, room.low_m)
        self._floor, self._walls, self._roof = (one.at(frequency_hz) for one in (room.floor, room.walls, room.roof))
        self._clutter_m = np.array(room.clutter_m, float).reshape(-1, 3)
        self._clutter_size_m = math.sqrt(room.clutter_m2 / (2 * math.tau))
        self._last_legs: dict[Point, tuple[Array, Array, Array]] = {}

    def paths(self, senders_m: Array, receiver_m: Point) -> Paths:
        kinds = zip(self._mirrored(senders_m, receiver_m), self._scattered(senders_m, receiver_m), strict=True)
        return Paths(*(np.concatenate(kind, axis=1) for kind in kinds))

    def _mirrored(self, senders_m: Array, receiver_m: Point) -> Paths:
        within_m = receiver_m - self._low_m
        images_m = self._low_m + _COPIES * self._size_m + np.where(_COPIES % 2, self._size_m - within_m, within_m)
        steps_m = images_m - senders_m[:, None]
        lengths_m, headings, pattern = _rays(steps_m)
        cosines = np.abs(headings)
        amplitudes = (
            pattern**2
            / lengths_m
            * (reflection(self._walls, cosines[..., :2], is_level=False) ** _BOUNCES[:, :2]).prod(axis=2)
            * reflection(self._roof, cosines[..., 2], is_level=True) ** _ROOF_BOUNCES
            * reflection(self._floor, cosines[..., 2], is_level=True) ** (_BOUNCES[:, 2] - _ROOF_BOUNCES)
        )
        if not self.barriers:
            return Paths(amplitudes, lengths_m, np.zeros_like(lengths_m), headings)
        corners_m = self._corners_m(senders_m, steps_m)
        losses_db, excesses_m = self.barriers.toll(corners_m[:, :, :-1], corners_m[:, :, 1:])
        return Paths(amplitudes * 10 ** (-losses_db.sum(axis=2) / 20), lengths_m, excesses_m.sum(axis=2), headings)

    def _corners_m(self, senders_m: Array, steps_m: Array) -> Array:
        """Return where each path starts, bounces and ends, by folding the line to its image back into the room."""
        axes = _MIRRORS[..., 0].astype(int)
        within_m = senders_m - self._low_m
        ahead_m = _MIRRORS[..., 1] * self._size_m[axes] - within_m[:, axes]
        with np.errstate(divide="ignore", invalid="ignore"):
            bounces = np.fmin(np.abs(ahead_m / np.take_along_axis(steps_m, axes[None], axis=2)), 1)
        edge = np.ones((*bounces.shape[:2], 1))
        fractions = np.concatenate([0 * edge, np.sort(bounces), edge], axis=2)
        unfolded_m = within_m[:, None, None] + fractions[..., None] * steps_m[:, :, None]
        laps = np.round(unfolded_m / (2 * self._size_m))
        return np.asarray(self._low_m + np.abs(unfolded_m - 2 * self._size_m * laps))

    def _scattered(self, senders_m: Array, receiver_m: Point) -> Paths:
        if receiver_m not in self._last_legs:
            lengths_m, _, pattern = _rays(self._clutter_m - receiver_m)
            losses_db, excesses_m = self.barriers.toll(self._clutter_m, np.array(receiver_m))
            self._last_legs[receiver_m] = (pattern / lengths_m * 10 ** (-losses_db / 20), lengths_m, excesses_m)
        last_amplitudes, last_lengths_m, last_excesses_m = self._last_legs[receiver_m]
        lengths_m, headings, pattern = _rays(self._clutter_m - senders_m[:, None])
        # However near a piece of clutter is, it scatters no more than falls on it.
        amplitudes = pattern * np.minimum(self._clutter_size_m / lengths_m, 1) * last_amplitudes
        pieces = np.argsort(-amplitudes)[:, :CLUTTER_KEPT]
        kept = np.arange(len(senders_m))[:, None], pieces
        losses_db, excesses_m = self.barriers.toll(senders_m[:, None], self._clutter_m[pieces])
        return Paths(
            np.asarray(amplitudes[kept] * 10 ** (-losses_db / 20), complex),
            lengths_m[kept] + last_lengths_m[pieces],
            excesses_m + last_excesses_m[pieces],
            headings[kept],
        )


def _rays(steps_m: Array) -> tuple[Array, Array, Array]:
    """Return the lengths and unit vectors of these steps, and an upright dipole's amplitude along each."""
    lengths_m = np.maximum(np.sqrt(np.einsum("...i,...i", steps_m, steps_m)), NEAREST_M)
    headings = steps_m / lengths_m[..., None]
    return lengths_m, headings, np.sqrt(np.maximum(1 - headings[..., 2] ** 2, NULL_AMPLITUDE**2))
