"""The tracker's records from the messages that carry them."""

from __future__ import annotations

from collections.abc import Iterable

from dopplernet.broker.messages import Place, ReadingMessage
from dopplernet.estimator import records


def start_at(place: Place) -> records.Start:
    return records.Start(place.x_m, place.y_m, place.sigma_m, place.time_s, place.z_m, place.sigma_z_m or 0.0)


def measured(readings: Iterable[ReadingMessage]) -> list[records.AnyReading]:
    """The readings that a tracker may use. While calibrating, a beat's sign is not yet known."""
    found: list[records.AnyReading] = []
    for one in readings:
        if one.value is not None and not one.calibrating:
            plain = records.Reading(one.time_s, one.target, one.node, one.kind, one.value)
            found.append(records.Difference(*plain, one.reference) if isinstance(one.reference, str) else plain)
    return found
