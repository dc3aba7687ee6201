"""Simulates an ADXL345 accelerometer on I2C. It is tilted by `tilt_deg`, and shakes while its tag moves."""

from __future__ import annotations

import asyncio
import math
import struct
from collections.abc import Callable
from pathlib import Path

from dopplernet.hardware.simulators.support.registers import RegisterSimulator
from dopplernet.hardware.simulators.support.simulator import every

ADDRESS = 0x53
THRESHOLD = 0x24
ACTIVITY_CONTROL = 0x27
RATE = 0x2C
POWER = 0x2D
ENABLE = 0x2E
SOURCE = 0x30
FORMAT = 0x31
DATA = 0x32
RESET_VALUES = {0x00: 0xE5, RATE: 0x0A, SOURCE: 0x02}
WRITABLE = {*range(0x1D, 0x2B), *range(0x2C, 0x30), FORMAT, 0x38}
DATA_READY = 0x80
ACTIVITY = 0x10
OVERRUN = 0x01

NOISE_G = 0.005
SHAKE_G = 0.3
THRESHOLD_STEP_G = 0.0625


class Adxl345Simulator(RegisterSimulator):
    def __init__(self, path: Path, is_moving: Callable[[], bool], *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self._is_moving = is_moving
        self.tilt_deg = 0.0
        self._reference_g: list[float] | None = None

    @property
    def is_measuring(self) -> bool:
        return bool(self._registers[POWER] & 0x08)

    async def serve(self) -> None:
        self._registers = bytearray(RESET_VALUES.get(register, 0) for register in range(0x100))
        async with asyncio.TaskGroup() as group:
            group.create_task(every(self._period_s, self._sample))
            await super().serve()

    def _write(self, address: int, register: int, data: bytes) -> bool:
        if address != ADDRESS:
            return False
        for target, value in enumerate(data, register):
            if target in WRITABLE:
                self._registers[target] = value
            if not self.is_measuring:
                self._reference_g = None
        return True

    def _read(self, address: int, register: int, count: int) -> bytes | None:
        if address != ADDRESS:
            return None
        data = bytes(self._registers[register : register + count]).ljust(count, b"\0")
        if register <= SOURCE < register + count:
            self._registers[SOURCE] &= ~ACTIVITY
        if register < DATA + 6 and register + count > DATA:
            self._registers[SOURCE] &= ~(DATA_READY | OVERRUN)
        return data

    def _period_s(self) -> float:
        # Rates above 100 Hz would only load the event loop.
        return max(0.01, (0x8000 >> (self._registers[RATE] & 0x0F)) / 3200)

    def _sample(self, start_s: float, end_s: float) -> None:
        registers = self._registers
        if not self.is_measuring:
            return
        spread_g = SHAKE_G if self._is_moving() else NOISE_G
        tilt_rad = math.radians(self.tilt_deg)
        felt_g = [self._random.gauss(g, spread_g) for g in (math.sin(tilt_rad), 0.0, math.cos(tilt_rad))]
        # The chip's "AC coupling" is not a filter. It compares every sample with the first one after detection starts.
        reference_g = self._reference_g = self._reference_g or felt_g

        span_g = 2 << (registers[FORMAT] & 3)
        per_g = 256 if registers[FORMAT] & 0x08 else 512 // span_g
        counts = (max(-span_g * per_g, min(span_g * per_g - 1, round(g * per_g))) for g in felt_g)
        registers[DATA : DATA + 6] = struct.pack("<3h", *counts)
        # These two bits show whether or not they are enabled.
        registers[SOURCE] |= OVERRUN if registers[SOURCE] & DATA_READY else DATA_READY

        control = registers[ACTIVITY_CONTROL]
        for axis, g in enumerate(felt_g):
            change_g = g - reference_g[axis] if control & 0x80 else g
            if control & 0x40 >> axis and abs(change_g) > registers[THRESHOLD] * THRESHOLD_STEP_G:
                registers[SOURCE] |= registers[ENABLE] & ACTIVITY
