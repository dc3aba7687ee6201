"""Models a site's sensors for a plan, with the noise, the reach and the room that its [emulation] section gives."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

import numpy as np

from dopplernet.analysis.echo_noise import LEAST_MPS, EchoNoise
from dopplernet.deploy.site.device_settings import jobs_of
from dopplernet.deploy.site.policies import make_policy
from dopplernet.deploy.site.rooms import LOWEST_ANTENNA_M, room_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.world import beam_of
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.bounds import Sensors, tracking_variances_m2
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.radio.tuning import LANES
from dopplernet.estimator.records import Array
from dopplernet.estimator.scheduling.policies import Packing
from dopplernet.hardware.emulated import air, radar
from dopplernet.hardware.emulated.barriers import Barriers
from dopplernet.hardware.emulated.radar import Beam
from dopplernet.hardware.emulated.ranging import PULSE_HZ
from dopplernet.hardware.emulated.route import Point
from dopplernet.nodes.radar import WINDOW_FRACTION

# An extra node to try out, as its role and its position.
Extra = tuple[str, Point]


class SiteSensors:
    """Gives the weight of each of a site's sensors at any place, and the tracking variances that result."""

    def __init__(self, site: Site, area_m: Array, speed_mps: float, leg_m: float) -> None:
        """`area_m` has rows of x and y that sample the whole site."""
        self._site = site
        self._speed_mps = speed_mps
        self._leg_s = leg_m / speed_mps
        self._height_m = statistics.mean([mover.height_m for mover in site.movers()] or [0.0])
        self._period_s = (site.schedule.window_s + site.schedule.guard_s) * max(1, len(site.tag))
        sigma_mps = site.emulation.noise_hz * site.site.wave_speed_mps / site.site.carrier_hz
        self._beat_variance = max(sigma_mps, LEAST_MPS) ** 2 * air.NOISE_WINDOW_S / site.schedule.window_s
        self._listens = np.ones(len(site.anchor), bool)
        self._room = room_of(site)
        self._echoes = None
        self._barriers = Barriers(self._room.barriers if self._room else (), PULSE_HZ)
        if self._room is None:
            return
        heights_m = site.target_heights_m().values()
        self._height_m = max(statistics.mean(heights_m or [0.0]), self._room.low_m[2] + LOWEST_ANTENNA_M)
        self._period_s = (site.schedule.window_s + site.schedule.guard_s) * _slots_a_round(site)
        if site.mobiles():
            self._listens = np.array([bool(jobs_of(node)) and _carriers(site) > 0 for node in site.anchor], bool)
        if self._listens.any():
            sigma_mps = math.sqrt(self._beat_variance)
            self._echoes = EchoNoise(site, self._room, self._in_space_m(area_m), speed_mps, leg_m, sigma_mps)

    def has_echoes(self) -> bool:
        return self._echoes is not None

    def variances_m2(
        self, places_m: Array, ranging_period_s: float | None, extra: Extra | None = None, *, echoes: bool = True
    ) -> Array:
        """Return the variance of a tracked position on each axis, at each place."""
        rates = self.rates(places_m, extra, echoes=echoes)
        ranges = None
        if ranging_period_s is not None and self._site.anchor:
            ranges = self._ranges(places_m, self._anchors_m(extra), ranging_period_s)
        dimensions = self._site.tracking.dimensions
        return tracking_variances_m2(places_m, rates, self._speed_mps, self._leg_s, dimensions, ranges)

    def rates(self, places_m: Array, extra: Extra | None = None, *, echoes: bool = True) -> list[Sensors]:
        site = self._site
        beams = [beam_of(site, node) for node in site.radar]
        if extra is not None and extra[0] == "radar":  # the extra radar is like the first, and faces the middle
            heading_rad = math.atan2(*(places_m.mean(axis=0) - extra[1][:2])[::-1])
            beams.append(Beam(extra[1], heading_rad, beams[0].width_rad, beams[0].range_m))
        groups = [self._beats(places_m, self._anchors_m(extra), echoes)] if site.anchor else []
        return groups + ([self._radars(places_m, beams)] if beams else [])

    def _anchors_m(self, extra: Extra | None) -> Array:
        added_m = [extra[1]] if extra is not None and extra[0] == "anchor" else []
        return np.array([node.true_position_m for node in self._site.anchor] + added_m)

    def _in_space_m(self, places_m: Array) -> Array:
        return np.pad(places_m, ((0, 0), (0, 1)), constant_values=self._height_m)

    def _in_sight(self, places_m: Array, nodes_m: Array) -> Array:
        """Return, for each place and node, 1 if no barrier stands between them and otherwise 0."""
        losses_db, excesses_m = self._barriers.toll(self._in_space_m(places_m)[:, None], nodes_m)
        return np.asarray(losses_db + excesses_m == 0, float)

    def _beats(self, places_m: Array, anchors_m: Array, echoes: bool) -> Sensors:
        site = self._site
        reach_m = self._site.emulation.radio_range_m
        hears = np.linalg.norm(places_m[:, None] - anchors_m[:, :2], axis=2) <= reach_m
        hears &= np.append(self._listens, self._listens.any())[: len(anchors_m)]
        if site.assistant:  # an anchor must also hear the assistant that is nearest to the tag
            assistants_m = np.array([node.position_m[:2] for node in site.assistant])
            nearest = np.linalg.norm(places_m[:, None] - assistants_m, axis=2).argmin(axis=1)
            hears &= (np.linalg.norm(assistants_m[:, None] - anchors_m[:, :2], axis=2) <= reach_m)[nearest]
        if echoes and self._echoes is not None:
            weights = hears * self._echoes.weights(self._in_space_m(places_m), anchors_m, self._leg_s / self._period_s)
        else:
            weights = hears / self._beat_variance
        return Sensors(anchors_m - [0, 0, self._height_m], weights, self._period_s, BEAT)

    def _radars(self, places_m: Array, beams: Sequence[Beam]) -> Sensors:
        period_s = self._site.schedule.radar_period_s
        points_m = places_m.tolist()
        sees = np.array([[beam.covers((x, y, self._height_m)) for beam in beams] for x, y in points_m])
        # This is the noise for motion at 45 degrees to the line of sight.
        sigma_mps = self._site.emulation.radar_noise_mps * (1 + radar.HEAD_ON_NOISE_FRACTION) / 2
        variance = max(sigma_mps, LEAST_MPS) ** 2 * radar.NOISE_WINDOW_S / (WINDOW_FRACTION * period_s)
        nodes_m = np.array([beam.position_m for beam in beams])
        weights = sees * self._in_sight(places_m, nodes_m) / variance
        return Sensors(nodes_m - [0, 0, self._height_m], weights, period_s, RANGE_RATE)

    def _ranges(self, places_m: Array, anchors_m: Array, period_s: float) -> Sensors:
        """Model the anchors' ranges. A range that a barrier or an echo lengthens gets no weight.

        Errors of offset and scale are left out, because the tracker learns them.
        """
        emulation = self._site.emulation
        answers = np.linalg.norm(self._in_space_m(places_m)[:, None] - anchors_m, axis=2) <= emulation.range_reach_m
        variance = max(emulation.range_noise_m, 1e-3) ** 2
        weights = answers * self._in_sight(places_m, anchors_m) * (1 - emulation.range_echoes) / variance
        return Sensors(anchors_m - [0, 0, self._height_m], weights, period_s, RANGE)


def ranging_period_of(site: Site) -> float | None:
    """Return the longest ranging period among the tags, or None if any tag or robot does not range."""
    if site.robot or not all("ranger" in jobs_of(tag) for tag in site.own_tags()):
        return None
    return max((tag.ranging_period_s for tag in site.own_tags()), default=None)


def _carriers(site: Site) -> int:
    return sum("carrier" in jobs_of(mobile) for mobile in site.mobiles())


def _slots_a_round(site: Site) -> float:
    """Return how many slots it takes for every carrier to get a turn, if the policy fills each slot."""
    policy = make_policy(site.schedule.policy)
    seats = 1
    if isinstance(policy, Packing):
        seats = LANES if policy.lanes and all("rssi" not in jobs_of(node) for node in site.anchor) else 1
        seats *= max(len(site.assistant), 1) if policy.reuse or policy.channels else 1
    return max(_carriers(site) / seats, 1.0)
