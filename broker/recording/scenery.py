"""What stands still in a site: all that it takes to draw it, live or from a recording."""

from __future__ import annotations

from msgspec import Struct

Corner = tuple[float, float]


class Fixture(Struct, frozen=True, omit_defaults=True):
    id: str
    role: str
    position_m: tuple[float, float, float] | None = None
    beam: tuple[float, float, float] | None = None  # heading and width in radians, and range in metres


class Scenery(Struct, frozen=True):
    name: str = "site"
    devices: str = ""
    nodes: tuple[Fixture, ...] = ()
    targets: tuple[str, ...] = ()
    zones: dict[str, tuple[Corner, ...]] = {}
    area_m: tuple[Corner, Corner] | None = None
    floor_plan_m: tuple[Corner, Corner] | None = None
    origin_deg: tuple[float, float] | None = None  # latitude, longitude
    x_bearing_deg: float = 90.0
    shows_truth: bool = False  # only if there is one, in the fixes' frame
    max_unlisted: int = 0  # how many more targets there may be, which an inlet brings
    speed: float = 1.0  # of site time, where a log is played
