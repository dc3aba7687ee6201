"""Drives an ADXL345 accelerometer as a wake-up sensor, by polling the chip's activity detector."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Annotated

from msgspec import Meta

from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings
from dopplernet.hardware.drivers.support.registers import I2c, open_i2c
from dopplernet.hardware.drivers.support.worker import Worker

IDENTITY = 0x00
THRESHOLD = 0x24
AXES = 0x27
RATE = 0x2C
POWER = 0x2D
INTERRUPTS = 0x2E
EVENTS = 0x30
FORMAT = 0x31
ADXL345 = 0xE5
ACTIVITY = 0x10
MEASURE = 0x08
ALL_AXES_LESS_GRAVITY = 0xF0
RATE_25_HZ = 0x08
FULL_RESOLUTION = 0x08
THRESHOLD_STEP_G = 0.0625
POLL_PERIOD_S = 0.1


class Adxl345Settings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/i2c-1"
    address: Annotated[int, Meta(ge=0x08, le=0x77)] = 0x53
    threshold_g: Annotated[float, Meta(ge=THRESHOLD_STEP_G, le=15)] = 0.19


class Adxl345(Driver[Adxl345Settings]):
    job = "motion"
    settings_type = Adxl345Settings

    def __init__(self, settings: Adxl345Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._shaken = asyncio.Event()

    async def serve(self) -> None:
        async with Worker() as worker:
            bus = await worker.call(open_i2c, self.settings.port, worker.closing)
            await worker.call(self._identify, bus)
            worker.closing.callback(self._stand_by, bus)
            await worker.call(self._arm, bus)
            self.ready(f"ADXL345 at 0x{self.settings.address:02X}")
            while True:
                await asyncio.sleep(POLL_PERIOD_S)
                if await worker.call(self._poll, bus):
                    self._shaken.set()

    async def wait_for_motion(self) -> None:
        """Return when the sensor feels motion. A broken sensor counts as motion, so that its tag stays awake."""
        while not self._shaken.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(5 * POLL_PERIOD_S):
                    await self._shaken.wait()
            if not self.working.is_set():
                break
        self._shaken.clear()

    def _identify(self, bus: I2c) -> None:
        address = self.settings.address
        try:
            identity = bus.read(address, IDENTITY)
        except OSError as error:
            remedy = "check the wiring of SDA and SCL, tie CS to 3.3 V, or try address = 0x1D"
            raise DeviceError(f"nothing answers at I2C address 0x{address:02X}; {remedy}") from error
        if identity != ADXL345:
            raise DeviceError(f"the chip at 0x{address:02X} is no ADXL345 (it says 0x{identity:02X}); check the part")

    def _arm(self, bus: I2c) -> None:
        """Start the activity detector afresh.

        It compares each sample with its first one, gravity included, so it must be restarted after each motion.
        """
        for register, value in (
            (POWER, 0),
            (INTERRUPTS, 0),
            (AXES, 0),
            (FORMAT, FULL_RESOLUTION),
            (RATE, RATE_25_HZ),
            (THRESHOLD, round(self.settings.threshold_g / THRESHOLD_STEP_G)),
            (AXES, ALL_AXES_LESS_GRAVITY),
            (INTERRUPTS, ACTIVITY),
            (POWER, MEASURE),
        ):
            bus.write(self.settings.address, register, value)

    def _stand_by(self, bus: I2c) -> None:
        with contextlib.suppress(OSError):
            bus.write(self.settings.address, POWER, 0)

    def _poll(self, bus: I2c) -> bool:
        if bus.read(self.settings.address, POWER) != MEASURE:
            raise DeviceError("the ADXL345 has lost its settings; check its power supply")
        if is_shaken := bool(bus.read(self.settings.address, EVENTS) & ACTIVITY):
            self._arm(bus)
        return is_shaken
