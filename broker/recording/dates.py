"""A recording's messages with their dates."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgpack

from dopplernet.broker import codec
from dopplernet.broker.messages import Date, Message
from dopplernet.broker.recording.chunks import Chunk, messages_in
from dopplernet.broker.recording.files import chunks_of, messages_of

_MARKER = msgpack.packb("type") + msgpack.packb("date")


class Dated(NamedTuple):
    """A recorded message, with what is needed to convert its times to UTC."""

    recorded_s: float
    message: Message
    zero_utc_s: float | None  # the UTC of site time 0. None for a virtual run, or a log without dates

    def utc_s(self, time_s: float) -> float | None:
        return None if self.zero_utc_s is None else self.zero_utc_s + time_s


class DatedRecording:
    """Reads a recording, and dates each message by the `Date` messages in it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._chunks = chunks_of(path)
        dates = [date for chunk in self._chunks for date in _dates_in(chunk)]
        self._zeros_s = [date.utc_s - date.time_s for date in dates]
        for at in reversed(range(len(dates) - 1)):
            # The next date corrects one that was not sure, unless site time restarted between the two.
            if not dates[at].is_sure and dates[at].time_s < dates[at + 1].time_s:
                self._zeros_s[at] = self._zeros_s[at + 1]
        self.has_dates = bool(dates)

    def messages(self) -> Iterator[Dated]:
        coming = iter(self._zeros_s)
        zero_s = next(iter(self._zeros_s), None)
        for time_s, envelope in messages_of(self._path, self._chunks):
            if isinstance(envelope.body, Date):
                zero_s = next(coming)
            yield Dated(time_s, envelope.body, zero_s)


def _dates_in(chunk: Chunk) -> Iterator[Date]:
    for _, payload in messages_in(chunk.unpack() or b""):
        if _MARKER in payload:
            with contextlib.suppress(codec.BadMessageError):
                if isinstance(date := codec.decode(payload).body, Date):
                    yield date
