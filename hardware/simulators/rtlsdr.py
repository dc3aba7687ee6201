"""Simulates an RTL-SDR dongle with an R820T tuner, behind `rtl_tcp` or `rtl_sdr`."""

from __future__ import annotations

import asyncio
import getopt
import re
import socket
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopplernet.hardware.simulators.support.program import ProgramSimulator, Recording, RefusedError
from dopplernet.hardware.simulators.support.sockets import serve_tcp
from dopplernet.hardware.simulators.support.stream import Block, StreamSimulator


class TunerState(NamedTuple):
    centre_hz: float
    rate_hz: float
    gain_db: float | None  # None is automatic.


# Takes the true tuning, the time of the first sample and their count. Full scale is 1.
Samples = Callable[[TunerState, float, int], NDArray[np.complex64]]

DEFAULT = TunerState(100e6, 2_048_000.0, None)
BLOCK_BYTES = 262_144
R820T = 5
SERIAL = "dongle"
GAINS_DB = (
    *(0.0, 0.9, 1.4, 2.7, 3.7, 7.7, 8.7, 12.5, 14.4, 15.7, 16.6, 19.7, 20.7, 22.9, 25.4),
    *(28.0, 29.7, 32.8, 33.8, 36.4, 37.2, 38.6, 40.2, 42.1, 43.4, 43.9, 44.5, 48.0, 49.6),
)
# The real server queues some 500 blocks, which would take 130 MB.
TCP_DEPTH = 64
USB_DEPTH = 15
SET_CENTRE = 0x01
SET_RATE = 0x02
SET_GAIN_MODE = 0x03
SET_GAIN = 0x04
SET_GAIN_INDEX = 0x0D

USAGE = "Usage:\t -f frequency [-s samplerate] [-d device] [-g gain] [-p ppm_error] [-b output_block_size] -"
FOUND = f"Found 1 device(s):\n  0:  Realtek, RTL2838UHIDIR, SN: {SERIAL}\n\n"
USING = "Using device 0: Generic RTL2832U OEM\n"


class RtlTcpSimulator(StreamSimulator):
    """Serves one client at a time on 127.0.0.1. A new tuning applies from the next block that begins."""

    link_bytes_per_s = 40e6 / 8  # fair Wi-Fi, over which a block takes 52 ms

    def __init__(
        self, port: int, samples: Samples, *, crystal_ppm: float = 0.0, quirks: float = 0.02, seed: int | str = 0
    ) -> None:
        super().__init__(quirks=quirks, seed=seed)
        self.port = port
        self._samples = samples
        self._ppm = crystal_ppm

    async def serve(self) -> None:
        self._tuning = DEFAULT
        self._turn = asyncio.Lock()
        await serve_tcp(self.port, self._attend)

    async def _attend(self, client: socket.socket) -> None:
        async with self._turn:
            while self.silent:  # noqa: ASYNC110 - a plain attribute cannot be awaited
                await asyncio.sleep(0.05)
            self._input = b""
            await asyncio.get_running_loop().sock_sendall(client, struct.pack(">4sII", b"RTL0", R820T, len(GAINS_DB)))
            await self._stream(
                client, lambda: _block(self._samples, self._tuning, BLOCK_BYTES, self._ppm), TCP_DEPTH, self._receive
            )

    def _receive(self, data: bytes) -> None:
        self._input += data
        while len(self._input) >= 5:
            self._obey(*struct.unpack_from(">Bi", self._input))
            self._input = self._input[5:]

    def _obey(self, code: int, value: int) -> None:
        centre_hz, rate_hz, gain_db = self._tuning
        if code == SET_CENTRE and _tunes_to(value):
            centre_hz = float(value)
        elif code == SET_RATE and _samples_at(value):
            rate_hz = float(value)
        elif code == SET_GAIN_MODE:
            gain_db = 0.0 if value else None
        elif code == SET_GAIN and gain_db is not None:
            gain_db = _nearest_gain_db(value / 10)
        elif code == SET_GAIN_INDEX and gain_db is not None and value in range(len(GAINS_DB)):
            gain_db = GAINS_DB[value]
        self._tuning = TunerState(centre_hz, rate_hz, gain_db)


class RtlSdrProgram(ProgramSimulator):
    """Stands in for `rtl_sdr`, with one dongle whose serial number is "dongle"."""

    ABSENT = "No supported devices found."
    BUSY = f"{FOUND}{USING}usb_claim_interface error -6\nFailed to open rtlsdr device #0."
    LOST = "\nLibrary error -5, exiting..."

    def __init__(
        self, path: Path, samples: Samples, *, crystal_ppm: float = 0.0, quirks: float = 0.02, seed: int | str = 0
    ) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self._samples = samples
        self._ppm = crystal_ppm

    def _start(self, arguments: list[str]) -> Recording:
        try:
            pairs, files = getopt.gnu_getopt(arguments, "d:f:s:g:b:p:S")
        except getopt.GetoptError as error:
            raise RefusedError(f"rtl_sdr: invalid option -- '{error.opt}'\n{USAGE}") from error
        if files != ["-"]:
            raise RefusedError(USAGE)
        flags = dict(pairs)
        device = flags.get("-d", "0")
        if not (re.fullmatch("0+", device) or SERIAL.startswith(device) or SERIAL.endswith(device)):
            raise RefusedError(f"{FOUND}No matching devices found.")

        # A value that the dongle rejects earns a warning, and the stream starts all the same.
        lines = [f"{FOUND}{USING}Found Rafael Micro R820T tuner"]
        if not 512 <= (size := int(_number(flags.get("-b", str(BLOCK_BYTES))))) <= 16 * BLOCK_BYTES:
            lines.insert(0, "Output block size wrong value, falling back to default")
            size = BLOCK_BYTES
        rate_hz = int(_number(flags.get("-s", str(DEFAULT.rate_hz))))
        lines.append(f"Sampling at {rate_hz} S/s." if _samples_at(rate_hz) else "WARNING: Failed to set sample rate.")
        centre_hz = int(_number(flags.get("-f", str(DEFAULT.centre_hz))))
        lines.append(f"Tuned to {centre_hz} Hz." if _tunes_to(centre_hz) else "WARNING: Failed to set center freq.")
        gain_tenths = int(_number(flags.get("-g", "0")) * 10)
        gain_db = _nearest_gain_db(gain_tenths / 10) if gain_tenths else None
        lines.append(f"Tuner gain set to {'automatic' if gain_db is None else f'{gain_db:.2f} dB'}.")
        lines.append("Reading samples in async mode...\n")
        tuning = TunerState(
            float(centre_hz) if _tunes_to(centre_hz) else DEFAULT.centre_hz,
            float(rate_hz) if _samples_at(rate_hz) else DEFAULT.rate_hz,
            gain_db,
        )
        # USB transfers come in multiples of 512 bytes; any other size is replaced without a word.
        return Recording(
            "\n".join(lines), _block(self._samples, tuning, BLOCK_BYTES if size % 512 else size, self._ppm), USB_DEPTH
        )


def _block(samples: Samples, tuning: TunerState, size: int, crystal_ppm: float) -> Block:
    scale = 1 + 1e-6 * crystal_ppm
    tuning = TunerState(tuning.centre_hz * scale, tuning.rate_hz * scale, tuning.gain_db)

    def render(start_s: float) -> bytes:
        values = np.ascontiguousarray(samples(tuning, start_s, size // 2), np.complex64).view(np.float32)
        return np.clip(np.rint(values * 127.5 + 127.5), 0, 255).astype(np.uint8).tobytes()

    return Block(size // 2 / tuning.rate_hz, render)


def _samples_at(rate_hz: int) -> bool:
    return 225_000 < rate_hz <= 300_000 or 900_000 < rate_hz <= 3_200_000


def _tunes_to(centre_hz: int) -> bool:
    return 24e6 <= centre_hz <= 1766e6


def _nearest_gain_db(asked_db: float) -> float:
    return min(GAINS_DB, key=lambda gain_db: abs(gain_db - asked_db))


def _number(text: str) -> float:
    """Parse a number as `rtl_sdr` does: the leading number or else zero, times any suffix k, M or G."""
    number = re.match(r"[-+]?\d+\.?\d*(e[-+]?\d\d?)?", text)
    return float(number[0]) * {"k": 1e3, "m": 1e6, "g": 1e9}.get(text[-1].lower(), 1.0) if number else 0.0
