"""Estimates how many untagged people a site's radars can tell apart, by a short trial of the tracker itself."""

from __future__ import annotations

import itertools
import math
import random
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.analysis.people_score import PeopleScore, score_people
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.world import build_scene, view_of
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Reading
from dopplernet.estimator.tracking.people.tracker import PeopleTracker
from dopplernet.hardware.emulated.radar import RadarPhysics
from dopplernet.hardware.emulated.route import Point, Route
from dopplernet.nodes.radar import WINDOW_FRACTION

# People count as told apart if the OSPA is at most MAX_OSPA_M, and at most MAX_OF_NOBODY of the `ok` fixes are false.
MAX_OSPA_M = 0.5
MAX_OF_NOBODY = 0.05
# The tracker gets up to FINDING_SCANS to find a newcomer, and is then scored over SCORED_SCANS. It passes early, after
# FEWER_SCANS, if its scores are under WELL_WITHIN of the limits.
FINDING_SCANS = 40
SCORED_SCANS = 80
FEWER_SCANS = 30
WELL_WITHIN = 0.4
# A failing number of people is scored for longer, since one lost track would otherwise decide the result.
MOST_SCANS = 3 * SCORED_SCANS
# These limit the time that the trial takes. Work is scans times radars times people.
MAX_RADARS = 12
MAX_WORK = 5000
# People walk in this central fraction of the radars' bounding box, unless the site's targets go further.
MIDDLE_FRACTION = 0.7
PLACES = 300
LEGS = 20
PACES = (0.7, 1.3)


class Capacity(NamedTuple):
    """How many people the radars told apart in a trial."""

    people: int
    may_be_more: bool  # the trial ended before any count failed
    radars: int  # how many took part, or 0 if no place is seen by enough radars


def people_told_apart(site: Site, speed_mps: float, seed: int = 0) -> Capacity:
    """Add one person at a time to a simulation, until the tracker fails or the trial's work is spent."""
    radars, places_m = watched(site)
    if not places_m:
        return Capacity(0, False, 0)
    trial = _Trial(site, radars, seed)
    draws = random.Random(f"{seed}/walks")
    people = 0
    while True:
        speeds_mps = [speed_mps * draws.uniform(*PACES) for _ in range(LEGS)]
        holds = _holds(trial.scans_with(Route(draws.choices(places_m, k=LEGS), speeds_mps)))
        if not holds:
            return Capacity(people, holds is None, len(radars))
        people += 1


def watched(site: Site) -> tuple[dict[str, RadarPhysics], list[Point]]:
    """Return the radars to use in the trial, and waypoints that enough of those radars can see."""
    if len(site.radar) < RANGE_RATE.nodes_needed:
        return {}, []
    radars = dict(build_scene(site, 0).radars)
    nodes_m = np.array([radar.position_m[:2] for radar in site.radar])
    margin_m = (1 - MIDDLE_FRACTION) / 2 * np.ptp(nodes_m, axis=0)
    routes_m = [point_m[:2] for target in site.targets() for point_m in target.route]
    corners_m = np.array([nodes_m.min(axis=0) + margin_m, nodes_m.max(axis=0) - margin_m, *routes_m])
    spots_m = np.random.default_rng(0).uniform(corners_m.min(axis=0), corners_m.max(axis=0), (PLACES, 2))
    places_m = [(x_m, y_m, site.people_height_m()) for x_m, y_m in spots_m.tolist()]
    seeing = {at_m: {node for node, radar in radars.items() if radar.beam.covers(at_m)} for at_m in places_m}
    best_m = max(places_m, key=lambda at_m: len(seeing[at_m]))

    def remoteness(node: str) -> tuple[bool, float]:
        return node not in seeing[best_m], math.dist(radars[node].beam.position_m, best_m)

    radars = {node: radars[node] for node in sorted(radars, key=remoteness)[:MAX_RADARS]}
    return radars, [at_m for at_m in places_m if len(seeing[at_m] & radars.keys()) >= RANGE_RATE.nodes_needed]


class _Trial:
    """Simulates people who walk among the radars, and tracks them."""

    def __init__(self, site: Site, radars: Mapping[str, RadarPhysics], seed: int) -> None:
        self._tracker = PeopleTracker(
            {node: radar.beam.position_m for node, radar in radars.items()},
            height_m=site.people_height_m(),
            views={radar.id: view_of(site, radar) for radar in site.radar},
        )
        self._radars = radars
        self._period_s = site.schedule.radar_period_s
        self._draws = random.Random(seed)
        self._walks = list[Route]()
        self._time_s = 0.0
        self._work = 0

    def scans_with(self, newcomer: Route) -> Iterator[tuple[bool, PeopleScore]]:
        """Add a person, and simulate scans until the work is spent.

        For each scan, yield whether everyone has an `ok` fix, and the scan's score.
        """
        self._walks.append(newcomer)
        while self._work < MAX_WORK:
            self._work += len(self._radars) * len(self._walks)
            self._time_s += self._period_s
            time_s = self._time_s
            half_s = WINDOW_FRACTION * self._period_s / 2
            readings = [
                Reading(time_s, "", node, RANGE_RATE.kind, rate_mps)
                for node, radar in self._radars.items()
                for rate_mps, _ in radar.sense_all(self._walks, time_s - half_s, time_s + half_s, self._draws)
            ]
            fixes = self._tracker.update(time_s, readings, radars=self._radars)
            score = score_people(fixes, {time_s: np.array([walk.position_m(time_s)[:2] for walk in self._walks])})
            yield score.ok_fixes - score.of_nobody >= len(self._walks), score


def _holds(scans: Iterator[tuple[bool, PeopleScore]]) -> bool | None:
    """Return whether the tracker keeps within the limits over these scans, or None if the scans run out first."""
    for has_all, _ in itertools.islice(scans, FINDING_SCANS):
        if has_all:
            break
    scores = []
    for _, score in scans:
        scores.append(score)
        if len(scores) == FEWER_SCANS and _badness(scores) < WELL_WITHIN:
            return True
        if len(scores) % SCORED_SCANS == 0 and _badness(scores) <= 1:
            return True
        if len(scores) == MOST_SCANS or sum(one.ospa_m for one in scores) > MAX_OSPA_M * MOST_SCANS:
            return False
    return None if len(scores) < SCORED_SCANS else _badness(scores) <= 1


def _badness(scores: Sequence[PeopleScore]) -> float:
    """Return the OSPA or the rate of false fixes as a fraction of its limit, whichever fraction is larger."""
    of_nobody = sum(one.of_nobody for one in scores) / max(sum(one.ok_fixes for one in scores), 1)
    return max(statistics.fmean(one.ospa_m for one in scores) / MAX_OSPA_M, of_nobody / MAX_OF_NOBODY)
