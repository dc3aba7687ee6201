"""Runs a filter that takes one target and one round at a time, as the papers' and users' own do, as a bank."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Collection, Sequence
from typing import Protocol, cast

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import PLANAR, POSITION, VELOCITY, Gaussian
from dopplernet.estimator.records import Start, Status
from dopplernet.estimator.tracking.batch import STATUSES, Batch, Fixes
from dopplernet.estimator.tracking.layout import Layout

# In radii of the layout. From further away all nodes lie in one direction, and a filter never comes back.
RUNAWAY_RADII = 3.0
SEARCHING_SIGMA_RADII = 0.25
MAX_SPEED_MPS = 1e3
MAX_VARIANCE_M2 = 1e10


class Filter(Protocol):
    """It is made from a belief of the position, and that belief's time."""

    @property
    def belief(self) -> Gaussian:
        """Its first four states are x, y, vx and vy."""
        ...

    def step(self, observation: Observation) -> Status: ...


NewFilter = Callable[[Gaussian, float], Filter]


class SingleBank:
    def __init__(
        self, new_filter: NewFilter, layout: Layout, models: Sequence[Model], taken: Collection[Model]
    ) -> None:
        self._new_filter = new_filter
        self._layout = layout
        self._models = models
        self._taken = taken
        self._filters: dict[int, Filter] = {}
        self._heights_m: dict[int, float] = {}

    def takes(self, model: Model) -> bool:
        return model in self._taken

    def begin(self, slot: int, start: Start | None, time_s: float, height_m: float) -> None:
        mean_m = self._layout.centre_m.copy() if start is None else np.array([start.x_m, start.y_m], dtype=float)
        sigma_m = self._layout.radius_m if start is None else start.sigma_m
        self._filters[slot] = self._new_filter(Gaussian(mean_m, np.eye(2) * sigma_m**2 / 2), time_s)
        self._heights_m[slot] = height_m

    def save(self, slot: int) -> object:
        return copy.deepcopy(self._filters[slot])

    def restore(self, slot: int, saved: object) -> None:
        self._filters[slot] = copy.deepcopy(cast(Filter, saved))

    def step(self, batch: Batch, rows: range, fixes: Fixes) -> None:
        for row in rows:
            slot = int(batch.slots[row])
            own = slice(batch.bounds[row], batch.bounds[row + 1])
            nodes_m = self._layout.nodes_m[batch.nodes[own]] - [0, 0, self._heights_m[slot]]
            readings = (batch.values[own], [self._models[kind] for kind in batch.kinds[own]], batch.groups[own])
            references_m = self._layout.nodes_m[batch.references[own]] - [0, 0, self._heights_m[slot]]
            references_m[batch.references[own] < 0] = np.nan
            observation = Observation(float(batch.times_s[row]), nodes_m, *readings, self._layout.wave, references_m)
            status = self._step(slot, observation)
            mean, P = self._filters[slot].belief
            fixes.states[row, :PLANAR] = mean[:PLANAR]
            fixes.covariances[row, POSITION, POSITION] = P[POSITION, POSITION]
            fixes.readings_used[row] = len(nodes_m) * (status != "coasting")
            fixes.statuses[row] = STATUSES.index(status)

    def _step(self, slot: int, observation: Observation) -> Status:
        track = self._filters[slot]
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                status = track.step(observation)
                is_sound = self._is_sound(track.belief)
        except (np.linalg.LinAlgError, ArithmeticError):  # absurd readings have broken the arithmetic
            is_sound = False
        if not is_sound:
            self.begin(slot, None, observation.time_s, self._heights_m[slot])
            return "searching"
        if status not in STATUSES:
            raise ValueError(f"a filter's step gave {status!r}; return one of {', '.join(STATUSES)}")
        spread_m2 = np.trace(track.belief.covariance[POSITION, POSITION])
        return "searching" if spread_m2 > (SEARCHING_SIGMA_RADII * self._layout.radius_m) ** 2 else status

    def _is_sound(self, belief: Gaussian) -> bool:
        return bool(
            math.dist(belief.mean[POSITION], self._layout.centre_m) < RUNAWAY_RADII * self._layout.radius_m
            and np.abs(belief.mean[VELOCITY]).max() < MAX_SPEED_MPS
            and all(0 <= variance < MAX_VARIANCE_M2 for variance in belief.covariance.diagonal()[POSITION])
        )
