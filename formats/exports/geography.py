"""Converts the site's frame to WGS 84, using the plane that touches the ellipsoid at the site's origin."""

from __future__ import annotations

import cmath
import functools
import math

from pymap3d import rcurve

from dopplernet.broker.recording.scenery import Scenery


def east_north(x: float, y: float, x_bearing_deg: float) -> complex:
    """Rotate a vector of the site's frame into east + 1j * north, given the compass bearing of the x axis."""
    return complex(x, y) * cmath.rect(1, math.radians(90 - x_bearing_deg))


@functools.cache
def _radii_m(latitude_deg: float) -> tuple[float, float]:
    return float(rcurve.parallel(latitude_deg)), float(rcurve.meridian(latitude_deg))


def longitude_latitude(
    x_m: float, y_m: float, origin_deg: tuple[float, float], x_bearing_deg: float
) -> tuple[float, float]:
    """Return (longitude, latitude), which is GeoJSON's order. The origin is given as (latitude, longitude)."""
    offset_m = east_north(x_m, y_m, x_bearing_deg)
    (parallel_m, meridian_m) = _radii_m(origin_deg[0])
    longitude_deg = math.remainder(origin_deg[1] + math.degrees(offset_m.real / parallel_m), 360)
    return round(longitude_deg, 9), round(origin_deg[0] + math.degrees(offset_m.imag / meridian_m), 9)


def on_earth(scenery: Scenery, x_m: float, y_m: float) -> tuple[float, float] | None:
    """Return a position's longitude and latitude, or None if the site has no origin on Earth."""
    return scenery.origin_deg and longitude_latitude(x_m, y_m, scenery.origin_deg, scenery.x_bearing_deg)
