"""Converts messages from the bus into the records that the tracker uses."""

from __future__ import annotations

from collections.abc import Iterable

from dopplernet.broker.messages import Place, ReadingMessage, Remembered
from dopplernet.estimator import records
from dopplernet.estimator.records import AnyFix

# A target slower than STILL_MPS is at rest, so its last fix stays valid. A faster target's fix expires after STALE_S.
STILL_MPS = 0.3
STALE_S = 5.0


def heights_of(fix: AnyFix) -> tuple[float | None, ...]:
    """Return the fix's z, vz and sigma_z. Each is None unless the fix is in three dimensions."""
    return tuple(getattr(fix, name, None) for name in ("z_m", "vz_mps", "sigma_z_m"))


def resting_place(remembered: Remembered, time_s: float) -> Place | None:
    """Return the target's stored position, stamped `time_s`, or None if it was moving and so could be anywhere."""
    fix = remembered.fix
    sigma_m = max(fix.sigma_m, records.START_SIGMA_M)
    return Place(fix.x_m, fix.y_m, sigma_m, time_s, fix.z_m, fix.sigma_z_m) if remembered.is_at_rest else None


def start_at(place: Place) -> records.Start:
    return records.Start(place.x_m, place.y_m, place.sigma_m, place.time_s, place.z_m, place.sigma_z_m or 0.0)


def measured(readings: Iterable[ReadingMessage]) -> list[records.AnyReading]:
    """Return the readings that a tracker may use. Calibration beats are left out, as their sign is not yet known."""
    found: list[records.AnyReading] = []
    for one in readings:
        if isinstance(one.speeds_mps, tuple):
            found += [records.Reading(one.time_s, records.NOBODY, one.node, one.kind, each) for each in one.speeds_mps]
        elif one.value is not None and not one.calibrating:
            plain = records.Reading(one.time_s, one.target, one.node, one.kind, one.value)
            found.append(records.Difference(*plain, one.reference) if isinstance(one.reference, str) else plain)
    return found
