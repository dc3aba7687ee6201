"""Streams files of raw samples: WAV, SigMF, and headerless samples such as `rtl_sdr` and GQRX write.

The usual libraries fail on some of these. `soundfile` finds no samples in a WAV whose size was left at zero, and loses
samples of an RF64 from a pipe. `sigmf` has no 24-bit types, and refuses an archive whose metadata strays from the
schema.
"""

from __future__ import annotations

import contextlib
import io
import json
import logging
import re
import sys
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol, cast

import numpy as np

from dopplernet.estimator.signal.tones import Samples
from dopplernet.formats.samples.bare import CheckedSamples, format_hint
from dopplernet.formats.samples.wav import Wav, is_wav
from dopplernet.formats.text import InputError, read_text

log = logging.getLogger(__name__)

SUFFIXES = {".cu8": "cu8", ".cs8": "ci8", ".cs16": "ci16_le", ".cf32": "cf32_le", ".cfile": "cf32_le"}
MAX_METADATA_BYTES = 64 << 20
_DATATYPE = re.compile(r"([cr])(?:([iu])(8)(?:_[lb]e)?|([iuf])(16|24|32|64)_([lb])e)")
# GQRX writes gqrx_YYYYMMDD_HHMMSS_FREQUENCY_RATE_fc.raw. People change the first word, and add to the last.
_GQRX_NAME = re.compile(r"_\d{6,8}_\d{6}_(\d{1,12})_(\d{1,12})_fc(?![a-z])")


class _Readable(Protocol):
    def read(self, count: int, /) -> bytes: ...


@dataclass(frozen=True)
class SampleFile:
    """An open stream of samples, with its data type, and its rate and carrier if the file states them."""

    path: Path
    stream: _Readable
    datatype: str
    rate_hz: float | None = None
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        if not _DATATYPE.fullmatch(self.datatype) or "f24" in self.datatype:
            raise InputError(
                f"{self.path}: the format {self.datatype!r} is not known; use one like cu8, ci16_le, rf32_le"
            )

    @property
    def is_iq(self) -> bool:
        return self.datatype.startswith("c")

    def windows(self, count: float) -> Iterator[tuple[int, Samples]]:
        """Yield each complete window of about `count` samples, with the index of its first sample.

        `count` may be fractional. Each boundary is rounded separately, so rounding errors do not add up.
        """
        bits = int(re.findall(r"\d+", self.datatype)[0])
        frame_bytes = bits // 8 * (1 + self.is_iq)
        first = 0
        number = 1
        while True:
            last = round(number * count)
            if len(data := self.stream.read((last - first) * frame_bytes)) < (last - first) * frame_bytes:
                return
            yield first, self._decode(data, bits)
            first = last
            number += 1

    def _decode(self, data: bytes, bits: int) -> Samples:
        kind = self.datatype[1]
        order = ">" if self.datatype.endswith("_be") else "<"
        if bits == 24:  # a zero byte at the low end makes each a 32-bit number
            low_end = (1, 0) if order == "<" else (0, 1)
            data = np.pad(np.frombuffer(data, np.uint8).reshape(-1, 3), ((0, 0), low_end)).tobytes()
            bits = 32
        raw = np.frombuffer(data, f"{order}{kind}{bits // 8}")
        if kind == "f":  # floats may have any scale, and may be NaN or infinite
            with np.errstate(invalid="ignore"):
                raw = np.nan_to_num(raw.astype(float), posinf=0, neginf=0)
            values = (raw / (np.abs(raw).max() if np.abs(raw).max() > 1e6 else 1)).astype(np.float32)
        else:
            values = (raw.astype(np.float32) / np.float32(2 ** (bits - 1))) - np.float32(kind == "u")
        return np.asarray(values.view(np.complex64) if self.is_iq else values)


@contextlib.contextmanager
def open_samples(path: Path, datatype: str | None) -> Iterator[SampleFile]:
    """Open a file of samples, or standard input for "-". Give `datatype` only for headerless samples."""
    suffix = path.suffix.lower()
    with contextlib.ExitStack() as closing:
        if suffix in (".sigmf-meta", ".sigmf-data") and not datatype:
            yield _sigmf_pair(path, closing)
            return
        stream = cast("io.BufferedReader", sys.stdin.buffer) if str(path) == "-" else _open(path, closing)
        datatype = (datatype or SUFFIXES.get(suffix, "")).lower()
        if suffix not in (".wav", ".sigmf") and (named := _GQRX_NAME.search(path.name)):
            yield _gqrx(path, stream, datatype or "cf32_le", int(named[1]), int(named[2]))
        elif datatype:
            yield SampleFile(path, CheckedSamples(path, stream, datatype), datatype)
        else:
            yield _sigmf_archive(path, stream) if suffix == ".sigmf" else _wav(path, stream)


def _open(path: Path, closing: contextlib.ExitStack) -> io.BufferedReader:
    try:
        return closing.enter_context(path.open("rb"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error


def _gqrx(path: Path, stream: IO[bytes], datatype: str, carrier_hz: int, rate_hz: int) -> SampleFile:
    log.warning(
        "%s is named as GQRX names its files, so it is taken as %s at %d samples a second, with a carrier of %d Hz, "
        "unless --rate or --carrier says otherwise",
        path,
        datatype,
        rate_hz,
        carrier_hz,
    )
    return SampleFile(path, CheckedSamples(path, stream, datatype), datatype, rate_hz or None, carrier_hz or None)


def _wav(path: Path, stream: io.BufferedReader) -> SampleFile:
    if not is_wav(start := stream.read(12)):
        raise InputError(f"{path}: this is neither WAV nor SigMF; {format_hint(stream)}")
    wav = Wav(path, stream, start)
    return SampleFile(path, wav, wav.form.datatype, wav.form.rate_hz or None)


def _sigmf_pair(path: Path, closing: contextlib.ExitStack) -> SampleFile:
    meta = path.with_suffix(".sigmf-meta")
    about, capture = _sigmf_fields(meta, read_text(meta))
    data = meta.with_name(Path(str(about.get("core:dataset") or path.with_suffix(".sigmf-data"))).name or "-")
    return _sigmf(meta, _open(data, closing), about, capture)


def _sigmf_archive(path: Path, stream: IO[bytes]) -> SampleFile:
    try:
        archive = tarfile.TarFile(fileobj=stream)
        members = {Path(member.name).suffix: member for member in reversed(archive.getmembers())}
        meta, data = (archive.extractfile(members[suffix]) for suffix in (".sigmf-meta", ".sigmf-data"))
        if meta is not None and data is not None:
            text = meta.read(MAX_METADATA_BYTES).decode(errors="replace")
            return _sigmf(path, data, *_sigmf_fields(path, text))
    except (tarfile.TarError, KeyError):
        pass
    raise InputError(f"{path}: this is no whole SigMF archive; give the .sigmf-meta file beside its .sigmf-data")


def _sigmf_fields(path: Path, text: str) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        meta = json.loads(text)
        return dict(meta["global"]), dict((meta.get("captures") or [{}])[0])
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}; correct the JSON there") from error
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: SigMF metadata needs a 'global' table and a list of 'captures'; add them") from error


def _sigmf(path: Path, stream: IO[bytes], about: dict[str, Any], capture: dict[str, Any]) -> SampleFile:
    def number(fields: dict[str, Any], key: str) -> float | None:
        if not (isinstance(value := fields.get(key) or 0, int | float) and 0 <= value < 1e12):
            raise InputError(f"{path}: {key} is {value!r}; make it a plain number")
        return value or None

    if about.get("core:num_channels", 1) != 1:
        raise InputError(f"{path}: core:num_channels is not 1; save one channel by itself")
    stream.seek(int(number(capture, "core:header_bytes") or 0))
    return SampleFile(
        path,
        stream,
        str(about.get("core:datatype")),
        number(about, "core:sample_rate"),
        number(capture, "core:frequency"),
    )
