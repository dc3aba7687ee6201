"""Predicts the accuracy that a site's layout and room allow, and where one more anchor or radar would help most."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dopplernet.analysis.plan_sensors import Extra, SiteSensors, ranging_period_of
from dopplernet.deploy.site.rooms import room_config
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.world import paces
from dopplernet.estimator.models.bounds import velocity_bound_mps
from dopplernet.estimator.records import Array
from dopplernet.hardware.emulated.route import Point

MAP_CELLS = 3000
TRIAL_CELLS = 150
CANDIDATES = 60
# A target is assumed to move in straight legs of this fraction of the site's diagonal.
LEG_FRACTION = 0.3
WALKING_MPS = 1.3
# Error bounds are capped at this value in averages, so that a far corner cannot outweigh all the rest.
UNTRACKED_M = 5.0
RANGING_PERIODS_S = (60.0, 30.0, 15.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25)


@dataclass(frozen=True)
class Addition:
    """The best position for one more node of a role, and the mean error with that node added."""

    role: str
    position_m: Point
    mean_m: float


@dataclass(frozen=True)
class EchoErrors:
    """The mean position errors in a room, with and without its echoes, and with ranges added."""

    without_m: float  # from Doppler alone, if there were no echoes
    doppler_m: float
    ranging_m: dict[float, float]  # by the seconds between ranges

    def longest_period_s(self, error_m: float) -> float | None:
        return max((period_s for period_s, mean_m in self.ranging_m.items() if mean_m <= error_m), default=None)


@dataclass(frozen=True)
class AccuracyPlan:
    """The predicted errors at each point of a grid over the site, and the best nodes to add."""

    speed_mps: float
    leg_m: float
    grid_m: Array  # (rows, columns, 2)
    position_bounds_m: Array
    velocity_bounds_mps: Array
    mean_m: float
    additions: Sequence[Addition]
    height_bounds_m: Array | None  # only in three dimensions, where the position bounds allow for the unknown height
    in_room: bool  # in a room, the figures are estimates and not bounds
    ranging_period_s: float | None  # the time between the ranges that the figures include, if any
    echoes: EchoErrors | None


def make_plan(site: Site, speed_mps: float | None = None, *, with_additions: bool = True) -> AccuracyPlan:
    movers = site.movers()
    if speed_mps is None:
        speed_mps = statistics.mean(
            [pace for mover in movers for pace in paces(mover)[0]] + [robot.speed_mps for robot in site.robot]
            or [WALKING_MPS]
        )
    corners_m = np.array(
        [place[:2] for place in site.true_receivers_m().values()] + [p[:2] for m in movers for p in m.route]
    )
    grid_m = _grid_m(corners_m, MAP_CELLS)
    trial_m = _grid_m(corners_m, TRIAL_CELLS).reshape(-1, 2)
    leg_m = LEG_FRACTION * float(np.hypot(*np.ptp(grid_m, axis=(0, 1))))
    places_m = grid_m.reshape(-1, 2)
    sensors = SiteSensors(site, places_m, speed_mps, leg_m)
    in_room = room_config(site) is not None
    period_s = ranging_period_of(site) if in_room else None
    variances_m2 = sensors.variances_m2(places_m, period_s)

    additions = []
    candidates = _candidates(site, corners_m) if with_additions else []
    for extras in candidates:
        best = min(extras, key=lambda extra: _mean_m(sensors.variances_m2(trial_m, period_s, extra)))
        additions.append(Addition(*best, _mean_m(sensors.variances_m2(places_m, period_s, best)[:, :2])))
    return AccuracyPlan(
        speed_mps,
        leg_m,
        grid_m,
        np.sqrt(variances_m2[:, :2].sum(axis=1)).reshape(grid_m.shape[:2]),
        np.min([velocity_bound_mps(places_m, group) for group in sensors.rates(places_m)], axis=0),
        _mean_m(variances_m2[:, :2]),
        additions,
        np.sqrt(variances_m2[:, 2]) if site.tracking.dimensions == 3 else None,
        in_room,
        period_s,
        _echoes(sensors, trial_m) if sensors.has_echoes() else None,
    )


def _candidates(site: Site, corners_m: Array) -> list[list[Extra]]:
    """Return, for each role that the site has, the positions at which to try one more node."""
    spots_m = _grid_m(corners_m, CANDIDATES, edges=True).reshape(-1, 2).tolist()
    found = []
    for role, nodes in (("anchor", site.anchor), ("radar", site.radar)):
        if zs_m := [node.position_m[2] for node in nodes]:
            is_spatial = site.tracking.dimensions == 3
            heights_m = sorted({min(zs_m), max(zs_m)}) if is_spatial else [statistics.median(zs_m)]
            found.append([(role, (x_m, y_m, z_m)) for x_m, y_m in spots_m for z_m in heights_m])
    return found


def _echoes(sensors: SiteSensors, places_m: Array) -> EchoErrors:
    def mean_m(period_s: float | None, *, echoes: bool = True) -> float:
        return _mean_m(sensors.variances_m2(places_m, period_s, echoes=echoes)[:, :2])

    return EchoErrors(mean_m(None, echoes=False), mean_m(None), {one_s: mean_m(one_s) for one_s in RANGING_PERIODS_S})


def _mean_m(variances_m2: Array) -> float:
    return float(np.minimum(np.sqrt(variances_m2.sum(axis=1)), UNTRACKED_M).mean())


def _grid_m(corners_m: Array, cells: int, *, edges: bool = False) -> Array:
    """Return the centres of about `cells` cells that cover the points' bounding box, or with `edges` their corners."""
    middle_m = (corners_m.min(axis=0) + corners_m.max(axis=0)) / 2
    size_m = np.ptp(corners_m, axis=0)
    size_m = np.maximum(size_m, max(size_m.max() / 10, 1))
    counts = np.round(size_m / math.sqrt(size_m.prod() / cells)).astype(int)
    fractions = [np.linspace(0, 1, n + 1) if edges else (np.arange(n) + 0.5) / n for n in counts]
    return np.asarray(middle_m + (np.stack(np.meshgrid(*fractions), axis=-1) - 0.5) * size_m)
