"""Gives a site's position and orientation on the Earth."""

from __future__ import annotations

from dopplernet.deploy.site.schema import Site
from dopplernet.formats.places.earth import EarthFrame


def earth_frame(site: Site) -> EarthFrame | None:
    return EarthFrame(*site.site.origin, site.site.x_bearing_deg) if site.site.origin else None
