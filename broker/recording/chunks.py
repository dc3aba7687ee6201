"""Reads the chunks of an MCAP file directly.

This allows seeking without the file's index, which is missing if the recorder was killed.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import zstandard

MAGIC = b"\x89MCAP0\r\n"
FOOTER = 0x02
MESSAGE = 0x05
CHUNK = 0x06
MAX_CHUNK_BYTES = 256 << 20
_RECORD = struct.Struct("<BQ")  # kind, length
_CHUNK = struct.Struct("<QQQII")  # first and last time, size when unpacked, checksum, length of the compression's name
_MESSAGE = struct.Struct("<HIQQ")  # channel, sequence number, log time, publish time


class Chunk(NamedTuple):
    """Where one compressed block of messages lies in a file, and the times that it spans."""

    path: Path
    offset: int
    length: int
    start_s: float
    end_s: float

    def unpack(self) -> bytes | None:
        """Return the chunk's decompressed records, or None if it is damaged or its file has gone."""
        try:
            with self.path.open("rb") as file:
                file.seek(self.offset)
                data = file.read(self.length)
            *_, size, checksum, name_length = _CHUNK.unpack_from(data)
            records = data[_CHUNK.size + name_length + 8 :]
            if name_length:
                with zstandard.ZstdDecompressor().stream_reader(records) as reader:
                    records = reader.read(min(size, MAX_CHUNK_BYTES))
        except (OSError, struct.error, zstandard.ZstdError):
            return None
        return records if len(records) == size and checksum in (0, zlib.crc32(records)) else None


def messages_in(records: bytes) -> Iterator[tuple[float, bytes]]:
    """Yield the time and payload of each message in a chunk's records."""
    at = 0
    while at + _RECORD.size + _MESSAGE.size <= len(records):
        kind, length = _RECORD.unpack_from(records, at)
        body = at + _RECORD.size
        at = at + _RECORD.size + length
        if kind == MESSAGE:
            yield _MESSAGE.unpack_from(records, body)[2] / 1e9, records[body + _MESSAGE.size : at]


def list_chunks(path: Path) -> tuple[list[Chunk], bool]:
    """Return a file's chunks, and whether the file is complete up to its footer."""
    chunks = list[Chunk]()
    offset = len(MAGIC)
    size = path.stat().st_size
    with path.open("rb") as file:
        while offset + _RECORD.size <= size:
            file.seek(offset)
            kind, length = _RECORD.unpack_from(head := file.read(_RECORD.size + _CHUNK.size))
            body = offset + _RECORD.size
            offset = offset + _RECORD.size + length
            if kind == FOOTER:
                return chunks, True
            if kind == CHUNK and offset <= size and length >= _CHUNK.size:
                start_ns, end_ns, *_ = _CHUNK.unpack_from(head, _RECORD.size)
                chunks.append(Chunk(path, body, length, start_ns / 1e9, end_ns / 1e9))
    return chunks, False
