"""`dopplernet export`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.files import parts_of, read_messages
from dopplernet.cli.support.arguments import Output, Recording
from dopplernet.formats import tables
from dopplernet.formats.exports import fix_json
from dopplernet.formats.exports.foxglove import write_foxglove
from dopplernet.formats.exports.geojson import features
from dopplernet.formats.logs import load_header
from dopplernet.formats.output import check_output, whole_file, write_json
from dopplernet.formats.text import InputError

SUFFIXES = (".csv", ".geojson", ".mcap", ".jsonl")


def export(path: Recording, output: Output = None) -> None:
    """Example: dopplernet export runs/first/recording.mcap -o tracks.geojson"""
    header = load_header(path)
    scenery, suffix = header.scenery, output.suffix.lower() if output else ".csv"
    check_output(output, parts_of(path))
    if suffix not in SUFFIXES:
        raise InputError(f"{output}: its name chooses the format, and must end in one of {', '.join(SUFFIXES)}")
    if output is None or suffix == ".csv":
        tables.write_fixes(output, _fixes(path), dimensions=header.dimensions)
    elif suffix == ".geojson":
        if scenery.origin_deg is None:
            raise InputError(
                f"{path}: its site has no place on Earth; set site.origin = [latitude, longitude] for the run"
            )
        write_json(output, {"type": "FeatureCollection", "features": list(features(scenery, _fixes(path)))})
    else:
        with whole_file(output) as partial, partial.open("wb") as file:
            if suffix == ".mcap":
                write_foxglove(file, scenery, header.dimensions, read_messages(path))
            else:
                file.writelines(json.dumps(fix_json.omlox(fix, scenery)).encode() + b"\n" for fix in _fixes(path))


def _fixes(path: Path) -> Iterator[Fix]:
    return (envelope.body for _, envelope in read_messages(path) if isinstance(envelope.body, Fix))
