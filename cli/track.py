"""`dopplernet track`."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dopplernet.cli import tables
from dopplernet.cli.output import check_output
from dopplernet.cli.readings import load_readings
from dopplernet.deploy.text import InputError, suggest
from dopplernet.estimator.records import Reading
from dopplernet.estimator.tracker import DEFAULT_FILTER, FILTERS, Tracker

log = logging.getLogger(__name__)


class Settings(NamedTuple):
    """None leaves it to the recording, or to the default."""

    filter_name: str | None
    carrier_hz: float | None
    wave_speed_mps: float | None
    height_m: float | None


def track_log(path: Path, nodes: Path | None, start: Path | None, settings: Settings, output: Path | None) -> None:
    check_output(output, [path, nodes, start])
    filter_name = settings.filter_name or DEFAULT_FILTER
    if filter_name not in FILTERS:
        raise InputError(f"--filter: there is no {filter_name!r}; {suggest(filter_name, FILTERS)}")
    readings, header, starts = load_readings(path)
    if nodes is None and not header.nodes_m:
        raise InputError(f"{path}: a table does not say where its nodes are; add --nodes FILE")
    listed_m = header.nodes_m if nodes is None else tables.read_nodes(nodes)
    nodes_m = _placed_nodes(readings, listed_m, nodes or path)
    if start is not None:
        starts = list(tables.read_starts(start).items())
        if strangers := dict(starts).keys() - {reading.target for reading in readings}:
            log.warning("%s: no readings of %s in %s", start, _some(strangers), path)

    tracker = Tracker(
        nodes_m,
        filter_name=filter_name,
        carrier_hz=settings.carrier_hz or header.carrier_hz,
        wave_speed_mps=settings.wave_speed_mps or header.wave_speed_mps,
        height_m=settings.height_m or 0.0,
        target_heights_m=header.target_heights_m if settings.height_m is None else None,
    )
    for target, place in starts:
        tracker.place(target, place)
    fixes = tracker.track(readings)
    tables.write_fixes(output, fixes)
    if (lost := sum(fix.status == "searching" for fix in fixes)) > len(fixes) / 10:
        advice = "check --carrier and the nodes' positions"
        log.warning("%d of %d fixes are 'searching' and cannot be trusted; %s", lost, len(fixes), advice)


def _placed_nodes(
    readings: Sequence[Reading], listed_m: Mapping[str, tables.Point], source: Path
) -> dict[str, tables.Point]:
    nodes_m = {node: place for node, place in sorted(listed_m.items()) if not math.isnan(place[0])}
    strays = Counter(reading.node for reading in readings if reading.node not in nodes_m)
    if strays.total() == len(readings):
        raise InputError(f"{source}: none of the log's nodes ({_some(strays)}) has a position; add them")
    if strays:
        log.warning("skipped %d readings: %s gives no position for %s", strays.total(), source, _some(strays))
    return nodes_m


def _some(names: Iterable[str], most: int = 8) -> str:
    ordered = sorted(names)
    return ", ".join(map(repr, ordered[:most])) + (f" and {len(ordered) - most} more" * (len(ordered) > most))
