"""Loads a log of readings from a table or from a run's recording."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple, Self

from msgspec.structs import replace

from dopplernet.broker.messages import Message, Placed, ReadingMessage, Request
from dopplernet.broker.recording.files import Header, RecordingError, is_recording, read_header, read_messages
from dopplernet.estimator.radio.tuning import doubt_carrier
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, AnyReading, Difference, Start
from dopplernet.estimator.survey.distributed.survey_map import SurveyMap
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.logs.log_table import Check, read_log
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.logs.stretches import PAUSE_S, in_sequence
from dopplernet.formats.places.tables import Point
from dopplernet.formats.records import measured, start_at
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

TABLE_HEADER = Header("", DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, {}, {})


class Log(NamedTuple):
    """A loaded log: its readings, and what its recording knew of the site."""

    stretches: list[list[AnyReading]]  # there is only one, unless the log's clock restarts
    header: Header  # includes the range offsets that the run surveyed
    starts: list[tuple[str, Start]]
    nodes_m: dict[str, tuple[float, float, float]]  # includes the nodes that the run surveyed


class LogCollector:
    """Collects what a tracker needs from a run's messages: readings, start positions and surveyed nodes."""

    def __init__(self, messages: Iterable[Message] = ()) -> None:
        self.readings: list[AnyReading] = []
        self.starts: dict[tuple[str, float], Start] = {}  # by tag and the time at which it woke
        self._placings: dict[tuple[str, bool], Placed] = {}
        for message in messages:
            self.add(message)

    @classmethod
    def of_recording(cls, path: Path) -> Self:
        return cls(envelope.body for _, envelope in read_messages(path))

    def add(self, message: Message) -> None:
        match message:
            case ReadingMessage():
                self.readings += measured([message])
            case Request(last_known=place) if place is not None and place.time_s <= message.woke_s + 1e-3:
                self.starts.setdefault((message.tag, message.woke_s), start_at(place))
            case Placed():
                self._placings[message.node, message.place is None] = message

    def survey_map(self, nodes_m: Mapping[str, Sequence[float]]) -> SurveyMap:
        """Return a map of the given positions, plus those that the anchors had surveyed by the end of the run."""
        survey_map = SurveyMap(nodes_m)
        for placed in self._placings.values():
            survey_map.hear(placed)
        return survey_map


def load_header(path: Path) -> Header:
    try:
        return read_header(path)
    except RecordingError as error:
        raise InputError(str(error)) from error


def is_table(path: Path) -> bool:
    return not is_recording(path) and path.suffix != ".mcap"


def load_readings(path: Path, known: Known, check: Check) -> Log:
    """Load a table or a recording. For a table, `check` is called on each part as it is read."""
    if is_table(path):
        return Log(read_log(path, known, check), TABLE_HEADER, [], {})
    header = load_header(path)
    collected = LogCollector.of_recording(path)
    if not collected.readings:
        raise InputError(f"{path}: there are no readings in it; see the warnings in that run's summary")
    if strange := {reading.kind for reading in collected.readings} - known.models.keys():
        raise InputError(f"{path}: it has readings of {name_some(strange)}; name the model of each with --model")
    starts = [(tag, start) for (tag, _), start in collected.starts.items()]
    survey_map = collected.survey_map(header.all_nodes_m())
    header = replace(header, range_offsets_m=survey_map.range_offsets_m() | header.range_offsets_m)
    return Log([collected.readings], header, starts, survey_map.nodes_m())


def on_one_clock(path: Path, source: Log) -> list[AnyReading]:
    """Return all of the log's readings on one continuous clock, and warn if any times had to be shifted."""
    if (readings := in_sequence(source.stretches)) is not source.stretches[0]:
        words = "%s: its stretches are put one after the other, %g s apart, so not all times are the log's own"
        log.warning(words, path, PAUSE_S)
    return readings


def check_wave(
    path: Path, readings: Sequence[AnyReading], header: Header, carrier_hz: float, wave_speed_mps: float
) -> bool:
    """Check the carrier and the wave speed if the log has beats, and return whether it has any."""
    if has_beats := any(reading.kind == "beat_hz" for reading in readings):
        if complaint := doubt_carrier(carrier_hz, wave_speed_mps):
            raise InputError(f"--carrier: {complaint}, or give --wave-speed")
        if header.site and not math.isclose(carrier_hz, header.carrier_hz, rel_tol=0.01):
            log.warning("%s was recorded at %g Hz, and --carrier is %g", path, header.carrier_hz, carrier_hz)
    return has_beats


def placed_nodes(listed_m: Mapping[str, Point]) -> dict[str, Point]:
    return {node: place for node, place in sorted(listed_m.items()) if not math.isnan(place[0])}


def nodes_named(readings: Sequence[AnyReading]) -> Counter[str]:
    """Count the readings that name each node, either as the node that measured or as the reference."""
    references = (reading.reference for reading in readings) if Difference in set(map(type, readings)) else ()
    return Counter(map(attrgetter("node"), readings)) + Counter(filter(None, references))


def check_heard(heard: Counter[str], nodes_m: Mapping[str, Point], source: Path | str) -> None:
    """Warn of nodes that have readings but no position, or the reverse. Raise if no reading can be used."""
    skipped = Counter({node: count for node, count in heard.items() if node not in nodes_m})
    if skipped == heard:
        raise InputError(f"{source}: none of the log's nodes ({name_some(skipped)}) has a position; add them")
    if skipped:
        log.warning("skipped %d readings: %s gives no position for %s", skipped.total(), source, name_some(skipped))
    if silent := nodes_m.keys() - heard.keys():
        log.warning("%s in %s hears nothing in the whole log; check the ids", name_some(silent), source)
