"""The one way in to the filters, for `track`, the live estimators and experiments alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from dopplernet.estimator.ekf import DtrackFilter, Variant
from dopplernet.estimator.kalman import Gaussian
from dopplernet.estimator.models import POSITION, VELOCITY, Observation
from dopplernet.estimator.records import (
    DEFAULT_CARRIER_HZ,
    SPEED_OF_LIGHT_MPS,
    Estimate,
    Reading,
    Round,
    Start,
    Status,
    group_rounds,
)


class Filter(Protocol):
    time_s: float
    belief: Gaussian

    def step(self, observation: Observation) -> Status: ...


_FILTERS: dict[str, Callable[[Gaussian, float], Filter]] = {
    "ekf": partial(DtrackFilter, Variant(offset_as_state=False, cnls=False)),
    "cnls-ekf": partial(DtrackFilter, Variant(offset_as_state=False, cnls=True)),
    "ekf-2007": partial(DtrackFilter, Variant(offset_as_state=True, cnls=False)),
    "cnls-ekf-2007": partial(DtrackFilter, Variant(offset_as_state=True, cnls=True)),
}
FILTERS = tuple(_FILTERS)
DEFAULT_FILTER = "cnls-ekf"

# In radii of the layout. From further away all nodes lie in one direction, and a filter never comes back.
RUNAWAY_RADII = 3.0
SEARCHING_SIGMA_RADII = 0.25
MOST_SPEED_MPS = 1e3
MOST_VARIANCE_M2 = 1e10


class Tracker:
    """Tracks any number of targets among nodes at known positions (x, y, z)."""

    def __init__(
        self,
        nodes_m: Mapping[str, Sequence[float]],
        *,
        filter_name: str = DEFAULT_FILTER,
        carrier_hz: float = DEFAULT_CARRIER_HZ,
        wave_speed_mps: float = SPEED_OF_LIGHT_MPS,
        height_m: float = 0.0,
        target_heights_m: Mapping[str, float] | None = None,
    ) -> None:
        if filter_name not in _FILTERS:
            raise ValueError(f"there is no filter {filter_name!r}; use one of {', '.join(FILTERS)}")
        self._new_filter = _FILTERS[filter_name]
        self._wavelength_m = wave_speed_mps / carrier_hz
        self._rows = {node: row for row, node in enumerate(nodes_m)}
        self._nodes_m = np.array([[x, y, z] for x, y, z in nodes_m.values()], dtype=float)
        self._height_m, self._target_heights_m = height_m, dict(target_heights_m or {})
        self._centre_m = self._nodes_m[:, :2].mean(axis=0)
        self._radius_m = max(1.0, float(np.linalg.norm(self._nodes_m[:, :2] - self._centre_m, axis=1).max()))
        self._starts: dict[str, list[Start]] = {}
        self._filters: dict[str, Filter] = {}

    def knows(self, node: str) -> bool:
        return node in self._rows

    def place(self, target: str, start: Start) -> None:
        """Begin a target's track afresh from a known position, at its first round from the start's time on."""
        self._starts.setdefault(target, []).append(start)

    def update(self, round_: Round) -> Estimate:
        """Fuse one round. A target's rounds must come in order of time."""
        target, time_s = round_.target, round_.time_s
        start = self._due_start(target, time_s)
        if start is not None or target not in self._filters:
            self._filters[target] = self._begin(start, time_s)
        track = self._filters[target]
        if time_s < track.time_s:
            raise ValueError(f"the round of {target!r} at {time_s} s is older than its track, {track.time_s} s")
        observation = self._observe(round_)
        status = self._step(track, observation)
        if status is None:
            status = "searching"
            track = self._filters[target] = self._begin(None, time_s)
        x_m, y_m, vx_mps, vy_mps = track.belief.mean[:4].tolist()
        (xx, xy), (_, yy) = track.belief.covariance[POSITION, POSITION].tolist()
        used = 0 if status == "coasting" else len(observation.values)
        if math.sqrt(xx + yy) > SEARCHING_SIGMA_RADII * self._radius_m:
            status = "searching"
        return Estimate(time_s, target, x_m, y_m, vx_mps, vy_mps, (xx, xy, yy), used, status)

    def track(self, readings: Iterable[Reading]) -> list[Estimate]:
        """One estimate for each round in the readings, which may come in any order."""
        return [self.update(round_) for round_ in group_rounds(readings)]

    def _step(self, track: Filter, observation: Observation) -> Status | None:
        """None if the filter has run away, or absurd readings have broken its arithmetic."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                status = track.step(observation)
        except (np.linalg.LinAlgError, ArithmeticError):
            return None
        mean, P = track.belief
        near = math.dist(mean[POSITION], self._centre_m) < RUNAWAY_RADII * self._radius_m
        sound = np.abs(mean[VELOCITY]).max() < MOST_SPEED_MPS and 0 <= min(P[0, 0], P[1, 1]) < MOST_VARIANCE_M2
        return status if near and sound else None

    def _due_start(self, target: str, time_s: float) -> Start | None:
        start, waiting = None, self._starts.get(target, [])
        while waiting and (waiting[0].time_s is None or waiting[0].time_s <= time_s):
            start = waiting.pop(0)
        return start

    def _begin(self, start: Start | None, time_s: float) -> Filter:
        if start is None:
            return self._new_filter(Gaussian(self._centre_m, np.eye(2) * self._radius_m**2 / 2), time_s)
        position = Gaussian(np.array([start.x_m, start.y_m], dtype=float), np.eye(2) * start.sigma_m**2 / 2)
        return self._new_filter(position, time_s if start.time_s is None else start.time_s)

    def _observe(self, round_: Round) -> Observation:
        readings = [reading for reading in round_.readings if reading.node in self._rows]
        height_m = self._target_heights_m.get(round_.target, self._height_m)
        return Observation(
            round_.time_s,
            self._nodes_m[[self._rows[reading.node] for reading in readings]] - [0, 0, height_m],
            np.array([reading.value for reading in readings], dtype=float),
            np.array([reading.kind == "beat_hz" for reading in readings], dtype=bool),
            np.array([reading.kind == "range_m" for reading in readings], dtype=bool),
            self._wavelength_m,
        )
