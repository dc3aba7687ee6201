"""Builds the nodes that move: tags and robots."""

from __future__ import annotations

from dopplernet.deploy.site.device_settings import deadline_s
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.records import Start
from dopplernet.nodes.robot import Mission, Robot
from dopplernet.nodes.tag import Tag


def build_tag(supplies: Supplies) -> Tag:
    run = supplies.run
    tag = next(tag for tag in run.site.tag if tag.id == supplies.runtime.node)
    if run.is_real(tag):
        start = tag.start
    elif run.mode.shares_clock and run.site.shares_the_worlds_frame():
        start = tag.route[0]
    else:
        start = None
    # A restarted tag has already left its start position.
    start_m = (start[0], start[1]) if start and not supplies.is_restart else None
    # The emulated world puts each tag back at its start, whatever the store remembers.
    asks_store = run.site.store is not None and (run.is_real(tag) or start_m is None)
    return Tag(
        supplies.runtime,
        supplies.devices.get("carrier"),
        supplies.devices.get("motion"),
        start_m,
        supplies.devices.get("ranger"),
        tag.ranging_period_s,
        asks_store=asks_store,
    )


def build_robot(supplies: Supplies) -> Robot:
    """Build a robot. After a restart it knows neither its position nor its progress, so it waits for an order."""
    site = supplies.site
    config = next(robot for robot in site.robot if robot.id == supplies.runtime.node)
    state_folder = supplies.run.state_folder
    stop_mark = state_folder / "stopped" if state_folder else None
    waits = supplies.is_restart or (stop_mark is not None and stop_mark.exists())
    start = Start(config.start[0], config.start[1]) if config.start and not waits else None
    waypoints_m = [] if waits else [complex(*point_m) for point_m in config.waypoints]
    return Robot(
        supplies.runtime,
        supplies.devices["carrier"],
        supplies.devices["base"],
        Mission(config.pilot, start, waypoints_m, site.limits(config), stop_mark),
        anchors_m={node.id: (*node.position_m[:2], node.position_m[2] - config.height_m) for node in site.anchor},
        wave=Wave.of(site.site.wave_speed_mps, site.site.carrier_hz),
        deadline_s=deadline_s(site),
        has_store=site.store is not None,
    )
