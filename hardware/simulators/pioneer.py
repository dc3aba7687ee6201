"""Simulates a Pioneer 3-DX with ARCOS firmware and a front bumper."""

from __future__ import annotations

import cmath
import math
import struct

from dopplernet.hardware.simulators.support.robot import STILL, RobotSimulator
from dopplernet.hardware.simulators.support.simulator import now_s

HEADER = b"\xfa\xfb"
COUNTS = range(3, 201)
# Before synchronisation is complete, the commands 0, 1 and 2 are the three synchronisation packets instead.
PULSE = 0
OPEN = 1
CLOSE = 2
ENABLE = 4
VEL = 11
RVEL = 21
STOP = 29
VEL2 = 32
EMERGENCY_STOP = 55
SYNCHRONISED = 3
SIGNS = {0x3B: 1, 0x1B: -1}
IDENTITY = b"simulated\0Pioneer\0p3dx-sh\0"

HALF_WHEEL_BASE_M = 0.1778
VEL2_STEP_MPS = 0.02
TOP_SPEED_MPS = 2.2
STATUS_PERIOD_S = 0.1
WATCHDOG_S = 2.0
# Low byte: left stall, then the rear bumpers. High byte: right stall, then the front bumpers.
FRONT_CENTRE_BUMPER = 0x0800
MOTORS_FLAG = 0x01
SONAR_FLAGS = 0x06
STOP_FLAG = 0x20


class PioneerSimulator(RobotSimulator):
    _baud = 9600
    _is_stopped = False

    def press_stop(self, *, is_down: bool = True) -> None:
        """Press or release the latching STOP button. The motors stay off after its release."""
        self._is_stopped = is_down
        self._obey(ENABLE, 0)
        self._turn_wheels()

    def press_motors(self) -> None:
        self._obey(ENABLE, not self._enabled)
        self._turn_wheels()

    def _power_on(self) -> None:
        self._input = b""
        self._position_m = 0j
        self._heading_rad = 0.0
        self._heard_s = now_s()
        self._disconnect()

    def _disconnect(self) -> None:
        self._step = 0
        self._opened = self._enabled = False
        self._forward_mps = self._turn_mps = 0.0

    def _receive(self, data: bytes) -> None:
        self._input += data
        while len(self._input) >= 3:
            count = self._input[2]
            plausible = self._input.startswith(HEADER) and count in COUNTS
            if plausible and len(self._input) < 3 + count:
                return
            body = self._input[3 : 1 + count]
            if plausible and self._input.startswith(_frame(body)):
                self._input = self._input[3 + count :]
                self._heard_s = now_s()
                if self._step < SYNCHRONISED:
                    self._synchronise(body)
                else:
                    self._obey(body[0], _integer(body[1:]))
                self._turn_wheels()
            else:
                self._input = self._input[1:]

    def _synchronise(self, body: bytes) -> None:
        if body in (b"\0", bytes([self._step])):
            self._step = body[0] + 1
            identity = IDENTITY if self._step == SYNCHRONISED else b""
            self._send(_frame(body + identity))
        else:
            self._step = 0

    def _obey(self, command: int, value: int | None) -> None:
        if command == OPEN:
            self._opened = True
        elif command == CLOSE:
            self._disconnect()
        elif command in (STOP, EMERGENCY_STOP):
            self._forward_mps = self._turn_mps = 0.0
        elif value is None or not self._opened:
            return
        elif command == ENABLE:
            self._enabled = bool(value) and not self._is_stopped
            if not self._enabled:
                self._obey(STOP, None)
        elif not self._enabled:
            return
        elif command == VEL:
            self._forward_mps = value / 1000
        elif command == RVEL:
            self._turn_mps = math.radians(value) * HALF_WHEEL_BASE_M
        elif command == VEL2:
            left, right = struct.unpack("bb", (value % 0x10000).to_bytes(2))
            self._forward_mps = (right + left) * VEL2_STEP_MPS / 2
            self._turn_mps = (right - left) * VEL2_STEP_MPS / 2

    def _turn_wheels(self) -> None:
        # The watchdog keeps the speeds asked for, so any packet brings them back.
        speeds_mps = (self._forward_mps - self._turn_mps, self._forward_mps + self._turn_mps)
        if now_s() - self._heard_s > WATCHDOG_S:
            speeds_mps = STILL
        self._drive(*(max(-TOP_SPEED_MPS, min(TOP_SPEED_MPS, round(speed, 6))) for speed in speeds_mps))

    def _period_s(self) -> float:
        return STATUS_PERIOD_S

    def _tick(self, start_s: float, end_s: float) -> None:
        left_mps, right_mps = self.speeds_mps
        self._heading_rad += (right_mps - left_mps) / (2 * HALF_WHEEL_BASE_M) * (end_s - start_s)
        self._position_m += cmath.rect((left_mps + right_mps) / 2 * (end_s - start_s), self._heading_rad)
        self._turn_wheels()
        if self._opened:
            self._send(self._damage(_frame(self._status())))

    def _status(self) -> bytes:
        heading = round(self._heading_rad / math.tau * 4096) % 4096
        return struct.pack(
            "<BHHhhhBHhH7x",  # The padding is the compass, a count of no sonar readings, and the unused ports.
            0x32 if self.speeds_mps == STILL else 0x33,
            round(self._position_m.real * 1000) % 0x8000,
            round(self._position_m.imag * 1000) % 0x8000,
            heading,
            *(round(speed_mps * 1000) for speed_mps in self.speeds_mps),
            125,  # The battery, in tenths of a volt.
            FRONT_CENTRE_BUMPER * self._wheels.bumped(),
            heading,
            MOTORS_FLAG * self._enabled | SONAR_FLAGS | STOP_FLAG * self._is_stopped,
        )


def _frame(body: bytes) -> bytes:
    checksum = sum(int.from_bytes(body[at : at + 2]) for at in range(0, len(body) - 1, 2)) % 0x10000
    if len(body) % 2:
        checksum ^= body[-1]
    return HEADER + bytes([len(body) + 2]) + body + checksum.to_bytes(2)


def _integer(argument: bytes) -> int | None:
    if len(argument) != 3 or argument[0] not in SIGNS:
        return None
    return SIGNS[argument[0]] * int.from_bytes(argument[1:], "little")
