"""`dopplernet track`."""

from __future__ import annotations

import gc
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dopplernet.cli import tables
from dopplernet.cli.output import check_output
from dopplernet.cli.readings import load_readings
from dopplernet.deploy.site_file import doubt_carrier
from dopplernet.deploy.text import InputError, suggest
from dopplernet.estimator.health import name_some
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
    gc.disable()  # it would go over the log's rows again and again, and they hold no cycles
    readings, header, starts, recorded_m = load_readings(path)
    carrier_hz, wave_speed_mps = (
        settings.carrier_hz or header.carrier_hz,
        settings.wave_speed_mps or header.wave_speed_mps,
    )
    if any(reading.kind == "beat_hz" for reading in readings):
        if complaint := doubt_carrier(carrier_hz, wave_speed_mps):
            raise InputError(f"--carrier: {complaint}, or give --wave-speed")
        if header.site and not math.isclose(carrier_hz, header.carrier_hz, rel_tol=0.01):
            log.warning("%s was recorded at %g Hz, and --carrier is %g", path, header.carrier_hz, carrier_hz)
    if nodes is None and not recorded_m:
        raise InputError(f"{path}: it does not say where its nodes are; add --nodes FILE")
    listed_m = recorded_m if nodes is None else tables.read_nodes(nodes)
    nodes_m = _placed_nodes(readings, listed_m, nodes or path)
    if start is not None:
        starts = list(tables.read_starts(start).items())
        if strangers := dict(starts).keys() - {reading.target for reading in readings}:
            log.warning("%s: no readings of %s in %s", start, name_some(strangers), path)

    tracker = Tracker(
        nodes_m,
        filter_name=filter_name,
        carrier_hz=carrier_hz,
        wave_speed_mps=wave_speed_mps,
        height_m=settings.height_m or 0.0,
        target_heights_m=header.target_heights_m if settings.height_m is None else None,
    )
    for target, place in starts:
        tracker.place(target, place)
    fixes = tracker.track(readings)
    tables.write_fixes(output, fixes)
    for words in tracker.warnings():
        log.warning("%s", words)
    if filter_name != DEFAULT_FILTER and (unplaced := {fix.target for fix in fixes} - dict(starts).keys()):
        log.warning("%s needs a start, and has none for %s; add --start, or use auto", filter_name, name_some(unplaced))
    if (lost := sum(fix.status == "searching" for fix in fixes)) > len(fixes) / 5:
        causes = "too few readings, long gaps, a target that never moves, or a wrong carrier or node position"
        log.warning("%d of %d fixes are 'searching' and cannot be trusted; look for %s", lost, len(fixes), causes)


def _placed_nodes(
    readings: Sequence[Reading], listed_m: Mapping[str, tables.Point], source: Path
) -> dict[str, tables.Point]:
    nodes_m = {node: place for node, place in sorted(listed_m.items()) if not math.isnan(place[0])}
    strays = Counter(reading.node for reading in readings if reading.node not in nodes_m)
    if strays.total() == len(readings):
        raise InputError(f"{source}: none of the log's nodes ({name_some(strays)}) has a position; add them")
    if strays:
        log.warning("skipped %d readings: %s gives no position for %s", strays.total(), source, name_some(strays))
    if silent := nodes_m.keys() - {reading.node for reading in readings}:
        log.warning("%s in %s hears nothing in the whole log; check the ids", name_some(silent), source)
    return nodes_m
