"""A Doppler radar at a known place. It needs no grant: all radars measure in step, by site time."""

from __future__ import annotations

import math

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Reading
from dopplernet.hardware.devices import SpeedSensor

WINDOW_SHARE = 0.9


class Radar(Actor):
    role = "radar"

    def __init__(self, runtime: Runtime, sensor: SpeedSensor, target: str, period_s: float, radar_count: int) -> None:
        """A radar cannot tell what it sees, so its readings all go under the one name `target`."""
        super().__init__(runtime)
        self._sensor = sensor
        self._target = target
        self._period_s = period_s
        self._radar_count = radar_count

    def start(self) -> None:
        self._plan()

    def _plan(self) -> None:
        """Take up the next window half a period before it opens."""
        start_s = math.ceil(self.runtime.now_s() / self._period_s) * self._period_s
        self.runtime.spawn(self._measure(start_s, WINDOW_SHARE * self._period_s))
        self.runtime.call_at(start_s + self._period_s / 2, self._plan)

    async def _measure(self, start_s: float, window_s: float) -> None:
        to_local = self.runtime.site_time.to_local
        rate_mps = await self._sensor.measure(to_local(start_s), to_local(start_s + window_s))
        time_s = start_s + window_s / 2
        self.runtime.publish(
            Reading(self.id, self._target, "radial_mps", rate_mps, time_s, window_s, self._radar_count)
        )
