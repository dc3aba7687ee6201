"""iRobot Create 2, in Safe mode. It has no time-out of its own, and drives on if its host dies."""

from __future__ import annotations

import asyncio
import struct

from dopplernet.hardware.drivers.driver import DeviceError, Settings
from dopplernet.hardware.drivers.support.wheels import Frames, WheelDriver

BAUD = 115_200
START, SAFE, DRIVE_DIRECT, STREAM, PAUSE = 128, 131, 145, 148, 150
BUMPS, MODE = 7, 35
BUMPERS, WHEEL_DROPS, SAFE_MODE = 0b0011, 0b1100, 2
MODE_CHANGE_S = 0.1
HALT = bytes([DRIVE_DIRECT, 0, 0, 0, 0])


def reports() -> Frames:
    return Frames(
        bytes([19, 4]), lambda _: 7, lambda frame: sum(frame) % 256 == 0 and frame[2:5:2] == bytes([BUMPS, MODE])
    )


class Create2Settings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/ttyUSB0"


class Create2(WheelDriver[Create2Settings]):
    settings_type = Create2Settings
    half_track_m, top_speed_mps = 0.1175, 0.5

    def command(self, left_mps: float, right_mps: float) -> bytes:
        return struct.pack(
            ">Bhh", DRIVE_DIRECT, *(round(1000 * min(max(mps, -0.5), 0.5)) for mps in (right_mps, left_mps))
        )

    async def serve(self) -> None:
        self._safe_mode = SAFE_MODE
        # It leaves in Passive mode, because in Safe it would never sleep or charge.
        async with self.connected(self.settings.port, BAUD, HALT + bytes([PAUSE, 0, START])) as port:
            # The zeros end any command that the last host left unfinished.
            for command in (bytes(4) + HALT + bytes([PAUSE, 0, START]), bytes([SAFE])):
                port.write(command)
                await asyncio.sleep(MODE_CHANGE_S)
            while await port.read(0):
                pass
            port.write(bytes([STREAM, 2, BUMPS, MODE]))
            await self.keep_driving(port, reports().feed, self._hear)

    def _hear(self, report: bytes) -> None:
        bumps, mode = report[3], report[5]
        self._safe_mode = max(self._safe_mode, min(mode, SAFE_MODE + 1))  # some units report one too high
        if bumps & (BUMPERS | WHEEL_DROPS) or mode < self._safe_mode:
            self.bump()
        if bumps & WHEEL_DROPS or mode < self._safe_mode:
            raise DeviceError("the Create 2 has left Safe mode; take it off the charger, and put it on a level floor")
        self.ready(f"Create 2 on {self.settings.port}")
