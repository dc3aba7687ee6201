"""A log of readings, from a table or from a run's recording."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.recording.files import Header, RecordingError, is_recording, read_header
from dopplernet.deploy.site.loading import doubt_carrier
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, Reading, Start
from dopplernet.estimator.tracking.node_checks import name_some
from dopplernet.formats.tables import Point, read_log
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)


class Log(NamedTuple):
    readings: list[Reading]
    header: Header
    starts: list[tuple[str, Start]]
    nodes_m: dict[str, tuple[float, float, float]]  # with those that the run surveyed


def load_header(path: Path) -> Header:
    try:
        return read_header(path)
    except RecordingError as error:
        raise InputError(str(error)) from error


def load_readings(path: Path) -> Log:
    if not is_recording(path) and path.suffix != ".mcap":
        return Log(read_log(path), Header("", DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, {}, {}), [], {})
    header = load_header(path)
    outcome = Outcome.of_recording(path)
    if not outcome.readings:
        raise InputError(f"{path}: there are no readings in it; see the warnings in that run's summary")
    starts = [(tag, start) for (tag, _), start in outcome.starts.items()]
    return Log(outcome.readings, header, starts, outcome.atlas(header.all_nodes_m()).nodes_m())


def wave_of(
    path: Path, readings: Sequence[Reading], header: Header, carrier_hz: float | None, wave_speed_mps: float | None
) -> tuple[float, float]:
    """The carrier and the wave speed: as given, or else the header's."""
    carrier_hz, wave_speed_mps = carrier_hz or header.carrier_hz, wave_speed_mps or header.wave_speed_mps
    if any(reading.kind == "beat_hz" for reading in readings):
        if complaint := doubt_carrier(carrier_hz, wave_speed_mps):
            raise InputError(f"--carrier: {complaint}, or give --wave-speed")
        if header.site and not math.isclose(carrier_hz, header.carrier_hz, rel_tol=0.01):
            log.warning("%s was recorded at %g Hz, and --carrier is %g", path, header.carrier_hz, carrier_hz)
    return carrier_hz, wave_speed_mps


def placed_nodes(readings: Sequence[Reading], listed_m: Mapping[str, Point], source: Path | str) -> dict[str, Point]:
    nodes_m = {node: place for node, place in sorted(listed_m.items()) if not math.isnan(place[0])}
    strays = Counter(reading.node for reading in readings if reading.node not in nodes_m)
    if strays.total() == len(readings):
        raise InputError(f"{source}: none of the log's nodes ({name_some(strays)}) has a position; add them")
    if strays:
        log.warning("skipped %d readings: %s gives no position for %s", strays.total(), source, name_some(strays))
    if silent := nodes_m.keys() - {reading.node for reading in readings}:
        log.warning("%s in %s hears nothing in the whole log; check the ids", name_some(silent), source)
    return nodes_m
