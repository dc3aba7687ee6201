"""The fixed features of a site, which are all that is needed to draw it, live or from a recording."""

from __future__ import annotations

from msgspec import Struct

Corner = tuple[float, float]


class Fixture(Struct, frozen=True, omit_defaults=True):
    """A node as the map draws it."""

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
    shows_truth: bool = False  # true if there is ground truth, and it is in the same frame as the fixes
    max_unlisted: int = 0  # how many targets an inlet may add to those listed
    speed: float = 1.0  # how fast site time runs while a log is played
