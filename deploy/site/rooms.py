"""Builds and checks the emulated room that a site file describes or names."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping

from dopplernet.deploy.site.schema import MAX_CLUTTER, RoomConfig, Site
from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS
from dopplernet.formats.text import InputError
from dopplernet.hardware.emulated.barriers import Barrier
from dopplernet.hardware.emulated.materials import MATERIALS
from dopplernet.hardware.emulated.room import Room
from dopplernet.hardware.emulated.route import Point

NAMED: Mapping[str, RoomConfig | None] = {
    "field": None,
    "light": RoomConfig(walls="plasterboard", roof="plasterboard"),
    "concrete": RoomConfig(),
    "steel": RoomConfig(walls="steel", roof="steel"),
}
WALL_MARGIN_M = 2.0
ROOF_M = 8.0
HEADROOM_M = 1.0
# The floor is put at least this far below every antenna, because a height of 0 is a default and not a measurement. For
# an antenna on the floor, the floor's echo would cancel the direct path.
LOWEST_ANTENNA_M = 0.3
# We assume one pillar, machine or fitting in each bay of 5 x 5 m.
FLOOR_FOR_EACH_PIECE_M2 = 25.0
MIN_SIZE_M = 1.0


def room_config(site: Site) -> RoomConfig | None:
    """Return the settings of the site's room, or None for an open field."""
    room = site.emulation.room
    return NAMED[room] if isinstance(room, str) else room


def room_of(site: Site, seed: int = 0) -> Room | None:
    """Build the site's room, or return None for an open field. `seed` determines where the clutter is."""
    if (config := room_config(site)) is None:
        return None
    low_m, high_m = _bounds_m(site, config)
    clutter = config.clutter
    if clutter is None:
        floor_m2 = (high_m[0] - low_m[0]) * (high_m[1] - low_m[1])
        clutter = min(round(floor_m2 / FLOOR_FOR_EACH_PIECE_M2), MAX_CLUTTER)
    if isinstance(clutter, int):
        draws = random.Random(f"{seed}/clutter")
        clutter = [[draws.uniform(*span_m) for span_m in zip(low_m, high_m, strict=True)] for _ in range(clutter)]
    barriers = tuple(
        Barrier(one.ends, one.width_m, one.height_m or high_m[2], MATERIALS[one.material], one.loss_db)
        for one in (*config.racks, *config.inner_walls)
    )
    floor, walls, roof = (MATERIALS[name] for name in (config.floor, config.walls, config.roof))
    clutter_m = tuple((x_m, y_m, z_m) for x_m, y_m, z_m in clutter)
    return Room(low_m, high_m, floor, walls, roof, clutter_m, config.clutter_m2, barriers)


def check_room(site: Site) -> None:
    if (config := room_config(site)) is None:
        return
    if site.site.wave_speed_mps < SPEED_OF_LIGHT_MPS / 2:
        raise InputError('emulation.room: its materials are for radio, and site.wave_speed_mps is not; use "field"')
    for key, barriers in (("racks", config.racks), ("inner_walls", config.inner_walls)):
        for number, barrier in enumerate(barriers, 1):
            if math.dist(*barrier.ends) < 0.01:
                raise InputError(f"emulation.room.{key} number {number}: its ends are at one place; move one")
    if config.corners and min(abs(one - other) for one, other in zip(*config.corners, strict=True)) < MIN_SIZE_M:
        raise InputError(f"emulation.room.corners are under {MIN_SIZE_M:g} m apart in x or y; give two opposite ones")
    low_m, high_m = _bounds_m(site, config)
    for what, (x_m, y_m, z_m) in _places_m(site, config):
        if not (low_m[0] <= x_m <= high_m[0] and low_m[1] <= y_m <= high_m[1]):
            raise InputError(
                f"emulation.room.corners: {what} is outside them, at [{x_m:g}, {y_m:g}]; move it or widen the room"
            )
        if z_m > high_m[2]:
            raise InputError(f"emulation.room.height_m: {what} is above it, at {z_m:g} m; lower it or raise the roof")


def _bounds_m(site: Site, config: RoomConfig) -> tuple[Point, Point]:
    xs_m, ys_m, zs_m = zip(*[place_m for _, place_m in _places_m(site, config)] or [(0.0, 0.0, 0.0)], strict=True)
    margin_m = WALL_MARGIN_M
    if config.corners:
        (xs_m, ys_m) = zip(*config.corners, strict=True)
        margin_m = 0.0
    floor_m = min(0.0, min(zs_m) - LOWEST_ANTENNA_M)
    roof_m = config.height_m or max(ROOF_M, max(zs_m) + HEADROOM_M)
    return (min(xs_m) - margin_m, min(ys_m) - margin_m, floor_m), (max(xs_m) + margin_m, max(ys_m) + margin_m, roof_m)


def _places_m(site: Site, config: RoomConfig) -> Iterator[tuple[str, Point]]:
    """Yield a description and a position for everything that must fit inside the room."""
    fixed_m = site.true_receivers_m() | {node.id: node.position_m for node in site.assistant}
    yield from ((repr(node), place_m) for node, place_m in fixed_m.items() if not math.isnan(place_m[0]))
    ways = [(mover.id, mover.route, mover.height_m) for mover in site.movers()]
    ways += [(robot.id, [robot.start or [], *robot.waypoints], robot.height_m) for robot in site.robot]
    for node, points_m, height_m in ways:
        for x_m, y_m, z_m, *_ in ([*point_m, height_m] for point_m in points_m if point_m):
            yield f"the route of {node!r}", (x_m, y_m, z_m)
    if isinstance(config.clutter, list):
        yield from (("a piece of clutter", (x_m, y_m, z_m)) for x_m, y_m, z_m in config.clutter)
