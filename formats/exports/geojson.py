"""Converts a site and its tracks to GeoJSON."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.formats.exports.geography import on_earth
from dopplernet.formats.times import iso_utc


def features(scenery: Scenery, fixes: Iterable[tuple[Fix, float | None]]) -> Iterator[dict[str, Any]]:
    """Yield a feature for each node, zone and track. `fixes` pairs each fix with its Unix time, or with None."""

    def feature(kind: str, coordinates: object, properties: dict[str, object]) -> dict[str, Any]:
        return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": properties}

    for node in scenery.nodes:
        if node.position_m is not None:
            yield feature("Point", on_earth(scenery, *node.position_m[:2]), {"id": node.id, "role": node.role})
    for name, corners_m in scenery.zones.items():
        ring_m = [*corners_m, corners_m[0]]
        is_anticlockwise = sum(x0 * y1 - x1 * y0 for (x0, y0), (x1, y1) in itertools.pairwise(ring_m)) > 0
        ring = [on_earth(scenery, *corner_m) for corner_m in ring_m[:: 1 if is_anticlockwise else -1]]
        yield feature("Polygon", [ring], {"id": name, "role": "zone"})
    tracks = defaultdict(list)
    dates = defaultdict[str, list[str]](list)
    for fix, utc_s in fixes:
        if fix.status == "searching":
            continue
        tracks[fix.target].append(fix)
        if utc_s is not None:
            dates[fix.target].append(iso_utc(utc_s))
    for target, track in sorted(tracks.items()):
        places = [on_earth(scenery, fix.x_m, fix.y_m) for fix in track]
        series: dict[str, object] = {
            "times_s": [round(fix.time_s, 3) for fix in track],
            "sigmas_m": [round(fix.sigma_m, 3) for fix in track],
        }
        if dates[target]:
            series["utc"] = dates[target]
        if track[0].z_m is not None:  # a third coordinate would be a height above the ellipsoid, which is not known
            series["heights_m"] = [round(fix.z_m or 0.0, 3) for fix in track]
        kind, coordinates = ("LineString", places) if len(places) > 1 else ("Point", places[0])
        yield feature(kind, coordinates, {"id": target, "role": "target", **series})
