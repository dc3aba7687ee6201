"""The command `export`, which converts a recording to CSV, GeoJSON, omlox or Foxglove's MCAP."""

from __future__ import annotations

import json
from collections.abc import Iterator

from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.dates import DatedRecording
from dopplernet.broker.recording.files import parts_of
from dopplernet.cli.support.arguments import Output, Recording
from dopplernet.formats.exports import fix_json, tables
from dopplernet.formats.exports.foxglove import write_foxglove
from dopplernet.formats.exports.geojson import features
from dopplernet.formats.logs.loading import load_header
from dopplernet.formats.output import check_output, whole_file, write_json
from dopplernet.formats.text import InputError

SUFFIXES = (".csv", ".geojson", ".mcap", ".jsonl")


def export(path: Recording, output: Output = None) -> None:
    """Example: dopplernet export runs/first/recording.mcap -o tracks.geojson"""
    header = load_header(path)
    scenery = header.scenery
    suffix = output.suffix.lower() if output else ".csv"
    check_output(output, parts_of(path))
    if suffix not in SUFFIXES:
        raise InputError(f"{output}: its name chooses the format, and must end in one of {', '.join(SUFFIXES)}")
    recording = DatedRecording(path)
    if output is None or suffix == ".csv":
        if recording.has_dates:
            tables.write_dated_fixes(output, _fixes(recording), is_spatial=header.dimensions == 3)
        else:
            tables.write_fixes(output, (fix for fix, _ in _fixes(recording)), dimensions=header.dimensions)
    elif suffix == ".geojson":
        if scenery.origin_deg is None:
            raise InputError(
                f"{path}: its site has no place on Earth; set site.origin = [latitude, longitude] for the run"
            )
        write_json(output, {"type": "FeatureCollection", "features": list(features(scenery, _fixes(recording)))})
    else:
        with whole_file(output) as partial, partial.open("wb") as file:
            if suffix == ".mcap":
                write_foxglove(file, scenery, header.dimensions, recording.messages())
            else:
                locations = (fix_json.omlox(fix, scenery, utc_s) for fix, utc_s in _fixes(recording))
                file.writelines(json.dumps(location).encode() + b"\n" for location in locations)


def _fixes(recording: DatedRecording) -> Iterator[tuple[Fix, float | None]]:
    """Yield each fix in the recording with its Unix time, or with None if that is unknown."""
    return ((fix, one.utc_s(fix.time_s)) for one in recording.messages() if isinstance(fix := one.message, Fix))
