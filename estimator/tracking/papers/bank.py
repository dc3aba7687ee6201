"""Runs the papers' filters, which take one target at a time, behind the interface of a bank."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Protocol, cast

import numpy as np

from dopplernet.estimator.models.measurement import POSITION, VELOCITY, Observation
from dopplernet.estimator.records import Start, Status
from dopplernet.estimator.tracking.batch import BEAT, RANGE, Batch, Fixes, Layout
from dopplernet.estimator.tracking.kalman import Gaussian

# In radii of the layout. From further away all nodes lie in one direction, and a filter never comes back.
RUNAWAY_RADII = 3.0
SEARCHING_SIGMA_RADII = 0.25
MAX_SPEED_MPS = 1e3
MAX_VARIANCE_M2 = 1e10


class Filter(Protocol):
    @property
    def belief(self) -> Gaussian: ...

    def step(self, observation: Observation) -> Status: ...


class PaperBank:
    def __init__(self, new_filter: Callable[[Gaussian, float], Filter], layout: Layout) -> None:
        self._new_filter = new_filter
        self._layout = layout
        self._filters: dict[int, Filter] = {}

    def begin(self, slot: int, start: Start | None, time_s: float) -> None:
        mean_m = self._layout.centre_m if start is None else np.array([start.x_m, start.y_m], dtype=float)
        sigma_m = self._layout.radius_m if start is None else start.sigma_m
        self._filters[slot] = self._new_filter(Gaussian(mean_m, np.eye(2) * sigma_m**2 / 2), time_s)

    def save(self, slot: int) -> object:
        return copy.deepcopy(self._filters[slot])

    def restore(self, slot: int, saved: object) -> None:
        self._filters[slot] = copy.deepcopy(cast(Filter, saved))

    def step(self, batch: Batch) -> Fixes:
        statuses = [self._step(batch, row) for row in range(len(batch.slots))]
        beliefs = [self._filters[slot].belief for slot in batch.slots]
        return Fixes(
            np.array([belief.mean[:4] for belief in beliefs]),
            np.array([belief.covariance[POSITION, POSITION] for belief in beliefs]),
            batch.present.sum(axis=1) * [status != "coasting" for status in statuses],
            statuses,
            np.full(batch.present.shape, np.nan),
        )

    def _step(self, batch: Batch, row: int) -> Status:
        slot, time_s, present = int(batch.slots[row]), float(batch.times_s[row]), batch.present[row]
        track, layout, kinds = self._filters[slot], self._layout, batch.kinds[row, present]
        nodes_m, values = batch.nodes_m[row, present], batch.values[row, present]
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                status = track.step(
                    Observation(time_s, nodes_m, values, kinds == BEAT, kinds == RANGE, layout.wavelength_m)
                )
        except (np.linalg.LinAlgError, ArithmeticError):  # absurd readings have broken the arithmetic
            status = None
        if status is None or not self._is_sound(track.belief):
            self.begin(slot, None, time_s)
            return "searching"
        vague = np.trace(track.belief.covariance[POSITION, POSITION]) > (SEARCHING_SIGMA_RADII * layout.radius_m) ** 2
        return "searching" if vague else status

    def _is_sound(self, belief: Gaussian) -> bool:
        return bool(
            math.dist(belief.mean[POSITION], self._layout.centre_m) < RUNAWAY_RADII * self._layout.radius_m
            and np.abs(belief.mean[VELOCITY]).max() < MAX_SPEED_MPS
            and all(0 <= variance < MAX_VARIANCE_M2 for variance in belief.covariance.diagonal()[POSITION])
        )
