"""Drives an iRobot Create 2 in Safe mode. The robot has no time-out, and keeps driving if its host dies."""

from __future__ import annotations

import asyncio
import struct

from dopplernet.hardware.drivers.driver import RETRY_S, DeviceError, Settings
from dopplernet.hardware.drivers.support.serial_port import SerialPort
from dopplernet.hardware.drivers.support.stop import SerialStop
from dopplernet.hardware.drivers.support.wheels import NO_ANSWER, SILENCE_S, Frames, WheelDriver

BAUD = 115_200
START = 128
SAFE = 131
DRIVE_DIRECT = 145
STREAM = 148
PAUSE = 150
PACKETS = bytes([7, 34, 35])  # bumps and wheel drops, charging sources, mode
IDS = slice(2, 8, 2)
VALUES = slice(3, 8, 2)
BUMPERS = 0b0011
WHEEL_DROPS = 0b1100
MODE_CHANGE_S = 0.1
# The zeros complete any unfinished command. The robot charges and sleeps only in Passive mode.
TO_PASSIVE = bytes(4) + bytes([DRIVE_DIRECT, 0, 0, 0, 0, PAUSE, 0, START])
ON_CHARGER = "the Create 2 is on its charger, where it is left to charge; take it off to drive"
NOT_LEVEL = "the Create 2 has left Safe mode; put it on a level floor"


def reports() -> Frames:
    return Frames(bytes([19, 6]), lambda _: 9, lambda frame: sum(frame) % 256 == 0 and frame[IDS] == PACKETS)


class Create2Settings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/ttyUSB0"

    def stop_step(self) -> SerialStop:
        return SerialStop(self.port, BAUD, TO_PASSIVE.hex())


class Create2(WheelDriver[Create2Settings]):
    settings_type = Create2Settings
    half_track_m = 0.1175
    top_speed_mps = 0.5

    def command(self, left_mps: float, right_mps: float) -> bytes:
        return struct.pack(
            ">Bhh", DRIVE_DIRECT, *(round(1000 * min(max(mps, -0.5), 0.5)) for mps in (right_mps, left_mps))
        )

    async def serve(self) -> None:
        """Drive the robot, and recover from faults without closing the port.

        Opening the port may pulse RTS, and three pulses change the robot's baud rate.
        """
        async with self.connected(self.settings.port, BAUD, TO_PASSIVE) as port:
            while True:
                try:
                    await self._stream_after(port, TO_PASSIVE)
                    self._passive_mode = await self._await_floor(port)
                    await self._stream_after(port, bytes([PAUSE, 0, SAFE]))
                    await self.keep_driving(port, reports().feed, self._hear)
                except DeviceError as error:
                    self.not_ready(str(error))
                port.write(TO_PASSIVE)
                await asyncio.sleep(RETRY_S[0])

    async def _stream_after(self, port: SerialPort, command: bytes) -> None:
        port.write(command)
        await asyncio.sleep(MODE_CHANGE_S)
        while await port.read(0):
            pass
        port.write(bytes([STREAM, len(PACKETS)]) + PACKETS)

    async def _await_floor(self, port: SerialPort) -> int:
        """Wait in Passive mode until the robot is off its charger and on the floor.

        Returns the number by which this robot reports Passive mode, because some units report modes one too high.
        """
        parse = reports().feed
        while report := await anext(port.frames(lambda data: parse(data)[-1:], SILENCE_S), None):
            bumps, sources, mode = report[VALUES]
            if not (sources or bumps & WHEEL_DROPS):
                return mode
            self.not_ready(ON_CHARGER if sources else NOT_LEVEL)
        raise DeviceError(NO_ANSWER)

    def _hear(self, report: bytes) -> None:
        bumps, sources, mode = report[VALUES]
        is_held = sources or bumps & WHEEL_DROPS or mode <= self._passive_mode
        if is_held or bumps & BUMPERS:
            self.bump()
        if is_held:
            raise DeviceError(ON_CHARGER if sources else NOT_LEVEL)
        self.ready(f"Create 2 on {self.settings.port}")
