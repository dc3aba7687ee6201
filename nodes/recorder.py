"""Writes every message of the site to a recording."""

from __future__ import annotations

from collections import deque
from pathlib import Path

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.codec import Envelope
from dopplernet.broker.recording import Header, RecordingWriter

FLUSH_PERIOD_S = 0.5
MOST_HELD = 100_000


class Recorder(Actor):
    role = "recorder"

    def __init__(self, runtime: Runtime, path: Path, header: Header) -> None:
        super().__init__(runtime)
        self._writer = RecordingWriter(path, header)
        # Stamped on the local clock until written, because the first messages come before site time is known.
        self._held: deque[tuple[float, Envelope]] = deque(maxlen=MOST_HELD)
        runtime.tap(self._hold)

    def start(self) -> None:
        self.runtime.every(FLUSH_PERIOD_S, self._write)

    def stop(self) -> None:
        try:
            self._write()
        finally:
            self._writer.close()

    def _hold(self, envelope: Envelope) -> None:
        if len(self._held) == MOST_HELD:
            self.runtime.counts["overflowed"] += 1
        self._held.append((self.runtime.clock.now_s(), envelope))

    def _write(self) -> None:
        while self._held:
            local_s, envelope = self._held.popleft()
            self._writer.write(self.runtime.site_time.from_local(local_s), envelope)
        self._writer.flush()
