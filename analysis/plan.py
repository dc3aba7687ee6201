"""The accuracy that a site's layout allows, and where one more anchor or radar would help most."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.world import beam_of, paces
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.bounds import Sensors, tracking_variances_m2, velocity_bound_mps
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Array
from dopplernet.hardware.emulated import air, radar
from dopplernet.hardware.emulated.radar import Beam
from dopplernet.hardware.emulated.route import Point
from dopplernet.nodes.radar import WINDOW_FRACTION

MAP_CELLS, TRIAL_CELLS, CANDIDATES = 3000, 150, 60
# Of the site's diagonal.
LEG_FRACTION = 0.3
WALKING_MPS = 1.3
# A place whose bound is worse counts as this bad and no worse, so that a far corner cannot outweigh all the rest.
UNTRACKED_M = 5.0


@dataclass(frozen=True)
class Addition:
    role: str
    position_m: Point
    mean_m: float


@dataclass(frozen=True)
class AccuracyPlan:
    speed_mps: float
    leg_m: float
    grid_m: Array  # (rows, columns, 2)
    position_bounds_m: Array
    velocity_bounds_mps: Array
    mean_m: float
    additions: Sequence[Addition]
    height_bounds_m: Array | None  # in three dimensions, which the position's bounds then allow for


def make_plan(site: Site, speed_mps: float | None = None) -> AccuracyPlan:
    movers = site.movers()
    if speed_mps is None:
        speed_mps = statistics.mean(
            [pace for mover in movers for pace in paces(mover)[0]] + [robot.speed_mps for robot in site.robot]
            or [WALKING_MPS]
        )
    corners_m = np.array(
        [place[:2] for place in site.true_receivers_m().values()] + [p[:2] for m in movers for p in m.route]
    )
    grid_m, trial_m = _grid_m(corners_m, MAP_CELLS), _grid_m(corners_m, TRIAL_CELLS).reshape(-1, 2)
    leg_m = LEG_FRACTION * float(np.hypot(*np.ptp(grid_m, axis=(0, 1))))
    layout, places_m = _Layout(site, speed_mps, leg_m), grid_m.reshape(-1, 2)
    bounds_m = layout.bounds_m(places_m)

    additions, is_spatial = [], site.tracking.dimensions == 3
    for role, nodes in (("anchor", site.anchor), ("radar", site.radar)):
        if nodes:
            own_m = [node.position_m[2] for node in nodes]
            heights_m = sorted({min(own_m), max(own_m)}) if is_spatial else [statistics.median(own_m)]
            spots_m = _grid_m(corners_m, CANDIDATES, edges=True).reshape(-1, 2).tolist()
            sites_m = [(x_m, y_m, z_m) for x_m, y_m in spots_m for z_m in heights_m]
            best_m = min(sites_m, key=lambda at_m: _mean_m(np.sqrt(layout.variances_m2(trial_m, role, at_m).sum(1))))
            additions.append(Addition(role, best_m, _mean_m(layout.bounds_m(places_m, role, best_m))))
    velocity_bounds_mps = np.min([velocity_bound_mps(places_m, group) for group in layout.sensors(places_m)], axis=0)
    height_bounds_m = np.sqrt(layout.variances_m2(places_m)[:, 2]) if is_spatial else None
    return AccuracyPlan(
        speed_mps,
        leg_m,
        grid_m,
        bounds_m.reshape(grid_m.shape[:2]),
        velocity_bounds_mps,
        _mean_m(bounds_m),
        additions,
        height_bounds_m,
    )


def _mean_m(bounds_m: Array) -> float:
    return float(np.minimum(bounds_m, UNTRACKED_M).mean())


def _grid_m(corners_m: Array, cells: int, *, edges: bool = False) -> Array:
    """Cell centres over the box round the corners, or with `edges` the cells' own corners."""
    middle_m, size_m = (corners_m.min(axis=0) + corners_m.max(axis=0)) / 2, np.ptp(corners_m, axis=0)
    size_m = np.maximum(size_m, max(size_m.max() / 10, 1))
    counts = np.round(size_m / math.sqrt(size_m.prod() / cells)).astype(int)
    fractions = [np.linspace(0, 1, n + 1) if edges else (np.arange(n) + 0.5) / n for n in counts]
    return np.asarray(middle_m + (np.stack(np.meshgrid(*fractions), axis=-1) - 0.5) * size_m)


class _Layout:
    """A site's sensors, with the noise and the reach that its [emulation] gives them."""

    def __init__(self, site: Site, speed_mps: float, leg_m: float) -> None:
        self._leg_s = leg_m / speed_mps
        self._site = site
        self._speed_mps = speed_mps
        self._height_m = statistics.mean([mover.height_m for mover in site.movers()] or [0.0])

    def bounds_m(self, places_m: Array, role: str = "", extra_m: Point | None = None) -> Array:
        """In the plane."""
        return np.asarray(np.sqrt(self.variances_m2(places_m, role, extra_m)[:, :2].sum(axis=1)))

    def variances_m2(self, places_m: Array, role: str = "", extra_m: Point | None = None) -> Array:
        groups, dimensions = self.sensors(places_m, role, extra_m), self._site.tracking.dimensions
        return tracking_variances_m2(places_m, groups, self._speed_mps, self._leg_s, dimensions)

    def sensors(self, places_m: Array, role: str = "", extra_m: Point | None = None) -> list[Sensors]:
        site = self._site
        anchors_m, beams = [node.true_position_m for node in site.anchor], [beam_of(site, node) for node in site.radar]
        if extra_m is not None and role == "anchor":
            anchors_m.append(extra_m)
        elif extra_m is not None:  # one like the first, facing the middle
            heading_rad = math.atan2(*(places_m.mean(axis=0) - extra_m[:2])[::-1])
            beams.append(Beam(extra_m, heading_rad, beams[0].width_rad, beams[0].range_m))
        groups = [self._anchors(places_m, np.array(anchors_m))] if anchors_m else []
        return groups + ([self._radars(places_m, beams)] if beams else [])

    def _anchors(self, places_m: Array, anchors_m: Array) -> Sensors:
        site, reach_m = self._site, self._site.emulation.radio_range_m
        hears = np.linalg.norm(places_m[:, None] - anchors_m[:, :2], axis=2) <= reach_m
        if site.assistant:  # an anchor must also hear the assistant that is nearest to the tag
            assistants_m = np.array([node.position_m[:2] for node in site.assistant])
            nearest = np.linalg.norm(places_m[:, None] - assistants_m, axis=2).argmin(axis=1)
            hears &= (np.linalg.norm(assistants_m[:, None] - anchors_m[:, :2], axis=2) <= reach_m)[nearest]
        sigma_mps = site.emulation.noise_hz * site.site.wave_speed_mps / site.site.carrier_hz
        variance = max(sigma_mps, 1e-3) ** 2 * air.NOISE_WINDOW_S / site.schedule.window_s
        period_s = (site.schedule.window_s + site.schedule.guard_s) * max(1, len(site.tag))
        return Sensors(anchors_m - [0, 0, self._height_m], hears / variance, period_s, BEAT)

    def _radars(self, places_m: Array, beams: Sequence[Beam]) -> Sensors:
        period_s, points_m = self._site.schedule.radar_period_s, places_m.tolist()
        sees = np.array([[beam.covers((x, y, self._height_m)) for beam in beams] for x, y in points_m])
        # The noise for motion at 45 degrees to the line of sight.
        sigma_mps = self._site.emulation.radar_noise_mps * (1 + radar.HEAD_ON_NOISE_FRACTION) / 2
        variance = max(sigma_mps, 1e-3) ** 2 * radar.NOISE_WINDOW_S / (WINDOW_FRACTION * period_s)
        nodes_m = np.array([beam.position_m for beam in beams]) - [0, 0, self._height_m]
        return Sensors(nodes_m, sees / variance, period_s, RANGE_RATE)
