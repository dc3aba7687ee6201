"""From the site's frame to WGS 84, on the plane that touches the ellipsoid at the site's origin."""

from __future__ import annotations

import cmath
import math

EQUATOR_RADIUS_M, ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3


def east_north(x: float, y: float, x_bearing_deg: float) -> complex:
    """`x_bearing_deg` is the compass bearing of the site's x axis."""
    return complex(x, y) * cmath.rect(1, math.radians(90 - x_bearing_deg))


def longitude_latitude(
    x_m: float, y_m: float, origin_deg: tuple[float, float], x_bearing_deg: float
) -> tuple[float, float]:
    """In GeoJSON's order. The origin is (latitude, longitude), as people write it."""
    latitude_rad, offset_m = math.radians(origin_deg[0]), east_north(x_m, y_m, x_bearing_deg)
    squash = 1 - ECCENTRICITY_SQUARED * math.sin(latitude_rad) ** 2
    parallel_m = EQUATOR_RADIUS_M / math.sqrt(squash) * math.cos(latitude_rad)
    meridian_m = EQUATOR_RADIUS_M * (1 - ECCENTRICITY_SQUARED) / squash**1.5
    longitude_deg = math.remainder(origin_deg[1] + math.degrees(offset_m.real / parallel_m), 360)
    return round(longitude_deg, 9), round(origin_deg[0] + math.degrees(offset_m.imag / meridian_m), 9)
