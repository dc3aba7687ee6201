"""Drives an RTL-SDR through the `rtl_sdr` program or an `rtl_tcp` server.

The dongle is tuned beside the channel, to keep the carriers clear of its spike at 0 Hz.
"""

from __future__ import annotations

import asyncio
import contextlib
import struct
from collections.abc import Callable, Sequence
from typing import Annotated, Generic, Literal, TypeVar

import numpy as np
from msgspec import Meta

from dopplernet.estimator.signal.beat import TUNING_OFFSET_HZ, channel_bursts, channel_tones
from dopplernet.estimator.signal.bursts import Burst
from dopplernet.estimator.signal.tones import Samples, Tone
from dopplernet.hardware.drivers.driver import DeviceError
from dopplernet.hardware.drivers.support.diagnosis import is_loaded
from dopplernet.hardware.drivers.support.sample_buffer import SampleBuffer
from dopplernet.hardware.drivers.support.stream import MAX_CLIPPED_FRACTION, SILENCE_S, StreamDriver, StreamSettings

PIPE_BLOCK_BYTES = 16_384
TCP_BLOCK_BYTES = 262_144
PROCESSING_S = 0.1
SHORTEST_LOSS_S = 0.02
SET_CENTRE = 0x01
SET_RATE = 0x02
SET_MANUAL_GAIN = 0x03
SET_GAIN = 0x04
SET_AGC = 0x08
TV_DRIVER = "dvb_usb_rtl28xxu"


class _DongleSettings(StreamSettings, frozen=True, kw_only=True):
    gain_db: Annotated[float, Meta(ge=0.9, le=49.6)] = 19.7  # 0 would mean automatic
    rate_hz: Literal[240_000, 960_000, 1_024_000] = 240_000  # the rates that the chip makes exactly


class RtlSdrSettings(_DongleSettings, frozen=True, kw_only=True):
    serial: str = "0"
    program: str = "rtl_sdr"

    def latency_s(self) -> float:
        return PIPE_BLOCK_BYTES / 2 / self.rate_hz + PROCESSING_S


class RtlTcpSettings(_DongleSettings, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 1234

    def latency_s(self) -> float:
        return TCP_BLOCK_BYTES / 2 / self.rate_hz + PROCESSING_S


S = TypeVar("S", bound=_DongleSettings)
T = TypeVar("T")


def _samples(data: bytes) -> Samples:
    return (np.frombuffer(data, np.uint8) - np.float32(127.5)).astype(np.float32, copy=False).view(np.complex64)


class Dongle(StreamDriver[S], Generic[S]):
    """The base class of both RTL-SDR drivers, which finds tones and bursts in the I/Q samples."""

    job = "iq"

    @property
    def _centre_hz(self) -> int:
        """The frequency to tune to, corrected for the error of the crystal, which also sets the sample rate."""
        return round((self.context.carrier_hz - TUNING_OFFSET_HZ) / (1 + 1e-6 * self.settings.ppm))

    async def samples(self, start_s: float, end_s: float) -> Samples | None:
        """Return a window's samples, or None if some were lost. Their 0 Hz is TUNING_OFFSET_HZ below the carrier."""
        return _samples(data) if (data := await self.window(start_s, end_s)) else None

    async def tones(self, frequency_hz: float, start_s: float, end_s: float) -> Sequence[Tone]:
        return await self._find(channel_tones, frequency_hz, start_s, end_s)

    async def bursts(self, frequency_hz: float, start_s: float, end_s: float) -> Sequence[Burst]:
        return await self._find(channel_bursts, frequency_hz, start_s, end_s)

    async def _find(
        self, method: Callable[[Samples, float, float], list[T]], frequency_hz: float, start_s: float, end_s: float
    ) -> list[T]:
        if not (data := await self.window(start_s, end_s)):
            return []
        offset_hz = frequency_hz - self._centre_hz * (1 + 1e-6 * self.settings.ppm)
        return await asyncio.to_thread(lambda: method(_samples(data), self.buffer.rate_hz, offset_hz))

    def _new_buffer(self, block_bytes: int) -> SampleBuffer:
        rate_hz = self.settings.rate_hz
        frames = block_bytes // 2
        # At a high rate a block is shorter than the delays on a busy machine, which must not be mistaken for losses.
        return SampleBuffer(2 * rate_hz, 2, max(frames / rate_hz, SHORTEST_LOSS_S), frames)

    def doubts(self) -> Sequence[str]:
        levels = np.frombuffer(self.buffer.newest(0.05), np.uint8)
        if len(levels) and np.mean((levels == 0) | (levels == 255)) > MAX_CLIPPED_FRACTION:
            return ["the samples are clipped; lower gain_db, or move it away from the transmitters"]
        if len(levels) and levels.min() == levels.max():
            return ["the samples never change; unplug it, and check the USB power"]
        return super().doubts()


class RtlSdr(Dongle[RtlSdrSettings]):
    settings_type = RtlSdrSettings

    async def stream(self) -> None:
        settings = self.settings
        flags = {
            "-d": settings.serial,
            "-f": self._centre_hz,
            "-s": settings.rate_hz,
            "-g": settings.gain_db,
            "-b": PIPE_BLOCK_BYTES,
        }
        held = f"put `blacklist {TV_DRIVER}` in /etc/modprobe.d/, and reboot" if is_loaded(TV_DRIVER) else ""
        remedies = {
            "usb_claim_interface": f"the kernel's TV driver may hold it: {held}"
            if held
            else "stop the program that holds it",
            "usb_open error": "add this user to the group plugdev, and log in again",
            "No matching devices": "set serial to one that `rtl_test` lists",
            "No supported devices": "plug the dongle in, and check the USB power",
        }
        words = [settings.program, *(str(word) for flag in flags.items() for word in flag), "-"]
        await self.read_program(words, self._new_buffer(PIPE_BLOCK_BYTES), "rtl-sdr", remedies)


class RtlTcp(Dongle[RtlTcpSettings]):
    settings_type = RtlTcpSettings

    async def stream(self) -> None:
        settings = self.settings
        where = f"{self.settings.host}:{self.settings.port}"
        with contextlib.ExitStack() as closing:
            try:
                async with asyncio.timeout(SILENCE_S):
                    reader, writer = await asyncio.open_connection(settings.host, settings.port)
                    closing.callback(writer.close)
                    header = await reader.readexactly(12)
            except (OSError, EOFError, UnicodeError) as error:
                raise DeviceError(f"no rtl_tcp answers at {where}; start it, or stop its other client") from error
            if not header.startswith(b"RTL0"):
                raise DeviceError(f"what answers at {where} is not rtl_tcp; check the port")
            commands = {
                SET_RATE: settings.rate_hz,
                SET_CENTRE: self._centre_hz,
                SET_AGC: 0,
                SET_MANUAL_GAIN: 1,
                SET_GAIN: round(10 * settings.gain_db),
            }
            writer.write(b"".join(struct.pack(">BI", *command) for command in commands.items()))
            # Blocks at the old tuning, and the old rate, are still on their way.
            try:
                async with asyncio.timeout(2 * SILENCE_S):
                    await reader.readexactly(3 * TCP_BLOCK_BYTES)
            except (TimeoutError, EOFError) as error:
                raise DeviceError(f"rtl_tcp at {where} gives no samples; restart it") from error
            found = f"{settings.rate_hz} samples a second from {where}"
            await self.read_stream(reader, self._new_buffer(TCP_BLOCK_BYTES), found)
        raise DeviceError(f"rtl_tcp at {where} has closed the connection; check that it runs")
