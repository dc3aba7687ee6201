"""Drives a Pioneer 3-DX robot with the ARCOS firmware."""

from __future__ import annotations

import asyncio
import math
import struct
import time
from typing import Literal

from dopplernet.hardware.drivers.driver import DeviceError, Settings
from dopplernet.hardware.drivers.support.serial_port import SerialPort
from dopplernet.hardware.drivers.support.stop import SerialStop
from dopplernet.hardware.drivers.support.wheels import Frames, WheelDriver

HEADER = b"\xfa\xfb"
OPEN = 1
CLOSE = 2
ENABLE = 4
VELOCITY = 11
TURN_RATE = 21
STOP = 29
EMERGENCY_STOP = 55
STATUS_TYPES = (0x32, 0x33)
STALLS_AND_BUMPERS = slice(15, 17)
FLAGS = 19
MOTORS_ON = 0x01
STOP_PRESSED = 0x20
ECHO_S = 0.4
ENABLING_S = 1.0
SYNC_TRIES = 4
# Above this speed, a halt uses the emergency stop instead of the base's gentle braking.
GENTLE_MPS = 0.25


def _framed(body: bytes) -> bytes:
    words = struct.unpack(f">{len(body) // 2}H", body[: len(body) // 2 * 2])
    return (
        HEADER + bytes([len(body) + 2]) + body + (sum(words) % 65536 ^ (body[-1] if len(body) % 2 else 0)).to_bytes(2)
    )


def packet(command: int, value: int | None = None) -> bytes:
    argument = b"" if value is None else struct.pack("<BH", 0x3B if value >= 0 else 0x1B, abs(value))
    return _framed(bytes([command]) + argument)


FAREWELL = packet(EMERGENCY_STOP) + packet(STOP) + packet(CLOSE)


def packets() -> Frames:
    return Frames(HEADER, lambda count: 3 + count, lambda frame: len(frame) > 5 and frame == _framed(frame[3:-2]))


class PioneerSettings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/ttyUSB0"
    baud: Literal[9600, 19200, 38400, 57600, 115_200] = 9600

    def stop_step(self) -> SerialStop:
        return SerialStop(self.port, self.baud, FAREWELL.hex())


class Pioneer(WheelDriver[PioneerSettings]):
    settings_type = PioneerSettings
    half_track_m = 0.1778
    top_speed_mps = 1.2
    _speed_mps = 0.0

    def command(self, left_mps: float, right_mps: float) -> bytes:
        was_mps = self._speed_mps
        self._speed_mps = (left_mps + right_mps) / 2
        if not (left_mps or right_mps):
            if abs(was_mps) > GENTLE_MPS:
                return packet(EMERGENCY_STOP) + packet(STOP)
            return packet(STOP)
        turn_degps = math.degrees((right_mps - left_mps) / 2 / self.half_track_m)
        return packet(VELOCITY, round(1000 * self._speed_mps)) + packet(TURN_RATE, round(turn_degps))

    async def serve(self) -> None:
        self._speed_mps = 0.0
        self._packets = packets()
        async with self.connected(self.settings.port, self.settings.baud, FAREWELL) as port:
            for _ in range(SYNC_TRIES):
                # If the robot's watchdog has stopped it, any packet but STOP would bring the old speed back.
                port.write(packet(STOP) + packet(CLOSE))
                await asyncio.sleep(0.1)
                if await self._echoes(port, 0) and await self._echoes(port, 1) and await self._echoes(port, 2):
                    port.write(packet(OPEN) + packet(STOP) + packet(ENABLE, 1))
                    self._enabled_s = time.monotonic()
                    await self.keep_driving(port, self._packets.feed, self._hear)
        raise DeviceError("the Pioneer does not answer; switch it on, and check the cable and the baud rate")

    async def _echoes(self, port: SerialPort, step: int) -> bool:
        port.write(packet(step))
        async for frame in port.frames(self._packets.feed, ECHO_S):
            if frame[3] == step:
                return True
        return False

    def _hear(self, frame: bytes) -> None:
        """Handle a status packet. If the motors are off they stay off, because someone may have had a reason."""
        if frame[3] not in STATUS_TYPES or len(frame) <= FLAGS + 2:
            return
        if any(frame[STALLS_AND_BUMPERS]):
            self.bump()
        if frame[FLAGS] & STOP_PRESSED:
            self.not_ready("the Pioneer's STOP button is pressed; release it, and press MOTORS")
        elif frame[FLAGS] & MOTORS_ON:
            self.ready(f"Pioneer on {self.settings.port}")
        elif self.working.is_set() or time.monotonic() - self._enabled_s > ENABLING_S:
            self.not_ready("the Pioneer's motors are off; press its MOTORS button")
