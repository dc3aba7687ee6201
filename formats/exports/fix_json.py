"""Converts fixes and zone events to the JSON objects that other programs read."""

from __future__ import annotations

import cmath
import math
from typing import Any, Protocol

from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.estimator.records import AnyFix
from dopplernet.formats.exports.geography import east_north, on_earth
from dopplernet.formats.records import heights_of
from dopplernet.formats.times import iso_utc


class AnyEvent(Protocol):
    """A zone event, whether it came from the bus or from the store."""

    @property
    def time_s(self) -> float: ...
    @property
    def target(self) -> str: ...
    @property
    def zone(self) -> str: ...
    @property
    def event(self) -> str: ...


def _dated(utc_s: float | None) -> dict[str, str]:
    return {} if utc_s is None else {"utc": iso_utc(utc_s)}


def fix_row(fix: AnyFix, utc_s: float | None = None) -> dict[str, Any]:
    """Return the fix as a JSON object whose keys are the columns of the fixes table."""
    numbers = {"x": fix.x_m, "y": fix.y_m, "vx": fix.vx_mps, "vy": fix.vy_mps, "sigma": fix.sigma_m}
    heights = dict(zip(("z", "vz", "sigma_z"), heights_of(fix), strict=True))
    return {
        "time": round(fix.time_s, 6),
        "target": fix.target,
        **{key: round(n, 4) for key, n in numbers.items()},
        "status": fix.status,
        **{key: round(n, 4) for key, n in heights.items() if n is not None},
        **_dated(utc_s),
    }


def event_row(event: AnyEvent, utc_s: float | None = None) -> dict[str, Any]:
    row = {"time": round(event.time_s, 6), "target": event.target, "zone": event.zone, "event": event.event}
    return row | _dated(utc_s)


def plain(fix: Fix, scenery: Scenery, zones: list[str], utc_s: float | None = None) -> dict[str, Any]:
    """Return the fix with its zones and, if known, its place on Earth under the keys that Home Assistant reads."""
    row = fix_row(fix, utc_s) | {"zones": zones}
    if (place := on_earth(scenery, fix.x_m, fix.y_m)) is None:
        return row
    return row | {"longitude": place[0], "latitude": place[1], "gps_accuracy": row["sigma"]}


def omlox(fix: Fix, scenery: Scenery, epoch_s: float | None = None) -> dict[str, Any]:
    """Return the fix as an omlox 2.0 `Location`. `epoch_s` is the Unix time of the fix, if that is known."""
    place = on_earth(scenery, fix.x_m, fix.y_m)
    height_m = [] if fix.z_m is None else [round(fix.z_m, 4)]  # by default, omlox measures height from the floor
    location = {
        "position": {"type": "Point", "coordinates": [*(place or (round(fix.x_m, 4), round(fix.y_m, 4))), *height_m]},
        "source": scenery.name,
        "provider_type": "unknown",  # the standard has no type for Doppler or radar
        "provider_id": fix.target,
        "crs": "EPSG:4326" if place else "local",
        "accuracy": round(fix.sigma_m, 4),
        "speed": round(math.hypot(fix.vx_mps, fix.vy_mps), 4),
        "properties": {"status": fix.status, "site_time_s": round(fix.time_s, 6)},
    }
    if place and location["speed"]:
        location["course"] = (
            round(90 - math.degrees(cmath.phase(east_north(fix.vx_mps, fix.vy_mps, scenery.x_bearing_deg))), 1) % 360
        )
    if epoch_s is not None:
        location["timestamp_generated"] = iso_utc(epoch_s)
    return location
