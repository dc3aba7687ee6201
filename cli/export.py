"""`dopplernet export`."""

from __future__ import annotations

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dopplernet.analysis.logs import load_header
from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.files import parts_of, read_messages
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.formats import fix_json, tables
from dopplernet.formats.foxglove import write_foxglove
from dopplernet.formats.output import check_output, whole_file, write_json
from dopplernet.formats.text import InputError

SUFFIXES = (".csv", ".geojson", ".mcap", ".jsonl")


def export_recording(path: Path, output: Path | None) -> None:
    """The output's suffix chooses the format."""
    scenery, suffix = load_header(path).scenery, output.suffix.lower() if output else ".csv"
    check_output(output, parts_of(path))
    if suffix not in SUFFIXES:
        raise InputError(f"{output}: its name chooses the format, and must end in one of {', '.join(SUFFIXES)}")
    if output is None or suffix == ".csv":
        tables.write_fixes(output, _fixes(path))
    elif suffix == ".geojson":
        if scenery.origin_deg is None:
            raise InputError(
                f"{path}: its site has no place on Earth; set site.origin = [latitude, longitude] for the run"
            )
        write_json(output, {"type": "FeatureCollection", "features": list(_features(path, scenery))})
    else:
        with whole_file(output) as partial, partial.open("wb") as file:
            if suffix == ".mcap":
                write_foxglove(file, scenery, read_messages(path))
            else:
                file.writelines(json.dumps(fix_json.omlox(fix, scenery)).encode() + b"\n" for fix in _fixes(path))


def _fixes(path: Path) -> Iterator[Fix]:
    return (envelope.body for _, envelope in read_messages(path) if isinstance(envelope.body, Fix))


def _features(path: Path, scenery: Scenery) -> Iterator[dict[str, Any]]:
    def feature(kind: str, coordinates: object, **properties: object) -> dict[str, Any]:
        return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": properties}

    for node in scenery.nodes:
        if node.position_m is not None:
            yield feature("Point", fix_json.on_earth(scenery, *node.position_m[:2]), id=node.id, role=node.role)
    for name, corners_m in scenery.zones.items():
        ring_m = [*corners_m, corners_m[0]]
        is_anticlockwise = sum(x0 * y1 - x1 * y0 for (x0, y0), (x1, y1) in itertools.pairwise(ring_m)) > 0
        ring = [fix_json.on_earth(scenery, *corner_m) for corner_m in ring_m[:: 1 if is_anticlockwise else -1]]
        yield feature("Polygon", [ring], id=name, role="zone")
    tracks = defaultdict(list)
    for fix in (fix for fix in _fixes(path) if fix.status != "searching"):
        tracks[fix.target].append(
            (fix_json.on_earth(scenery, fix.x_m, fix.y_m), round(fix.time_s, 3), round(fix.sigma_m, 3))
        )
    for target, points in sorted(tracks.items()):
        places, times_s, sigmas_m = zip(*points, strict=True)
        shape = ("LineString", places) if len(places) > 1 else ("Point", places[0])
        yield feature(*shape, id=target, role="target", times_s=times_s, sigmas_m=sigmas_m)
