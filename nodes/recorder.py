"""Writes every message of the site to a recording. At its size limit, the oldest parts are deleted."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.codec import Envelope
from dopplernet.broker.recording.files import Header, RecordingWriter, parts_of

FLUSH_PERIOD_S = 0.5
RETRY_S = 5.0
MAX_HELD = 100_000
MIN_PARTS = 8
MAX_PART_BYTES = 16 << 20


class Recorder(Actor):
    role = "recorder"

    def __init__(self, runtime: Runtime, path: Path, header: Header, max_bytes: float) -> None:
        super().__init__(runtime)
        self._path = path
        self._header = header
        self._max_bytes = max_bytes
        self._part_bytes = min(max_bytes / MIN_PARTS, MAX_PART_BYTES)
        self._writer: RecordingWriter | None = None
        self._trouble = ""
        self._retry_s = -math.inf
        # Messages carry the loop's time until written, since the first arrive before site time is known.
        self._held: deque[tuple[float, Envelope]] = deque(maxlen=MAX_HELD)
        runtime.tap(self._hold)
        self._write()

    def start(self) -> None:
        self.runtime.every(FLUSH_PERIOD_S, self._write)

    def stop(self) -> None:
        self._write()
        self._close()

    def warnings(self) -> Sequence[str]:
        return [self._trouble] if self._trouble else ()

    def _hold(self, envelope: Envelope) -> None:
        if len(self._held) == MAX_HELD:
            self.runtime.counts["overflowed"] += 1
        self._held.append((asyncio.get_running_loop().time(), envelope))

    def _write(self) -> None:
        held = self._held
        self._held = deque(maxlen=MAX_HELD)
        try:
            if self._writer is None and self.runtime.clock.now_s() >= self._retry_s:
                self._make_room()
                self._writer = RecordingWriter(self._path, self._header)
            if self._writer is not None:
                clock, site_time = self.runtime.clock, self.runtime.site_time
                for loop_time_s, envelope in held:
                    self._writer.write(site_time.from_local(clock.local_s(loop_time_s)), envelope)
                self._writer.flush()
                self._trouble = ""
                # A part is closed at half its size, because closing adds its index.
                if self._writer.size_bytes > self._part_bytes / 2:
                    self._close()
        except OSError as error:
            self._trouble = f"nothing is being recorded: {self._path.parent}: {error.strerror}; make room there"
            self._retry_s = self.runtime.clock.now_s() + RETRY_S
            self._close()

    def _close(self) -> None:
        writer = self._writer
        self._writer = None
        if writer is not None:
            with contextlib.suppress(OSError):  # what was flushed can be read all the same
                writer.close()

    def _make_room(self) -> None:
        """Delete the oldest parts until one more fits. The newest always stays, so that the numbers keep rising."""
        parts = parts_of(self._path)
        total_bytes = sum(part.stat().st_size for part in parts)
        for part in parts[:-1]:
            if total_bytes + self._part_bytes > self._max_bytes:
                total_bytes -= part.stat().st_size
                part.unlink()
