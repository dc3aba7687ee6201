"""Guesses the data type of headerless samples from their bytes, where the evidence is clear.

Read as the right type, a signal is smooth and takes few bits to describe. Read as a wrong type, it looks like noise.
"""

from __future__ import annotations

import logging
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dopplernet.formats.samples.wav import is_wav

log = logging.getLogger(__name__)

MIN_BYTES = 2048
LOOK_BYTES = 1 << 15
MAX_SILENT_BYTES = 1 << 24
# Both are in bits per sample. A difference of PLAIN_BITS is clear evidence. Random bytes cost 7.6.
PLAIN_BITS = 0.7
RANDOM_BITS = 7.0
_WORDS = {
    "f32_le": "32-bit floats",
    "i16_le": "signed 16-bit numbers",
    "u16_le": "unsigned 16-bit numbers",
    "i16_be": "big-endian signed 16-bit numbers",
    "u16_be": "big-endian unsigned 16-bit numbers",
    "i8": "signed bytes",
    "u8": "unsigned bytes",
}


class CheckedSamples:
    """Passes a stream on, and warns if its bytes do not fit the type. It reads nothing ahead, as a pipe may be slow."""

    def __init__(self, path: Path, stream: IO[bytes], datatype: str) -> None:
        self._path = path
        self._stream = stream
        self._datatype = datatype
        self._seen: bytes | None = b""
        self._count = 0

    def read(self, count: int, /) -> bytes:
        data = self._stream.read(count)
        if self._seen is not None:
            self._seen += data if self._seen else _after_silence(data[-self._count % 4 :])
            self._count += len(data)
            if len(self._seen) >= LOOK_BYTES or len(data) < count:
                self._check(self._seen[:LOOK_BYTES])
                self._seen = None
        return data

    def _check(self, data: bytes) -> None:
        given = self._datatype[1:].replace("8_le", "8").replace("8_be", "8")
        fitting = _fitting_types(data)
        if is_wav(data):
            log.warning("%s is read as bare samples, but it is a WAV file; name it .wav, with no --format", self._path)
        # Wider types can pass for pairs of narrower ones, but not for floats.
        elif fitting and given not in fitting and (given in _WORDS or fitting == ["f32_le"]):
            log.warning(
                "%s is read as %s, but its bytes look like %s; if they are, give --format %s",
                self._path,
                self._datatype,
                _WORDS[fitting[0]],
                self._datatype[0] + fitting[0],
            )


def format_hint(stream: IO[bytes]) -> str:
    """Return advice on which --format to give for a file of unknown type."""
    data = b""
    for _ in range(MAX_SILENT_BYTES // LOOK_BYTES):
        if data := _after_silence(stream.read(LOOK_BYTES)):
            break
    if not (fitting := _fitting_types(data + stream.read(LOOK_BYTES - len(data)))):
        return "if it holds bare samples, add --format with their type, as SigMF names it"
    return f"its bytes look like {_WORDS[fitting[0]]}, so add --format c{fitting[0]} for I/Q, or r{fitting[0]} for mono"


def _after_silence(data: bytes) -> bytes:
    words = np.frombuffer(data, np.uint32, len(data) // 4)
    changes = words != words[:1]
    return data[4 * (int(changes.argmax()) - 1) :] if changes.any() else b""


def _fitting_types(data: bytes) -> list[str]:
    """Return the types that fit the bytes, the likeliest first. The list is empty if the bytes are inconclusive."""
    data = data[: len(data) // 4 * 4]
    if len(data) < MIN_BYTES or (data.isascii() and b"\n" in data and b"\0" not in data and b"\x7f" not in data):
        return []
    with np.errstate(invalid="ignore"):
        floats = np.frombuffer(data, "<f4")[np.frombuffer(data, np.uint32) != 0]
        if not len(floats) or np.mean((np.abs(floats) > 1e-20) & (np.abs(floats) < 1e12)) < 0.95:
            return _integer_types(data)
        # Integers with a large offset also look like plausible floats, but those all have the same sign.
        return ["f32_le"] if 0.05 < np.mean(floats < 0) < 0.95 else [*_integer_types(data), "f32_le"]


def _integer_types(data: bytes) -> list[str]:
    def costs(code: str) -> NDArray[np.float64]:
        """Return the cost in bits of each number in a group of four bytes, which holds one or two I/Q pairs."""
        return _cost_bits(np.frombuffer(data, code).reshape(len(data) // 4, -1))

    narrow = {"u8": costs("u1"), "i8": costs("i1")}
    even, odd = np.minimum(*narrow.values()).reshape(2, 2).T
    if not (is_live := even + odd > 0).any():
        return []
    could_be_wide = False
    for order, ending, low, high in (("<", "le", even, odd), (">", "be", odd, even)):
        wide = {f"i16_{ending}": costs(f"{order}i2"), f"u16_{ending}": costs(f"{order}u2")}
        # If two bytes belong together, they cost no more as one number than apart.
        extra = (np.minimum(*wide.values()) - low - high)[is_live].max()
        if extra < 2 * PLAIN_BITS and ((low > high + PLAIN_BITS) & (high > 0))[is_live].all():
            return _cheapest(wide)
        could_be_wide |= extra < PLAIN_BITS
    is_even = (np.abs(even - odd) < PLAIN_BITS).all()
    return _cheapest(narrow) if is_even and even.max() < RANDOM_BITS and not could_be_wide else []


def _cheapest(costs_bits: dict[str, NDArray[np.float64]]) -> list[str]:
    means = {name: float(bits.mean()) for name, bits in costs_bits.items()}
    return [name for name in sorted(means, key=means.__getitem__) if means[name] < min(means.values()) + PLAIN_BITS]


def _cost_bits(columns: NDArray[Any]) -> NDArray[np.float64]:
    """Estimate the bits per sample of each column, from the mean log of its spectrum relative to rounding noise."""
    window = np.hanning(len(columns))[:, None]
    power = np.abs(np.fft.rfft(window * (columns - columns.mean(axis=0)), axis=0)) ** 2 / np.sum(window**2)
    return np.asarray(np.log2(1 + 12 * power).mean(axis=0) / 2)
