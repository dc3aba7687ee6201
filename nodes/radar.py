"""A Doppler radar at a known place. It needs no grant: all radars measure at the same moments of site time."""

from __future__ import annotations

import math
from collections.abc import Callable

from msgspec import UNSET

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import MAX_SPEEDS, Fix, ReadingMessage
from dopplernet.hardware.protocols import SpeedLister, SpeedSensor

WINDOW_FRACTION = 0.9
# With nothing in sight, it measures in one period of this many. All radars choose the same one.
SENTRY_PERIODS = 4
# Long enough to confirm a track, and to end one.
ALERT_PERIODS = 2.5
FOLLOWING_S = 3.0


class Radar(Actor):
    role = "radar"

    def __init__(
        self,
        runtime: Runtime,
        sensor: SpeedSensor,
        target: str,
        period_s: float,
        radar_count: int,
        is_near: Callable[[Fix], bool],
        *,
        lists_speeds: bool = False,
    ) -> None:
        """A radar cannot tell what it sees, so its readings all go under the one name `target`."""
        super().__init__(runtime)
        self._sensor = sensor
        self._target = target
        self._period_s = period_s
        self._radar_count = radar_count
        self._is_near = is_near
        self._lists_speeds = lists_speeds
        self._awake_until_s = self._tracked_until_s = -math.inf
        runtime.subscribe(ReadingMessage, self._hear_reading, key=target)
        runtime.subscribe(Fix, self._hear_fix, key=None if lists_speeds else target)

    def start(self) -> None:
        self._stay_awake(FOLLOWING_S)
        self._plan()

    def _stay_awake(self, span_s: float) -> None:
        self._awake_until_s = max(self._awake_until_s, self.runtime.now_s() + span_s)

    def _hear_reading(self, reading: ReadingMessage) -> None:
        """Stay awake when a radar sees motion.

        While a single target is tracked, other radars' readings are ignored, since its fixes say which radars are
        needed.
        """
        is_news = self._lists_speeds or reading.node == self.id or self.runtime.now_s() > self._tracked_until_s
        if is_news and reading.kind == "radial_mps" and reading.value is not None:
            self._stay_awake(ALERT_PERIODS * self._period_s)

    def _hear_fix(self, fix: Fix) -> None:
        self._tracked_until_s = -math.inf if fix.status == "ended" else self.runtime.now_s() + FOLLOWING_S
        if fix.status != "ended" and self._is_near(fix):
            self._stay_awake(FOLLOWING_S)

    def _plan(self) -> None:
        """Take up the next window half a period before it opens."""
        number = math.ceil(self.runtime.now_s() / self._period_s)
        start_s, window_s = number * self._period_s, WINDOW_FRACTION * self._period_s
        if start_s < self._awake_until_s or number % SENTRY_PERIODS == 0:
            self.runtime.spawn(self._measure(start_s, window_s))
        self.runtime.call_at(start_s + self._period_s / 2, self._plan)

    async def _measure(self, start_s: float, window_s: float) -> None:
        to_local = self.runtime.site_time.to_local
        speeds_mps = await self._speeds_mps(to_local(start_s), to_local(start_s + window_s))
        rate_mps = next(iter(speeds_mps), None)
        time_s = start_s + window_s / 2
        self.runtime.counts["radio_on_ms"] += round(1000 * window_s)
        self.runtime.counts["readings"] += rate_mps is not None
        fields = (self.id, self._target, "radial_mps", rate_mps, time_s, window_s, self._radar_count)
        self.runtime.publish(ReadingMessage(*fields, speeds_mps=speeds_mps if self._lists_speeds else UNSET))

    async def _speeds_mps(self, start_s: float, end_s: float) -> tuple[float, ...]:
        if self._lists_speeds and isinstance(self._sensor, SpeedLister):
            return tuple(await self._sensor.speeds(start_s, end_s))[:MAX_SPEEDS]
        rate_mps = await self._sensor.measure(start_s, end_s)
        return () if rate_mps is None else (rate_mps,)
