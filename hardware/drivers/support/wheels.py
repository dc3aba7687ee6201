"""The base class for drivers of robot bases. It halts the wheels whenever commands or the base's reports stop."""

from __future__ import annotations

import contextlib
import math
import time
from abc import abstractmethod
from collections.abc import AsyncIterator, Callable, Iterable
from typing import ClassVar, Generic, TypeVar

from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings
from dopplernet.hardware.drivers.support.serial_port import SerialPort, open_serial

SEND_PERIOD_S = 0.05
COMMAND_LIFE_S = 0.5
SILENCE_S = 0.6
# A bump is reported for this long after it ends, so that a slower reader cannot miss it.
BUMP_LASTS_S = 0.25
STILL = (0.0, 0.0)
NO_ANSWER = "the base does not answer; switch it on or wake it, and check the cable and the baud rate"

S = TypeVar("S", bound=Settings)


class WheelDriver(Driver[S], Generic[S]):
    job = "base"
    half_track_m: ClassVar[float]
    top_speed_mps: ClassVar[float]

    def __init__(self, settings: S, context: Context) -> None:
        super().__init__(settings, context)
        self._speeds_mps = STILL
        self._told_s = -math.inf
        self._bumped_s = -math.inf

    def drive(self, left_mps: float, right_mps: float) -> None:
        self._speeds_mps = (left_mps, right_mps)
        self._told_s = time.monotonic()

    def is_bumped(self) -> bool:
        return time.monotonic() - self._bumped_s < BUMP_LASTS_S

    def bump(self) -> None:
        self._bumped_s = time.monotonic()

    @abstractmethod
    def command(self, left_mps: float, right_mps: float) -> bytes: ...

    @contextlib.asynccontextmanager
    async def connected(self, path: str, baud: int, farewell: bytes) -> AsyncIterator[SerialPort]:
        async with open_serial(path, baud, holds_rts=True) as port:
            try:
                yield port
            finally:
                with contextlib.suppress(OSError, DeviceError):
                    port.write(farewell)

    async def keep_driving(
        self, port: SerialPort, parse: Callable[[bytes], Iterable[bytes]], hear: Callable[[bytes], None]
    ) -> None:
        """Send the wheels' speeds until the base falls silent.

        `hear` is called with each report, and must call `ready` once the base can drive.
        """
        heard_s = time.monotonic()
        while time.monotonic() - heard_s < SILENCE_S:
            is_fresh = self.working.is_set() and time.monotonic() - self._told_s < COMMAND_LIFE_S
            left_mps, right_mps = self._speeds_mps if is_fresh else STILL
            if self.is_bumped() and left_mps + right_mps > 0:
                left_mps, right_mps = STILL
            port.write(self.command(left_mps, right_mps))
            async for report in port.frames(parse, SEND_PERIOD_S):
                heard_s = time.monotonic()
                hear(report)
        raise DeviceError(NO_ANSWER)


class Frames:
    """Splits bytes into frames that have a known start and a checksum.

    Any complete, valid frame is accepted at once, so a false start cannot delay the real frame after it.
    """

    def __init__(self, start: bytes, length_of: Callable[[int], int], is_sound: Callable[[bytes], bool]) -> None:
        """`length_of` gives a frame's whole length from the byte after its start."""
        self._start = start
        self._length_of = length_of
        self._is_sound = is_sound
        self._held = b""

    def feed(self, data: bytes) -> list[bytes]:
        held = self._held + data
        frames = []
        at = 0
        used = 0
        while 0 <= (at := held.find(self._start, at)) < len(held) - len(self._start):
            end = at + self._length_of(held[at + len(self._start)])
            if end <= len(held) and self._is_sound(held[at:end]):
                frames.append(held[at:end])
                used = at + 1
            at += 1
        self._held = held[max(used, len(held) - self._length_of(255)) :]
        return frames
