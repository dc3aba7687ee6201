"""Builds the emulated world that a site file describes."""

from __future__ import annotations

import cmath
import math
import random
import statistics

from dopplernet.deploy.site.rooms import room_of
from dopplernet.deploy.site.schema import Mover, RadarConfig, RobotConfig, Site
from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS
from dopplernet.estimator.tracking.people.radars import View
from dopplernet.hardware.emulated.air import Air, Radio
from dopplernet.hardware.emulated.barriers import Barriers
from dopplernet.hardware.emulated.interferers import Interferer
from dopplernet.hardware.emulated.radar import Beam, RadarPhysics
from dopplernet.hardware.emulated.radio_samples import Wall
from dopplernet.hardware.emulated.ranging import PULSE_HZ, Ranging
from dopplernet.hardware.emulated.room import Room, Tracer
from dopplernet.hardware.emulated.route import Body, Route, standing_at
from dopplernet.hardware.emulated.rover import Rover
from dopplernet.hardware.emulated.scene import Scene

WALL_BEHIND_M = 5.0


def build_scene(site: Site, seed: int) -> Scene:
    emulation = site.emulation
    room = room_of(site, seed)
    ppm = emulation.crystal_ppm
    radio = Radio(
        wave_speed_mps=site.site.wave_speed_mps,
        noise_hz=emulation.noise_hz,
        crystal_error_hz=emulation.crystal_error_hz if ppm is None else ppm * 1e-6 * site.site.carrier_hz,
        crystal_walk_hz=emulation.crystal_walk_hz,
        range_m=emulation.radio_range_m,
        tracer=Tracer(room, site.site.carrier_hz) if room else None,
        receiver_ppm=ppm,
        timing_error_s=emulation.timing_error_s,
        hum_dbc=emulation.hum_dbc,
    )
    radars = {
        radar.id: RadarPhysics(
            beam_of(site, radar, room),
            radar.min_speed_mps,
            radar.max_speed_mps,
            emulation.radar_noise_mps,
            emulation.radar_false_alarms,
            SPEED_OF_LIGHT_MPS / radar.carrier_hz,
        )
        for radar in site.radar
    }
    ranging = Ranging(
        anchors_m={node.id: node.true_position_m for node in site.anchor},
        reach_m=emulation.range_reach_m,
        noise_m=emulation.range_noise_m,
        scale=emulation.range_scale,
        offset_m=emulation.range_offset_m,
        echo_fraction=emulation.range_echoes,
        tracer=Tracer(room, PULSE_HZ) if room else None,
        own_offsets_m={one.id: one.true_range_offset_m for one in site.anchor if one.true_range_offset_m is not None},
    )
    fixed_m = site.true_receivers_m() | {node.id: node.position_m for node in site.assistant}
    routes: dict[str, Body] = {
        mover.id: Route(mover.route, *paces(mover), mover.height_m) for mover in site.movers() if mover.route
    }
    routes |= {robot.id: _rover(site, robot, robot.start, seed) for robot in site.robot if robot.start}
    bodies = {node: standing_at(position_m) for node, position_m in fixed_m.items()} | routes
    wall = Wall(min(y_m for _, y_m, _ in fixed_m.values()) - WALL_BEHIND_M, emulation.reflection)
    interferers = []
    for number, one in enumerate(emulation.interferers):
        name = f"interferer {number}"  # no node's id has a space
        bodies[name] = Route([one.position])
        interferers.append(Interferer(name, one.kind, one.frequency_hz, one.power_dbm, one.period_s, seed))
    air = Air(radio, bodies, {node.id for node in site.assistant}, seed, interferers)
    return Scene(routes, air, radars, ranging, wall, seed)


def _rover(site: Site, robot: RobotConfig, start_m: list[float], seed: int) -> Rover:
    """Create an emulated robot. With a paper's pilot it faces its first waypoint, and with `auto` a random way."""
    draws = random.Random(f"{seed}/rover/{robot.id}")
    heading_rad = draws.uniform(-math.pi, math.pi)
    if robot.heading_deg is not None:
        heading_rad = math.radians(robot.heading_deg)
    elif robot.pilot != "auto":
        heading_rad = cmath.phase(complex(*next(iter(robot.waypoints), start_m)) - complex(*start_m))
    return Rover((start_m[0], start_m[1], robot.height_m), heading_rad, site.emulation.obstacles, draws)


def paces(mover: Mover) -> tuple[list[float], list[float]]:
    """Return the speed of each leg of a route, and the pause after each leg."""
    speeds_mps, pauses_s = (one if isinstance(one, list) else [one] for one in (mover.speed_mps, mover.pause_s))
    return speeds_mps, pauses_s


def view_of(site: Site, radar: RadarConfig) -> View:
    """Return what a tracker knows of a radar's beam: its heading, width and range."""
    beam = beam_of(site, radar)
    return View(beam.heading_rad, beam.width_rad, beam.range_m)


def beam_of(site: Site, radar: RadarConfig, room: Room | None = None) -> Beam:
    if radar.heading_deg is None:
        dx_m, dy_m = (statistics.fmean(o.position[axis] for o in site.radar) - radar.position[axis] for axis in (0, 1))
        heading_rad = math.atan2(dy_m, dx_m)
    else:
        heading_rad = math.radians(radar.heading_deg)
    barriers = Barriers(room.barriers, radar.carrier_hz) if room else None
    return Beam(radar.position_m, heading_rad, math.radians(radar.beam_deg), radar.range_m, barriers)
