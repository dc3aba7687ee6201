"""Builds a run's scenery: the fixed facts about a site that the map and the recording need."""

from __future__ import annotations

import math

from dopplernet.broker.recording.scenery import Fixture, Scenery
from dopplernet.deploy.site.schema import AnchorConfig, AssistantConfig, NodeConfig, RadarConfig, Site
from dopplernet.deploy.wiring.members import running_nodes
from dopplernet.deploy.wiring.run import Run
from dopplernet.deploy.wiring.world import beam_of
from dopplernet.estimator.tracking.people.names import LIVE_NAMES


def scenery_of(run: Run) -> Scenery:
    site = run.site
    if run.playback is not None:
        targets = list(run.playback.heights_m)
    else:
        targets = site.named_targets()
        if not site.follows_people() and (seen := site.radar_target()) and seen not in targets:
            targets.append(seen)
    max_unlisted = site.inlet.max_targets if site.inlet else 0
    if site.follows_people():
        max_unlisted += len(LIVE_NAMES)
    plan = site.site.floor_plan
    return Scenery(
        name=site.site.name,
        devices=run.describe_devices(),
        nodes=tuple(_fixture(site, role, node) for role, node in running_nodes(run)),
        targets=tuple(targets),
        zones={zone.id: zone.outline_m() for zone in site.zone},
        area_m=site.site.area and _box_m(site.site.area),
        floor_plan_m=_box_m(plan.corners) if plan else None,
        origin_deg=site.site.origin,
        x_bearing_deg=site.site.x_bearing_deg,
        shows_truth=run.has_world() and site.shares_the_worlds_frame(),
        max_unlisted=max_unlisted,
        speed=run.playback.speed if run.playback else 1.0,
    )


def _box_m(corners_m: tuple[list[float], list[float]]) -> tuple[tuple[float, float], tuple[float, float]]:
    (x0_m, x1_m), (y0_m, y1_m) = map(sorted, zip(*corners_m, strict=True))
    return (x0_m, y0_m), (x1_m, y1_m)


def _fixture(site: Site, role: str, node: NodeConfig) -> Fixture:
    if not isinstance(node, AnchorConfig | AssistantConfig | RadarConfig) or math.isnan(node.position_m[0]):
        return Fixture(node.id, role)
    if isinstance(node, AssistantConfig) and not site.shares_the_worlds_frame():
        return Fixture(node.id, role)  # the surveyed map is in a different frame from this position
    beam = beam_of(site, node) if isinstance(node, RadarConfig) else None
    return Fixture(node.id, role, node.position_m, (beam.heading_rad, beam.width_rad, beam.range_m) if beam else None)
