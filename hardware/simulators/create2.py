"""Simulates an iRobot Create 2 and its Open Interface, which acknowledges nothing and has no time-outs."""

from __future__ import annotations

import math
import struct
from pathlib import Path

from dopplernet.hardware.simulators.support.robot import STILL, RobotSimulator
from dopplernet.hardware.simulators.support.simulator import Wheels, now_s

OFF, PASSIVE, SAFE, FULL = range(4)
RESET = 7
START = 128
SENSORS = 142
DRIVE_DIRECT = 145
STREAM = 148
QUERY = 149
RESUME = 150
MODES = {RESET: OFF, START: PASSIVE, 130: SAFE, 131: SAFE, 132: FULL, 173: OFF}
# Opcodes that do nothing here must still swallow their arguments.
ARGUMENTS = {129: 1, 137: 4, 138: 1, 139: 3, 141: 1, SENSORS: 1, 144: 3, DRIVE_DIRECT: 4, 146: 4, RESUME: 1, 164: 4}
PACKETS = range(7, 59)
WIDE_PACKETS = {19, 20, 22, 23, *range(25, 32), 33, *range(39, 45), *range(46, 52), *range(54, 58)}

TOP_SPEED_MMPS = 500
SPEED_STEP_MMPS = 28.5
COUNTS_PER_M = 508.8 / (math.pi * 0.072)
STREAM_PERIOD_S = 0.015
MODE_CHANGE_S = 0.02
LIFT_S = 0.5
SLEEP_AFTER_S = 300.0


class Create2Simulator(RobotSimulator):
    _baud = 115_200

    def __init__(self, path: Path, wheels: Wheels, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(path, wheels, quirks=quirks, seed=seed)
        self._mode = OFF
        self._mode_error = int(self._quirk())  # Some units report their mode one too high.
        self._is_docked = self.is_charging = self._has_charged = False

    def dock(self, *, is_docked: bool = True) -> None:
        """Put the robot on its home base, or take it off. After Safe mode ends a charge, only redocking restarts it."""
        self._is_docked = is_docked
        self.is_charging = is_docked and self._mode < SAFE
        self._has_charged = self.is_charging

    def lift(self) -> None:
        """Let the wheels drop for half a second."""
        self._lifted_until_s = now_s() + LIFT_S
        self._drive(*STILL)
        if self._mode == SAFE:
            self._enter(PASSIVE)

    def _power_on(self) -> None:
        self._mode = OFF
        self._input = b""
        self._stream = b""
        self._streaming = False
        self._counts = [self._random.uniform(0, 0x10000) for _ in STILL]
        self._busy_until_s = self._lifted_until_s = -math.inf
        self._sleep_s = math.inf

    def _receive(self, data: bytes) -> None:
        if now_s() >= self._sleep_s:
            return
        self._input += data
        while self._input and len(self._input) >= (length := self._command_length()):
            command = self._input[:length]
            self._input = self._input[length:]
            if now_s() >= self._busy_until_s and (self._mode != OFF or command[0] in (RESET, START)):
                self._obey(command[0], command[1:])

    def _command_length(self) -> int:
        if self._mode == OFF:
            return 1
        if self._input[0] in (STREAM, QUERY):
            return 2 + sum(self._input[1:2])
        return 1 + ARGUMENTS.get(self._input[0], 0)

    def _obey(self, opcode: int, arguments: bytes) -> None:
        if opcode in MODES:
            if MODES[opcode] != self._mode:
                # Count from the earliest time that the command can have come, so a host that waits is never ignored.
                self._busy_until_s = self._polled_s + MODE_CHANGE_S
            self._enter(MODES[opcode])
            if opcode == RESET:
                self._send(b"bl-start\r\nRoomba by iRobot!\r\n")
        elif opcode == DRIVE_DIRECT and self._mode >= SAFE:
            right_mmps, left_mmps = struct.unpack(">hh", arguments)
            self._drive(_real_mps(left_mmps), _real_mps(right_mmps))
        elif opcode in (SENSORS, QUERY):
            numbers = arguments[1:] if opcode == QUERY else arguments
            self._send(b"".join(map(self._packet, numbers)))
        elif opcode == STREAM:
            self._stream = arguments[1:]
            self._streaming = True
        elif opcode == RESUME:
            self._streaming = bool(arguments[0])

    def _enter(self, mode: int) -> None:
        self._mode = PASSIVE if mode == SAFE and now_s() < self._lifted_until_s else mode
        self.is_charging = self._is_docked and self._mode < SAFE and (self.is_charging or not self._has_charged)
        self._has_charged |= self.is_charging
        self._sleep_s = now_s() + SLEEP_AFTER_S if self._mode == PASSIVE else math.inf
        if self._mode < SAFE:
            self._drive(*STILL)
        if self._mode == OFF:
            self._stream = b""

    def _period_s(self) -> float:
        return STREAM_PERIOD_S

    def _tick(self, start_s: float, end_s: float) -> None:
        for wheel, speed_mps in enumerate(self.speeds_mps):
            self._counts[wheel] += speed_mps * (end_s - start_s) * COUNTS_PER_M
        if self._streaming and self._stream and end_s < self._sleep_s:
            body = b"".join(bytes([number]) + self._packet(number) for number in self._stream if number in PACKETS)
            frame = bytes([19, len(body) % 256]) + body
            self._send(self._damage(frame + bytes([-sum(frame) % 256])))

    def _packet(self, number: int) -> bytes:
        match number:
            case 7:
                value = 0b0011 * self._wheels.bumped() | 0b1100 * (now_s() < self._lifted_until_s)
            case 22:
                value = 15_123  # In mV. Its low byte is 19, like the start of a frame.
            case 34:
                value = 0b10 * self._is_docked
            case 35:
                value = self._mode + self._mode_error
            case 43 | 44:
                value = round(self._counts[number - 43]) % 0x10000
            case _:
                value = 0
        return value.to_bytes((number in PACKETS) + (number in WIDE_PACKETS))


def _real_mps(asked_mmps: int) -> float:
    stepped_mmps = round(asked_mmps / SPEED_STEP_MMPS) * SPEED_STEP_MMPS
    return max(-TOP_SPEED_MMPS, min(TOP_SPEED_MMPS, stepped_mmps)) / 1000
