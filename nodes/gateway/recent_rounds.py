"""A target's last rounds of readings, each with the fix that came of it."""

from __future__ import annotations

from dataclasses import dataclass, field

from dopplernet.broker.messages import Fix, ReadingMessage
from dopplernet.estimator.records import AnyReading
from dopplernet.formats.records import measured

# The limit applies to each kind of reading. 320 readings are 16 s of eight anchors.
READINGS_KEPT = 320
ROUNDS_KEPT = 100
# A round with no fix of its own is compared with a fix that is at most this much later.
MAX_GAP_S = 1.0


@dataclass(slots=True)
class FixedRound:
    """A round's readings, and the fix to compare them with once there is one."""

    fix: Fix | None = None
    readings: list[AnyReading] = field(default_factory=list)


class RecentRounds:
    def __init__(self) -> None:
        self._rounds: dict[str, dict[float, FixedRound]] = {}  # by kind and time
        self._counts: dict[str, int] = {}

    def add(self, message: ReadingMessage, newest: Fix | None) -> None:
        """Add a reading to its round. `newest` is the target's newest fix, which may have arrived first."""
        for reading in measured([message]):
            rounds = self._rounds.setdefault(reading.kind, {})
            if (round_ := rounds.get(reading.time_s)) is None:
                round_ = rounds[reading.time_s] = FixedRound(newest if _follows(newest, reading.time_s) else None)
            round_.readings.append(reading)
            count = self._counts.get(reading.kind, 0) + 1
            while count > READINGS_KEPT or len(rounds) > ROUNDS_KEPT:
                count -= len(rounds.pop(next(iter(rounds))).readings)
            self._counts[reading.kind] = count

    def add_fix(self, fix: Fix) -> None:
        for rounds in self._rounds.values():
            for time_s, round_ in rounds.items():
                if round_.fix is None and _follows(fix, time_s):
                    round_.fix = fix

    def fixed(self, kind: str) -> dict[float, tuple[Fix, list[AnyReading]]]:
        """Return the fix and the readings of each round of this kind that has a fix, by time."""
        return {time_s: (one.fix, one.readings) for time_s, one in self._rounds.get(kind, {}).items() if one.fix}


def _follows(fix: Fix | None, time_s: float) -> bool:
    return fix is not None and 0 <= fix.time_s - time_s <= MAX_GAP_S
