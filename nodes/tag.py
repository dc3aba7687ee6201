"""The mobile node. It asks for rounds while it moves, keys its carrier in them, and gets its fixes."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence

from msgspec.structs import replace

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix, Place, ReadingMessage, Receipt, Remembered, Request
from dopplernet.estimator.records import START_SIGMA_M
from dopplernet.formats.records import resting_place
from dopplernet.hardware.protocols import MotionSensor, Ranger, Transmitter
from dopplernet.nodes.support.recall import ask_store
from dopplernet.nodes.support.sightings import sightings
from dopplernet.nodes.support.windows import Keyer

REQUEST_PERIOD_S = 0.5
# Long enough for the rounds in which the tracker sees it stop.
HOLD_S = 2.0
# Steady motion feels like rest, so a fix this fast counts as motion too.
MOVING_MPS = 0.5
NEGLECT_S = 20.0
RANGING_PERIOD_S = 0.25
RANGING_WINDOW_S = 1e-3


class Tag(Actor):
    role = "tag"

    def __init__(
        self,
        runtime: Runtime,
        transmitter: Transmitter | None,
        motion_sensor: MotionSensor | None,
        start_m: tuple[float, float] | None,
        ranger: Ranger | None = None,
        ranging_period_s: float = RANGING_PERIOD_S,
        *,
        asks_store: bool = False,
    ) -> None:
        """Without a motion sensor, the tag never sleeps. With `asks_store`, a stored place replaces `start_m`."""
        super().__init__(runtime)
        self._keyer = transmitter and Keyer(runtime, transmitter)
        self._motion_sensor = motion_sensor
        self._ranger = ranger
        self._ranging_period_s = ranging_period_s
        self._start_m = start_m
        self._place: Place | None = None
        self._awake = self._stood_still = False
        self._woke_s = self._moved_s = self._fix_s = -math.inf
        self._asks_store = asks_store
        self._is_located = False
        runtime.subscribe(Fix, self._hear_fix, key=self.id)
        if asks_store:
            runtime.subscribe(Remembered, self._hear_remembered, key=self.id)

    def start(self) -> None:
        began_s = self.runtime.began_s()
        if self._asks_store:
            ask_store(self.runtime)
        if self._start_m is not None:
            self._place = Place(*self._start_m, START_SIGMA_M, began_s)
        # It starts awake, so that even a tag that never moves is calibrated and has a fix.
        self._awake = True
        self._woke_s = began_s
        self._moved_s = self.runtime.now_s()
        self.runtime.every(REQUEST_PERIOD_S, self._ask)
        if self._motion_sensor is not None:
            self.runtime.spawn(self._feel(self._motion_sensor))
        if self._ranger is not None:
            self.runtime.spawn(self._range(self._ranger))

    def warnings(self) -> Sequence[str]:
        if self._awake and self.runtime.now_s() - max(self._fix_s, self._woke_s) > NEGLECT_S:
            return [f"{self.id} asks for rounds but gets no fixes"]
        return ()

    async def _feel(self, sensor: MotionSensor) -> None:
        while True:
            await sensor.wait_for_motion()
            self._moved_s = self.runtime.now_s()
            if not self._awake:
                self._awake = True
                self._woke_s = self._moved_s
                if (place := self._place) is not None and self._stood_still:  # so the place is still current
                    self._place = replace(place, time_s=self._woke_s)
                self._ask()
            self._stood_still = False

    async def _range(self, ranger: Ranger) -> None:
        """Measure ranges while awake, and send them to the estimator and, for their survey, to the anchors."""
        while True:
            await asyncio.sleep(self._ranging_period_s)
            ranges_m = await ranger.measure() if self._awake else {}
            time_s = self.runtime.now_s() - RANGING_WINDOW_S / 2
            self.runtime.counts["readings"] += len(ranges_m)
            for node, range_m in ranges_m.items():
                self.runtime.publish(
                    ReadingMessage(node, self.id, "range_m", range_m, time_s, RANGING_WINDOW_S, len(ranges_m))
                )
            for sighting in sightings(self.id, ((time_s, node, range_m) for node, range_m in ranges_m.items())):
                self.runtime.publish(sighting)

    def _ask(self) -> None:
        if self._awake:
            self._awake = self._motion_sensor is None or self.runtime.now_s() - self._moved_s < HOLD_S
            self.runtime.publish(Request(self.id, self._awake, self._woke_s, self._place, self._keyer is not None))

    def _hear_remembered(self, remembered: Remembered) -> None:
        if not self._is_located:
            self._place = resting_place(remembered, self.runtime.now_s())
            self._is_located = True

    def _hear_fix(self, fix: Fix) -> None:
        now_s = self.runtime.now_s()
        if not self._fix_s < fix.time_s <= now_s:
            self.runtime.counts["stale_fixes"] += 1
            return
        self._fix_s = fix.time_s
        speed_mps = math.hypot(fix.vx_mps, fix.vy_mps, fix.vz_mps or 0.0)
        if fix.status != "searching":
            self._place = Place(fix.x_m, fix.y_m, fix.sigma_m, fix.time_s, fix.z_m, fix.sigma_z_m)
            self._is_located = True
            self._stood_still = fix.time_s > self._moved_s and speed_mps < MOVING_MPS
        if fix.status == "ok" and speed_mps > MOVING_MPS:
            self._moved_s = max(self._moved_s, fix.time_s)
        self.runtime.publish(Receipt(self.id, fix, max(0.0, now_s - fix.time_s - fix.window_s / 2)))
