"""Gathers readings into rounds, and closes each when it is complete or at its deadline."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import ReadingMessage

# A round that opens more than `MAX_AGE_S` after its window is too old to use. One stamped in the future is a fault, and
# would make every true round after it look late.
MAX_AGE_S = 3.0
MAX_EARLY_S = 0.1


@dataclass
class _OpenRound:
    deadline: asyncio.TimerHandle
    readings: dict[tuple[str, str, str], ReadingMessage] = field(default_factory=dict)


class RoundCollector:
    """Hands on each target's rounds once each, in order of time. Readings with no value are included."""

    def __init__(self, runtime: Runtime, deadline_s: float, close: Callable[[Sequence[ReadingMessage]], None]) -> None:
        self._runtime = runtime
        self._deadline_s = deadline_s
        self._hand_on = close
        self._open: dict[str, dict[float, _OpenRound]] = {}
        self._closed_s: dict[str, float] = {}

    def add(self, reading: ReadingMessage) -> None:
        target = reading.target
        time_s = reading.time_s
        counts = self._runtime.counts
        rounds = self._open.setdefault(target, {})
        if time_s not in rounds:
            now_s = self._runtime.now_s()
            age_s = now_s - time_s - reading.window_s / 2
            if age_s < -MAX_EARLY_S:
                counts["implausible"] += 1
                return
            if age_s > MAX_AGE_S or time_s <= self._closed_s.get(target, -math.inf):
                counts["late_readings"] += 1
                return
            # Readings that left together arrive up to about a round trip apart.
            due_s = now_s + self._deadline_s + self._runtime.site_time.round_trip_s
            rounds[time_s] = _OpenRound(self._runtime.call_at(due_s, lambda: self._close(target, time_s)))
        readings = rounds[time_s].readings
        key = (reading.node, reading.kind, reading.reference or "")
        if key in readings:
            counts["repeated_readings"] += 1
            return
        readings[key] = reading
        if len(readings) >= reading.round_size:
            self._close(target, time_s)

    def _close(self, target: str, until_s: float) -> None:
        rounds = self._open[target]
        for time_s in sorted(time_s for time_s in rounds if time_s <= until_s):
            closing = rounds.pop(time_s)
            closing.deadline.cancel()
            self._closed_s[target] = time_s
            self._hand_on([closing.readings[key] for key in sorted(closing.readings)])
