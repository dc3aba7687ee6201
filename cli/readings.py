"""A log of readings, from a table or from a run's recording."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from dopplernet.broker.recording import Header, RecordingError, is_recording, read_header
from dopplernet.cli.tables import read_log
from dopplernet.deploy.outcome import Outcome
from dopplernet.deploy.text import InputError
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, Reading, Start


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
