"""Repeats the simulations and walks of the source papers. They involve no network, so only the estimator runs."""

from __future__ import annotations

import math
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from dopplernet.deploy.site.schema import Section
from dopplernet.estimator import FILTERS
from dopplernet.estimator.records import Array
from dopplernet.experiments.scenes.survey import REACH_M, Field, hear
from dopplernet.experiments.scenes.tracking import FIELD_M, RING_M, YARD_M, Path, Scenario, observe, through
from dopplernet.formats.text import InputError, suggest

Figures = dict[str, float | None]
Noise = Annotated[float, Meta(ge=0, le=100)]
TRACKS = 5
RANDOM_ROUNDS = 200
STAR_TIPS_M = [(45, 19), (33, 27), (14, 26), (4, 17), (10, 6), (27, 2), (42, 8)]
# A path's true velocity is a finite difference over this long.
INSTANT_S = 1e-3


class _Tracked(Section, frozen=True, kw_only=True):
    """The settings and scoring that the trials of a tracking filter share."""

    filter: str = "auto"

    def __post_init__(self) -> None:
        if self.filter not in FILTERS:
            raise InputError(f"filter is {self.filter!r}, which is not known; {suggest(self.filter, FILTERS)}")

    def score(self, scene: Scenario) -> Figures:
        fixes = scene.track(self.filter)
        found_mps = np.array([complex(fix.vx_mps, fix.vy_mps) for fix in fixes])
        steps_m = [np.diff(scene.paths[fix.target](fix.time_s + np.array([0, INSTANT_S])), axis=0)[0] for fix in fixes]
        true_mps = np.array(steps_m) @ [1, 1j] / INSTANT_S
        return {
            "error_m": scene.mean_error_m(fixes),
            "speed_error_mps": float(np.abs(np.abs(found_mps) - np.abs(true_mps)).mean()),
            "heading_error_deg": float(np.abs(np.angle(found_mps * true_mps.conj(), deg=True)).mean()),
        }


class Dtrack(_Tracked, frozen=True, kw_only=True):
    """The trial `dtrack`, which tracks a tag from its beats."""

    path: Literal["walk", "star", "random"] = "random"
    receivers: Annotated[int, Meta(ge=4, le=100)] = 8
    top_speed_mps: Annotated[float, Meta(ge=0.1, le=30)] = 2.0
    period_s: Annotated[float, Meta(ge=0.4, le=30)] = 1.7
    noise_hz: Noise = 0.21

    def run(self, seed: int) -> Figures:
        draws = np.random.default_rng(seed)
        nodes_m = RING_M
        if self.path == "walk":
            corners_m = np.array([(6, 5), (44, 5), (44, 25), (6, 25)] * 3, dtype=float)
            paths = [through(corners_m, draws.uniform(1.1, 1.5, 11)) for _ in range(TRACKS)]
            span_s = 74 * 1.7
        elif self.path == "star":
            points_m = np.array([point for tip in STAR_TIPS_M * 2 for point in (FIELD_M / 2, tip)], dtype=float)
            speeds_mps = (np.where(np.arange(27) % 2, draws.uniform(2.2, 3, 27), 1.2) for _ in range(TRACKS))
            paths = [through(points_m, each) for each in speeds_mps]
            span_s = 94 * 1.7
        else:
            paths = [self._random_path(draws) for _ in range(TRACKS)]
            span_s = RANDOM_ROUNDS * self.period_s
            places_m = np.vstack([[(0, 0), (1, 0), (1, 1), (0, 1)], draws.random((96, 2))]) * FIELD_M
            nodes_m = {f"a{n}": (x_m, y_m) for n, (x_m, y_m) in enumerate(places_m[: self.receivers].tolist())}
        return self.score(
            observe(paths, np.arange(0.2, span_s, self.period_s), draws, nodes_m=nodes_m, noise=self.noise_hz)
        )

    def _random_path(self, draws: np.random.Generator) -> Path:
        points_m = np.vstack([FIELD_M / 2, draws.uniform(0.05, 0.95, (2000, 2)) * FIELD_M])
        return through(points_m, draws.uniform(0.25, 1, 2000) * self.top_speed_mps)


class RadarWalk(_Tracked, frozen=True, kw_only=True):
    """The trial `radar`, which tracks one target from the range rates of four radars."""

    path: Literal["turns", "diamond"] = "diamond"
    turn_deg: Annotated[float, Meta(ge=0, le=180)] = 160.0
    noise_mps: Noise = 0.0113

    def run(self, seed: int) -> Figures:
        draws = np.random.default_rng(seed)
        if self.path == "diamond":
            paths = [through(np.array([(5, 8.5), (1.5, 5), (5, 1.5), (8.5, 5)] * 3, dtype=float), 0.5)] * TRACKS
            span_s = 80
        else:
            paths = [through(self._turning_m(draws), 0.3) for _ in range(TRACKS)]
            span_s = 40
        times_s = np.arange(0.5, span_s)
        return self.score(
            observe(paths, times_s, draws, nodes_m=YARD_M, kind="radial_mps", noise=self.noise_mps, window_s=0.9)
        )

    def _turning_m(self, draws: np.random.Generator) -> Array:
        """Return the corners of four legs of 10 s each, centred on the middle of the yard."""
        headings_rad = draws.uniform(0, math.tau) + np.radians(self.turn_deg) * np.arange(4)
        points_m = np.cumsum(
            np.vstack([(0, 0), 3 * np.column_stack([np.cos(headings_rad), np.sin(headings_rad)])]), axis=0
        )
        return np.asarray(points_m - points_m.mean(axis=0) + 5)


class Slat(Section, frozen=True, kw_only=True):
    """The trial `slat`, which surveys a field of sensors from their ranges to events."""

    sensors: Annotated[int, Meta(ge=4, le=2000)] = 60
    area_m2_a_sensor: Annotated[float, Meta(gt=0, le=100)] = 0.6
    events: Annotated[int, Meta(ge=1, le=20_000)] = 600
    noise_m: Noise = 0.08
    batch: Annotated[int, Meta(ge=0)] = 10  # events; 0 takes all at once

    def run(self, seed: int) -> Figures:
        """Survey sensors that are scattered evenly over a square, from events on a random path through it."""
        # SciPy is slow to load, and each worker would load it
        from dopplernet.estimator.survey.surveyor import Surveyor

        draws = np.random.default_rng(seed)
        side_m = math.sqrt(self.sensors * self.area_m2_a_sensor)
        columns = math.ceil(math.sqrt(self.sensors))
        cells = np.column_stack(np.divmod(draws.permutation(columns**2)[: self.sensors], columns))
        true_m = {f"s{n}": place_m for n, place_m in enumerate((cells + draws.random(cells.shape)) * side_m / columns)}
        times_s = np.arange(self.events, dtype=float)
        events_m = through(draws.random((self.events + 1, 2)) * side_m, REACH_M / 4)(times_s)
        field = Field(true_m, events_m, hear(true_m, times_s, events_m, draws, noise_m=self.noise_m))
        surveyor = Surveyor(field.unsurveyed(), batch_events=self.batch or None)
        surveyor.add(field.readings)
        placed = surveyor.result().placed
        if not placed:
            return {"error_m": None, "placed_fraction": 0.0, "error_in_sigmas": None}
        errors_m = field.errors_m(placed)
        sigmas_m = [place.sigma_m for place in placed.values()]
        return {
            "error_m": float(errors_m.mean()),
            "placed_fraction": len(placed) / self.sensors,
            "error_in_sigmas": float(np.linalg.norm(errors_m) / np.linalg.norm(sigmas_m)),
        }


SETTINGS: dict[str, type[Section]] = {"dtrack": Dtrack, "radar": RadarWalk, "slat": Slat}
