"""Reads the samples of a WAV file, even a malformed one. It never seeks, so it can read a pipe too.

A data chunk's size may be missing (from a pipe), stale (the recorder was killed) or wrapped (past 4 GiB). So the size
is believed only if another chunk, a tag, padding or the end of the file follows the data.
"""

from __future__ import annotations

import io
import logging
import re
import struct
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple

from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

_TYPES = {(1, 8): "u8", (1, 16): "i16_le", (1, 24): "i24_le", (1, 32): "i32_le", (3, 32): "f32_le", (3, 64): "f64_le"}
_EXTENSIBLE = 0xFFFE
_WRAP_BYTES = 1 << 32
_BLOCK_BYTES = 1 << 20
_MAX_LOOK_BYTES = 1 << 24
# Fewer bytes than this after the last chunk are trailing junk, not samples.
_JUNK_BYTES = 256
_START = re.compile(rb"RIFF....WAVE|RF64....WAVE|BW64....WAVE", re.DOTALL)
_KNOWN_CHUNK = re.compile(rb"(?:data|fmt |fact|LIST|JUNK|PAD |bext|cue |iXML|id3 |ID3 |auxi|kiwi)....", re.DOTALL)
_ANY_CHUNK = re.compile(rb"\w[\w ]{3}....", re.DOTALL)
_ID3 = re.compile(rb"ID3[\2-\4]\0.([\0-\x7f]{4})", re.DOTALL)
_APE = b"APETAGEX"
# These markers may follow samples of unknown length. Each is too long to occur among the samples by chance.
_MARK = re.compile(_START.pattern + rb"|LIST....(?:INFO|adtl)|id3 ....ID3|ID3 ....ID3|ID3[\2-\4]\0\0\0", re.DOTALL)
_MARK_BYTES = 12


class WavFormat(NamedTuple):
    datatype: str
    rate_hz: int
    frame_bytes: int


def is_wav(start: bytes) -> bool:
    return bool(_START.match(start))


class Wav:
    """Streams the samples of all of a file's data chunks, and of any WAV files that were appended to it."""

    def __init__(self, path: Path, stream: io.BufferedIOBase, start: bytes) -> None:
        """`start` holds the bytes that the caller has already read from the stream."""
        self._path = path
        self._stream = stream
        self._ahead = bytearray(start)
        self._samples = bytearray()
        self._given_bytes = 0
        self._is_believed = True
        if (header := self._header()) is None:
            raise InputError(f"{path}: this WAV file has no samples, or is damaged; record or copy it again")
        self.form, size = header
        self._blocks = self._all_blocks(size)

    def read(self, count: int, /) -> bytes:
        while len(self._samples) < count and (block := next(self._blocks, None)) is not None:
            self._samples += block
            self._given_bytes += len(block)
        data = bytes(self._samples[:count])
        del self._samples[:count]
        return data

    def _header(self) -> tuple[WavFormat, int] | None:
        """Read up to the first sample.

        Return the format and the declared size of the data, or None if there is none.
        """
        self._skip(12)
        form = sizes = b""
        while len(header := self._peek(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            self._skip(8)
            if name == b"data" and len(form) >= 16:
                is_long = size == _WRAP_BYTES - 1 and len(sizes) == 16
                return self._form(form), int.from_bytes(sizes[8:], "little") if is_long else size
            form = self._peek(min(size, 40)) if name == b"fmt " else form
            sizes = self._peek(16) if name == b"ds64" else sizes
            self._skip(size)
            if size % 2 and not _KNOWN_CHUNK.match(self._peek(8)):  # some writers forget the pad byte
                self._skip(1)
        return None

    def _form(self, chunk: bytes) -> WavFormat:
        tag, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", chunk)
        tag = int.from_bytes(chunk[24:26], "little") if tag == _EXTENSIBLE else tag
        if channels not in (1, 2) or (tag, bits) not in _TYPES:
            raise InputError(
                f"{self._path}: it is compressed, or has {channels} channels; save it as mono or stereo PCM"
            )
        return WavFormat("rc"[channels - 1] + _TYPES[tag, bits], rate_hz, channels * bits // 8)

    def _all_blocks(self, size: int) -> Iterator[bytes]:
        yield from self._data(size)
        while self._skip_padding():
            start = self._peek(12)
            if is_wav(start):
                if (header := self._header()) is None or header[0] != self.form:
                    self._warn("another WAV file is joined on, in another format or empty, and was not read")
                    return
                yield bytes(-self._given_bytes % self.form.frame_bytes)  # half a frame would swap I and Q
                yield from self._data(header[1])
            elif tag := _ID3.match(start):
                self._skip(10 + sum(byte << 7 * place for place, byte in enumerate(reversed(tag[1]))))
            elif not self._is_at_chunk():
                if not self._is_at_end():
                    self._warn("it is damaged, and the rest was not read")
                return
            else:
                name, size = struct.unpack_from("<4sI", start)
                self._skip(8)
                if name == b"data":
                    yield from self._data(size)
                else:
                    self._skip(size)

    def _data(self, size: int) -> Iterator[bytes]:
        # A recorder that cannot know the size writes a value near the largest signed or unsigned 32-bit number.
        is_given = min(abs(size - _WRAP_BYTES // 2), abs(size - _WRAP_BYTES)) > 1 << 16
        if not (yield from self._run(size, is_sure=is_given)) and is_given:
            log.warning("%s is cut off; all before that was read", self._path)
        while not (self._is_at_mark() or self._is_at_end()):
            filler = self._peek(1)
            count = self._skip_run()
            if self._is_at_mark() or self._is_at_end():
                return
            if is_given and self._is_believed:
                self._is_believed = False
                self._warn("the header says that the samples end, but they go on; its size was not believed")
            for done in range(0, count, _BLOCK_BYTES):  # the repeated bytes were silence, not padding
                yield filler * min(count - done, _BLOCK_BYTES)
            yield from self._run(_WRAP_BYTES - count % _WRAP_BYTES, is_sure=False)

    def _run(self, size: int, *, is_sure: bool) -> Generator[bytes, None, bool]:
        """Yield `size` bytes, and return whether that many were there.

        If the size is only a guess (not `is_sure`), stop early where metadata or another WAV file begins.
        """
        while size:
            has_more = self._fill(1 if is_sure else _MARK_BYTES)
            mark = None if is_sure else _MARK.search(self._ahead)
            if mark:
                free = mark.start()
            elif has_more and not is_sure:
                free = len(self._ahead) - (_MARK_BYTES - 1)  # the last few bytes may be the start of a marker
            else:
                free = len(self._ahead)
            if not (block := self._peek(min(size, free))):
                return False
            self._skip(len(block))
            size -= len(block)
            yield block
        return True

    def _is_at_mark(self) -> bool:
        start = self._peek(12)
        return is_wav(start) or bool(_ID3.match(start)) or self._is_at_chunk()

    def _is_at_chunk(self) -> bool:
        """Return whether a chunk starts here.

        Samples can spell a name by chance, so an unknown name counts only if its size leads to another chunk, a tag or
        the end of the file.
        """
        if _KNOWN_CHUNK.match(header := self._peek(8)):
            return True
        end = 8 + int.from_bytes(header[4:], "little")
        if not _ANY_CHUNK.match(header) or end > _MAX_LOOK_BYTES or not self._fill(end):
            return False
        after = self._peek(end + 16)[end:].lstrip(b"\0 ")  # without its padding
        return len(after) < 8 or bool(_ANY_CHUNK.match(after) or _ID3.match(after) or after.startswith(b"TAG"))

    def _is_at_end(self) -> bool:
        """Return whether only an APE tag or a few bytes of junk are left.

        An ID3v1 tag is short enough to count as junk, and nothing but such a tag can follow an APE tag.
        """
        return self._peek(8) == _APE or not self._fill(_JUNK_BYTES)

    def _skip_padding(self) -> bool:
        """Skip any padding, and return whether more bytes follow."""
        if not self._is_at_mark() and self._peek(8) != _APE:
            self._skip_run()
        return self._fill(1)

    def _skip_run(self) -> int:
        """Skip a run of identical bytes, and return its length."""
        filler = self._peek(1)
        count = 0
        while filler and self._peek(1) == filler:
            block = self._peek(min(len(self._ahead), 4096))
            length = len(block) - len(block.lstrip(filler))
            self._skip(length)
            count += length
        return count

    def _fill(self, count: int) -> bool:
        while len(self._ahead) < count and (block := self._stream.read1(_BLOCK_BYTES)):
            self._ahead += block
        return len(self._ahead) >= count

    def _peek(self, count: int) -> bytes:
        self._fill(count)
        return bytes(self._ahead[:count])

    def _skip(self, count: int) -> None:
        while count and self._fill(1):
            step = min(count, len(self._ahead))
            del self._ahead[:step]
            count -= step

    def _warn(self, what: str) -> None:
        log.warning("%s: after %d samples, %s", self._path, self._given_bytes // self.form.frame_bytes, what)
