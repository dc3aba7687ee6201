"""Builds a site's actors, each with its bus, clock and devices."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.files import Header
from dopplernet.broker.transport.bus import Impairment
from dopplernet.broker.transport.connect import Broker, make_bus
from dopplernet.broker.transport.credential import Credential
from dopplernet.deploy.site.device_settings import deadline_s, duty_of, jobs_of
from dopplernet.deploy.site.policies import make_policy
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.equipment import equip
from dopplernet.deploy.wiring.gateway import build_gateway
from dopplernet.deploy.wiring.inlet import build_inlet
from dopplernet.deploy.wiring.run import Member, Run
from dopplernet.deploy.wiring.store import build_store, wall_clock_of
from dopplernet.deploy.wiring.world import build_world, view_of
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.records import Start
from dopplernet.estimator.scheduling.coverage import Coverage
from dopplernet.estimator.scheduling.planner import Licence, Planner
from dopplernet.estimator.tracking.filters import prepare_filter
from dopplernet.estimator.tracking.people.tracker import PeopleTracker
from dopplernet.estimator.tracking.tracker import Tracker
from dopplernet.hardware.drivers.driver import Job
from dopplernet.hardware.protocols import SpeedSensor
from dopplernet.nodes.anchor import Anchor
from dopplernet.nodes.assistant import Assistant
from dopplernet.nodes.estimator import Estimator
from dopplernet.nodes.player import Player
from dopplernet.nodes.radar import FOLLOWING_S, Radar
from dopplernet.nodes.recorder import Recorder
from dopplernet.nodes.robot import Mission, Robot
from dopplernet.nodes.scheduler import Scheduler, Timing
from dopplernet.nodes.support.date_keeper import DateKeeper
from dopplernet.nodes.tag import Tag

# Rounds of one target. This holds any one message to the inlet of four or more readings a round.
LIVE_BACKLOG = 256


def build(
    run: Run, member: Member, broker: Broker, *, restarted: bool = False, credential: Credential | None = None
) -> Actor:
    """The member's actor, not yet connected. Its clock's origin is for the caller to set."""
    site = run.site
    runtime = _runtime(run, member, broker, credential)
    node = next((node for _, node in site.equipped() if node.id == member.id), None)
    if node is not None and run.playback is not None:
        return Player(runtime, run.playback.readings.get(member.id, ()), restarted=restarted)
    emulate = run.devices == "emulated"
    devices = equip(runtime, site, node, emulate=emulate, shares_clock=run.shares_clock) if node else {}
    match member.role:
        case "anchor":
            receiver = next(iter(devices.values()), None)
            return Anchor(runtime, receiver, _surveyor(runtime, site) if site.surveys() else None)
        case "assistant":
            return Assistant(runtime, devices["carrier"])
        case "radar":
            return _radar(runtime, site, devices["radar"])
        case "tag":
            return _tag(runtime, run, devices, restarted)
        case "robot":
            return _robot(runtime, run, devices, restarted)
        case "scheduler":
            return _scheduler(runtime, run, restarted)
        case "estimator":
            prepare_filter(site.tracking.filter, own_models := site.tracking.own_models())
            peers = [node.id for node in site.estimator if node.id != member.id]
            max_from_inlet = site.inlet.max_targets if site.inlet else 0
            return Estimator(
                runtime,
                partial(_tracker, run),
                nodes_m=site.receivers_m(),
                range_offsets_m=site.range_offsets_m(),
                peers=peers,
                deadline_s=deadline_s(site),
                radar_target=site.radar_target(),
                kinds=models_with(own_models).keys(),
                max_external=len(run.playback.heights_m) if run.playback else max_from_inlet,
                # A live fix must be fresh. A played log can wait.
                max_backlog=math.inf if run.playback else LIVE_BACKLOG,
                has_store=site.store is not None,
                new_people_tracker=partial(_people_tracker, run) if site.follows_people() else None,
            )
        case "store":
            return build_store(runtime, run)
        case "inlet":
            return build_inlet(runtime, site, credential)
        case "recorder" if run.recording:
            return Recorder(runtime, run.recording, _header(run), site.recorder.max_mb * 2**20)
        case "gateway":
            return build_gateway(runtime, site, run.scenery(), credential, run.target_heights_m())
        case "world":
            return build_world(runtime, site, run.seed, simulates_devices=run.devices == "simulated")
    raise ValueError(f"there is no role {member.role!r}")


def _runtime(run: Run, member: Member, broker: Broker, credential: Credential | None) -> Runtime:
    emulation = run.site.emulation
    # Site time is the scheduler's clock. The world shares it, so that truth and fixes can be compared.
    is_reference = member.role == "scheduler" or (member.role == "world" and run.shares_clock)
    is_reference |= run.playback is not None  # a log's rows are on one clock already
    clock = run.clock()
    if run.has_world() and run.shares_clock and not is_reference:
        draws = random.Random(f"{run.seed}/clock/{member.id}")
        clock.offset_s = draws.uniform(-1, 1) * emulation.clock_offset_s
        clock.drift = draws.uniform(-1, 1) * emulation.clock_drift_ppm * 1e-6
    # A run is scored from its recording, which must show what the nodes did and not what the recorder missed.
    loss = 0.0 if member.role == "recorder" else emulation.loss
    impairment = Impairment(loss, emulation.delay_s, emulation.jitter_s, run.seed)
    bus = make_bus(broker, run.site.site.name, member.id, impairment, credential)
    return Runtime(bus, clock, is_reference=is_reference)


def _tag(runtime: Runtime, run: Run, devices: Mapping[Job, Any], restarted: bool) -> Tag:
    tag = next(tag for tag in run.site.tag if tag.id == runtime.node)
    start = tag.start
    is_real = tag.device and run.devices == "real"
    if not is_real:
        start = tag.route[0] if run.shares_clock and run.site.shares_the_worlds_frame() else None
    # By a restart it has left its start.
    start_m = (start[0], start[1]) if start and not restarted else None
    carrier, motion, ranger = devices.get("carrier"), devices.get("motion"), devices.get("ranger")
    # The emulated world puts each tag back at its start, whatever the store remembers.
    asks_store = run.site.store is not None and bool(is_real or start_m is None)
    return Tag(runtime, carrier, motion, start_m, ranger, tag.ranging_period_s, asks_store=asks_store)


def _robot(runtime: Runtime, run: Run, devices: Mapping[Job, Any], restarted: bool) -> Robot:
    """After a restart it knows neither its place nor how far it had got, so it waits for an order."""
    site = run.site
    stop_mark = run.state_folder and run.state_folder / "stopped"
    restarted |= stop_mark is not None and stop_mark.exists()
    own = next(robot for robot in site.robot if robot.id == runtime.node)
    start = Start(own.start[0], own.start[1]) if own.start and not restarted else None
    waypoints_m = [complex(*point_m) for point_m in own.waypoints if not restarted]
    return Robot(
        runtime,
        devices["carrier"],
        devices["base"],
        Mission(own.pilot, start, waypoints_m, site.limits(own), stop_mark),
        anchors_m={node.id: (*node.position_m[:2], node.position_m[2] - own.height_m) for node in site.anchor},
        wave=Wave.of(site.site.wave_speed_mps, site.site.carrier_hz),
        deadline_s=deadline_s(site),
        has_store=site.store is not None,
    )


def _surveyor(runtime: Runtime, site: Site) -> Actor:
    from dopplernet.nodes.surveyor import AnchorSurveyor  # it needs scipy, which other anchors can do without

    heights_m = {node.id: node.position_m[2] for node in site.anchor}
    return AnchorSurveyor(
        runtime, heights_m, site.target_heights_m(), site.references(), has_store=site.store is not None
    )


def _radar(runtime: Runtime, site: Site, sensor: SpeedSensor) -> Radar:
    own = next(node for node in site.radar if node.id == runtime.node)

    def is_near(fix: Fix) -> bool:
        margin_m = 3 * fix.sigma_m + FOLLOWING_S * math.hypot(fix.vx_mps, fix.vy_mps)
        return math.dist(own.position[:2], (fix.x_m, fix.y_m)) < own.range_m + margin_m

    target = site.radar_target() or ""
    period_s = site.schedule.radar_period_s
    return Radar(runtime, sensor, target, period_s, len(site.radar), is_near, lists_speeds=site.follows_people())


def _scheduler(runtime: Runtime, run: Run, restarted: bool) -> Scheduler:
    site = run.site
    schedule = site.schedule
    anchors = [node for node in site.anchor if jobs_of(node)]
    coverage = Coverage(
        {node.id: node.position_m for node in anchors},
        {node.id for node in anchors if "iq" in jobs_of(node)},
        {node.id: node.position_m[:2] for node in site.assistant},
        schedule.reach_m or site.emulation.radio_range_m,
        schedule.receivers,
    )
    licences = {node.id: Licence(1.0, node.power_dbm, duty_of(site, node)) for node in site.assistant}
    licences |= {node.id: Licence(node.weight, node.power_dbm, duty_of(site, node)) for node in site.mobiles()}
    wall_clock = None if site.store else wall_clock_of(runtime, run)
    return Scheduler(
        runtime,
        Planner(make_policy(schedule.policy), coverage, licences, schedule.window_s, run.seed, site.site.carrier_hz),
        timing=Timing(schedule.window_s, schedule.guard_s, deadline_s(site)),
        carrier_hz=site.site.carrier_hz,
        anchors=[node.id for node in anchors],
        assistants=[node.id for node in site.assistant],
        restarted=restarted,
        inherits_time=not run.shares_clock,
        dates=DateKeeper(runtime, wall_clock) if wall_clock else None,
    )


def _tracker(run: Run, nodes_m: Mapping[str, Sequence[float]]) -> Tracker:
    site = run.site
    tracker = Tracker(
        nodes_m,
        filter_name=site.tracking.chosen_filter(),
        carrier_hz=site.site.carrier_hz,
        wave_speed_mps=site.site.wave_speed_mps,
        height_m=site.inlet.height_m if site.inlet else 0.0,
        target_heights_m=run.target_heights_m(),
        dimensions=site.tracking.dimensions,
        models=site.tracking.own_models(),
    )
    for target, start in run.playback.starts if run.playback else ():
        tracker.place(target, start)
    return tracker


def _people_tracker(run: Run, names: Iterable[str]) -> PeopleTracker:
    """A played log may also have speeds from nodes that the site does not call radars."""
    site = run.site
    views = {radar.id: view_of(site, radar) for radar in site.radar}
    nodes_m = {node: place_m for node, place_m in site.receivers_m().items() if node in views or run.playback}
    return PeopleTracker(nodes_m, height_m=site.people_height_m(), views=views, names=names)


def _header(run: Run) -> Header:
    about = run.site.site
    nodes_m = run.site.receivers_m()
    inlet = run.site.inlet
    heights_m = {node: z_m for node, (x_m, _, z_m) in nodes_m.items() if math.isnan(x_m)}
    return Header(
        about.name,
        about.carrier_hz,
        about.wave_speed_mps,
        nodes_m={node: place for node, place in nodes_m.items() if node not in heights_m},
        target_heights_m=dict(run.target_heights_m()),
        unsurveyed_heights_m=heights_m,
        scenery=run.scenery(),
        height_m=inlet.height_m if inlet else run.site.people_height_m() * run.site.follows_people(),
        dimensions=run.site.tracking.dimensions,
        range_offsets_m=run.site.range_offsets_m(),
    )
