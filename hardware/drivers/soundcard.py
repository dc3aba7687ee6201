"""Reads an analog I/Q radar, or a radio's RSSI pin, from a sound card's line input through ALSA's `arecord`."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Generic, Literal, TypeVar

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS
from dopplernet.estimator.signal.beat import METHODS
from dopplernet.estimator.signal.speed import range_rate, range_rates
from dopplernet.estimator.signal.tones import Samples
from dopplernet.hardware.drivers.support.sample_buffer import SampleBuffer
from dopplernet.hardware.drivers.support.stream import MAX_CLIPPED_FRACTION, StreamDriver, StreamSettings

PERIOD_S = 0.02
BUFFER_S = 0.5
PROCESSING_S = 0.1
REMEDIES = {
    "Channels count": "use a card with a stereo line input",
    "busy": "stop the program that holds it",
    "Permission denied": "add this user to the group audio, and log in again",
    "open error": "set card to one that `arecord -L` lists",
}


class _CardSettings(StreamSettings, frozen=True, kw_only=True):
    card: str = "default"
    rate_hz: Annotated[int, Meta(ge=8000, le=192_000)] = 48_000
    program: str = "arecord"

    def latency_s(self) -> float:
        return PERIOD_S + PROCESSING_S


class SoundRadarSettings(_CardSettings, frozen=True, kw_only=True):
    positive: Literal["approaching", "receding"] = "approaching"
    band_mps: tuple[Annotated[float, Meta(ge=0)], Annotated[float, Meta(gt=0)]] = (0.12, 10.0)


class SoundRssiSettings(_CardSettings, frozen=True, kw_only=True):
    method: Literal["spectrum", "peaks"] = "spectrum"


S = TypeVar("S", bound=_CardSettings)
T = TypeVar("T")


def _levels(data: bytes) -> NDArray[np.float32]:
    return np.frombuffer(data, "<i2").astype(np.float32)


class _SoundCard(StreamDriver[S], Generic[S]):
    channels: ClassVar[int]
    # If the card lacks the rate that is asked for, ALSA picks the nearest of these, and `arecord` carries on.
    other_rates_hz = (8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 88_200, 96_000, 176_400, 192_000)

    async def stream(self) -> None:
        settings = self.settings
        words = [settings.program, "-q", "-D", settings.card, "-t", "raw", "-f", "S16_LE"]
        words += ["-c", str(self.channels), "-r", str(settings.rate_hz)]
        words += [f"--period-time={PERIOD_S * 1e6:.0f}", f"--buffer-time={BUFFER_S * 1e6:.0f}"]
        buffer = SampleBuffer(2 * self.channels * settings.rate_hz, 2 * self.channels, PERIOD_S)
        await self.read_program(words, buffer, "alsa-utils", REMEDIES)

    def doubts(self) -> Sequence[str]:
        if not len(frames := _levels(self.buffer.newest(0.1)).reshape(-1, self.channels)):
            return ()
        if np.mean(np.abs(frames) >= 32767) > MAX_CLIPPED_FRACTION:
            return ["the samples are clipped; lower the capture level in `alsamixer`"]
        if not np.ptp(frames, axis=0).all():
            return ["a channel is silent; check its wire, and unmute the line input in `alsamixer`"]
        if self.channels == 2 and np.array_equal(*frames.T):
            return ["both channels are the same, so speeds have no sign; use a stereo line input"]
        return super().doubts()


class SoundRadar(_SoundCard[SoundRadarSettings]):
    job = "radar"
    settings_type = SoundRadarSettings
    channels = 2

    async def measure(self, start_s: float, end_s: float) -> float | None:
        found = await self._analysed(range_rate, start_s, end_s)
        return found and self._signed(found[0])

    async def speeds(self, start_s: float, end_s: float) -> list[float]:
        return [self._signed(rate_mps) for rate_mps, _ in await self._analysed(range_rates, start_s, end_s) or ()]

    async def _analysed(
        self, method: Callable[[Samples, float, float, tuple[float, float]], T], start_s: float, end_s: float
    ) -> T | None:
        if not (data := await self.window(start_s, end_s)):
            return None
        samples = _levels(data).view(np.complex64)
        wavelength_m = SPEED_OF_LIGHT_MPS / self.context.carrier_hz
        return await asyncio.to_thread(method, samples, self.buffer.rate_hz, wavelength_m, self.settings.band_mps)

    def _signed(self, rate_mps: float) -> float:
        return rate_mps if self.settings.positive == "approaching" else -rate_mps


class SoundRssi(_SoundCard[SoundRssiSettings]):
    job = "rssi"
    settings_type = SoundRssiSettings
    channels = 1

    async def beat(self, frequency_hz: float, start_s: float, end_s: float, *, in_band: bool) -> float | None:
        if not (data := await self.window(start_s, end_s)):
            return None
        method = METHODS[self.settings.method if in_band else "spectrum"]
        tone = await asyncio.to_thread(method, _levels(data), self.buffer.rate_hz)
        return tone and tone.frequency_hz
