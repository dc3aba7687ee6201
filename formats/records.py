"""The tracker's records from the messages that carry them."""

from __future__ import annotations

from collections.abc import Iterable

from dopplernet.broker.messages import Place, ReadingMessage
from dopplernet.estimator import records


def start_at(place: Place) -> records.Start:
    return records.Start(place.x_m, place.y_m, place.sigma_m, place.time_s)


def measured(readings: Iterable[ReadingMessage]) -> list[records.Reading]:
    """The readings that a tracker may use. While calibrating, a beat's sign is not yet known."""
    return [
        records.Reading(reading.time_s, reading.target, reading.node, reading.kind, reading.value)
        for reading in readings
        if reading.value is not None and not reading.calibrating
    ]
