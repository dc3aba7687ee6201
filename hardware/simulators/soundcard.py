"""Simulates a 16-bit sound card behind ALSA's `arecord`."""

from __future__ import annotations

import getopt
import struct
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dopplernet.hardware.simulators.support.program import ProgramSimulator, Recording, RefusedError
from dopplernet.hardware.simulators.support.stream import Block

LONG_FLAGS = {
    "--quiet": "-q",
    "--device=": "-D",
    "--file-type=": "-t",
    "--format=": "-f",
    "--channels=": "-c",
    "--rate=": "-r",
    "--period-time=": "-F",
    "--buffer-time=": "-B",
}
DEFAULTS = {"-t": "wav", "-f": "U8", "-c": "1", "-r": "8000", "-F": "0", "-B": "500000"}
SHORTEST_PERIOD_US = 1000


class ArecordProgram(ProgramSimulator):
    """Stands in for `arecord`, and accepts any device name.

    `samples(rate_hz, start_s, count)` returns an array of shape (count, channels) with a full scale of 1. If `rates_hz`
    is given, the card supports only those rates, and uses the nearest.
    """

    ABSENT = "arecord: main:831: audio open error: No such file or directory"
    BUSY = "arecord: main:831: audio open error: Device or resource busy"
    LOST = "arecord: pcm_read:2221: read error: No such device"

    def __init__(
        self,
        path: Path,
        samples: Callable[[float, float, int], NDArray[np.float32]],
        channels: int = 2,
        *,
        rates_hz: Sequence[int] = (),
        crystal_ppm: float = 0.0,
        quirks: float = 0.02,
        seed: int | str = 0,
    ) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self._samples = samples
        self._channels = channels
        self._rates_hz = rates_hz
        self._scale = 1 + 1e-6 * crystal_ppm

    def _start(self, arguments: list[str]) -> Recording:
        flags = _parse(arguments)
        try:
            channels, rate_hz, period_us, buffer_us = (int(flags[flag]) for flag in ("-c", "-r", "-F", "-B"))
        except ValueError as error:
            raise RefusedError("arecord: main:640: invalid argument") from error
        rate_hz *= 1000 if rate_hz < 1000 else 1
        if flags["-t"] not in ("raw", "wav"):
            raise RefusedError(f"arecord: main:599: unrecognized file format {flags['-t']}")
        if not 2000 <= rate_hz <= 192_000:
            raise RefusedError(f"arecord: main:650: bad speed value {rate_hz}")
        if flags["-f"].upper() != "S16_LE":
            raise RefusedError("arecord: set_params:1352: Sample format non available\nAvailable formats:\n- S16_LE")
        if not 1 <= channels <= self._channels:
            raise RefusedError("arecord: set_params:1358: Channels count non available")
        asked_hz = rate_hz
        rate_hz = min(self._rates_hz or [rate_hz], key=lambda own_hz: abs(own_hz - rate_hz))
        period_us = max(SHORTEST_PERIOD_US, period_us or buffer_us // 4)
        count = round(rate_hz * period_us / 1e6)

        def render(start_s: float) -> bytes:
            values = self._samples(rate_hz * self._scale, start_s, count)[:, :channels]
            return np.clip(np.rint(values * 32768), -32768, 32767).astype("<i2").tobytes()

        raw = flags["-t"] == "raw"
        layout = {1: "Mono", 2: "Stereo"}.get(channels, f"Channels {channels}")
        banner = f"Recording {'raw data' if raw else 'WAVE'} 'stdin' : Signed 16 bit Little Endian, Rate {asked_hz} Hz"
        warning = ""
        if abs(rate_hz / asked_hz - 1) > 0.05:
            warning = f"Warning: rate is not accurate (requested = {asked_hz}Hz, got = {rate_hz}Hz)\n"
        return Recording(
            "" if "-q" in flags else f"{banner}, {layout}\n{warning}",
            Block(count / rate_hz / self._scale, render),
            depth=max(2, buffer_us // period_us),
            header=b"" if raw else _wave_header(channels, rate_hz),
        )


def _parse(arguments: list[str]) -> dict[str, str]:
    """Return the value of each flag, under its short name."""
    try:
        pairs, files = getopt.gnu_getopt(arguments, "qD:t:f:c:r:F:B:", [name[2:] for name in LONG_FLAGS])
    except getopt.GetoptError as error:
        raise RefusedError(f"arecord: unrecognized option '{error.opt}'") from error
    if files not in ([], ["-"]):
        raise RefusedError(f"{files[0]}: Permission denied")
    return DEFAULTS | {LONG_FLAGS.get(f"{flag}=", LONG_FLAGS.get(flag, flag)): value for flag, value in pairs}


def _wave_header(channels: int, rate_hz: int) -> bytes:
    form = struct.pack("<IHHIIHH", 16, 1, channels, rate_hz, 2 * channels * rate_hz, 2 * channels, 16)
    return struct.pack("<4sI8s20s4sI", b"RIFF", 2**31 + 36, b"WAVEfmt ", form, b"data", 2**31)
