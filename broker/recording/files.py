"""A run's messages in an MCAP file, with one channel for each topic and each message as it was on the wire.

A recording comes in parts: `recording.mcap`, `recording.1.mcap` and so on. A closed part is never written to again.
"""

from __future__ import annotations

import contextlib
import logging
import math
import os
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import msgspec
import zstandard
from mcap.exceptions import McapError
from mcap.records import McapRecord, Metadata
from mcap.stream_reader import StreamReader
from mcap.writer import Writer

from dopplernet.broker import codec
from dopplernet.broker.codec import BadMessageError, Envelope
from dopplernet.broker.recording.chunks import MAGIC, Chunk, list_chunks, messages_in
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.broker.topics import topic_of

RECORDING = "recording.mcap"

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
METADATA_NAME = "dopplernet"
# The ways in which the reader meets a file that stops short or is damaged.
_DAMAGE = (McapError, struct.error, zstandard.ZstdError, ValueError, OverflowError, MemoryError)


class RecordingError(ValueError):
    """The file is not a recording that this release can read."""


class Header(msgspec.Struct, frozen=True):
    """What a tracker must know of the site, so that a recording stands alone."""

    site: str
    carrier_hz: float
    wave_speed_mps: float
    nodes_m: dict[str, tuple[float, float, float]]
    target_heights_m: dict[str, float]
    unsurveyed_heights_m: dict[str, float] = {}
    scenery: Scenery = msgspec.field(default_factory=Scenery)
    height_m: float = 0.0  # of targets that are not in `target_heights_m`
    dimensions: Literal[2, 3] = 2
    range_offsets_m: dict[str, float] = {}

    def all_nodes_m(self) -> dict[str, tuple[float, float, float]]:
        """Return every node's position. The x and y of an unsurveyed node are NaN."""
        return self.nodes_m | {node: (math.nan, math.nan, z_m) for node, z_m in self.unsurveyed_heights_m.items()}


def _numbered_parts(path: Path) -> dict[int, Path]:
    pattern = re.compile(rf"{re.escape(path.stem)}(?:\.([1-9][0-9]*))?{re.escape(path.suffix)}")
    matches = map(pattern.fullmatch, os.listdir(path.parent) if path.parent.is_dir() else ())  # noqa: PTH208
    return dict(sorted((int(match[1] or 0), path.with_name(match[0])) for match in matches if match))


def parts_of(path: Path) -> list[Path]:
    """Return the files of a recording that still exist, oldest first."""
    return list(_numbered_parts(path).values())


class RecordingWriter:
    """Writes one new part of a recording, numbered after the parts that exist."""

    def __init__(self, path: Path, header: Header) -> None:
        self._site = header.site
        number = max(_numbered_parts(path), default=-1) + 1
        part = path.with_suffix(f".{number}{path.suffix}") if number else path
        self._file = part.open("xb")
        self._channels: dict[str, int] = {}
        self._writer = Writer(self._file)
        try:
            self._writer.start(library="dopplernet")
            fields = {"version": str(FORMAT_VERSION), "header": msgspec.json.encode(header).decode()}
            self._writer.add_metadata(METADATA_NAME, fields)
            self.flush()
        except OSError:
            part.unlink()
            with contextlib.suppress(OSError):
                self._file.close()
            raise

    @property
    def size_bytes(self) -> int:
        return self._file.tell()

    def write(self, site_s: float, envelope: Envelope) -> None:
        topic = topic_of(self._site, envelope.body)
        if topic not in self._channels:
            self._channels[topic] = self._writer.register_channel(topic, "msgpack", schema_id=0)
        time_ns = max(0, round(site_s * 1e9))
        payload = codec.encode(envelope.sender, envelope.seq, envelope.body)
        self._writer.add_message(self._channels[topic], time_ns, payload, time_ns, envelope.seq % 2**32)

    def flush(self) -> None:
        """Flush the file, so that what was written so far survives if this process is killed."""
        self._writer.flush()  # type: ignore[no-untyped-call]
        self._file.flush()

    def close(self) -> None:
        with self._file:
            self._writer.finish()  # type: ignore[no-untyped-call]


def is_recording(path: Path) -> bool:
    if not path.is_file():
        return False  # a pipe can be read only once
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_header(path: Path) -> Header:
    for record in _records(next(iter(parts_of(path)), path)):
        if isinstance(record, Metadata) and record.name == METADATA_NAME:
            version = record.metadata.get("version")
            if version != str(FORMAT_VERSION):
                raise RecordingError(f"{path}: recording version {version} needs a newer dopplernet")
            try:
                return msgspec.json.decode(record.metadata.get("header", ""), type=Header)
            except msgspec.DecodeError:
                break
    raise RecordingError(f"{path}: no dopplernet header in this file; give the recording.mcap of a run")


def chunks_of(path: Path) -> list[Chunk]:
    """Return the chunks of all parts of a recording, and warn of any part that is cut off."""
    chunks = []
    for part in parts_of(path):
        part_chunks, is_whole = list_chunks(part)
        chunks += part_chunks
        if not is_whole:
            end_s = part_chunks[-1].end_s if part_chunks else 0
            log.warning("%s is cut off or damaged after %.1f s; all before that was read", part, end_s)
    return chunks


def read_messages(path: Path) -> Iterator[tuple[float, Envelope]]:
    """Yield each message of each part, with the site time at which it was recorded."""
    yield from messages_of(path, chunks_of(path))


def messages_of(path: Path, chunks: Iterable[Chunk]) -> Iterator[tuple[float, Envelope]]:
    unreadable = 0
    for chunk in chunks:
        if (records := chunk.unpack()) is None:
            log.warning(
                "%s is damaged from %.1f s to %.1f s; the rest was read", chunk.path, chunk.start_s, chunk.end_s
            )
        for time_s, payload in messages_in(records or b""):
            try:
                yield time_s, codec.decode(payload)
            except BadMessageError:
                unreadable += 1
    if unreadable:
        log.warning("%s: skipped %d messages that this release cannot read", path, unreadable)


def _records(path: Path) -> Iterator[McapRecord]:
    """Yield a file's records from the front, since its index is missing if the recorder was killed."""
    with path.open("rb") as file:
        try:
            yield from StreamReader(file, validate_crcs=True).records
        except _DAMAGE:
            return
