"""Plays a recording into a site state. It holds one chunk at a time, however long the recording is."""

from __future__ import annotations

import asyncio
import bisect
import contextlib
import itertools
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import msgpack

from dopplernet.broker import codec
from dopplernet.broker.codec import BadMessageError
from dopplernet.broker.messages import Fix, Message
from dopplernet.broker.recording.chunks import Chunk, messages_in
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.kinds import GATEWAY_KINDS
from dopplernet.nodes.gateway.server import ReplayControl
from dopplernet.nodes.gateway.site_state import SiteState

STEP_S = 0.03
MAX_WORK_S = 0.05
# A seek replays this much before its goal, which is enough for every node's health and for the trails. A resting tag's
# last fix is looked for further back, for up to `MAX_SEARCH_S` of real time.
RUN_UP_S = 15.0
MAX_SEARCH_S = 1.0


def _marker(*words: str) -> bytes:
    return b"".join(map(msgpack.packb, words))


def _any_of(markers: Iterable[bytes]) -> re.Pattern[bytes]:
    return re.compile(b"|".join(map(re.escape, markers)))


_WANTED = _any_of(_marker("type", str(kind.__struct_config__.tag)) for kind in GATEWAY_KINDS)


class Replay:
    _time_s: float
    _messages: Iterator[tuple[float, Message]]
    _next: tuple[float, Message] | None

    def __init__(self, scenery: Scenery, chunks: Sequence[Chunk]) -> None:
        self._scenery = scenery
        self._chunks = chunks
        self._ends_s = list(itertools.accumulate((chunk.end_s for chunk in chunks), max))
        self._start_s = chunks[0].start_s
        self._end_s = self._ends_s[-1]
        self._paused = False
        self._speed = 1.0
        self._seeks = 0
        self._seek(self._start_s)

    def now_s(self) -> float:
        return self._time_s

    def state(self) -> dict[str, Any]:
        return {
            "start_s": self._start_s,
            "end_s": self._end_s,
            "paused": self._paused,
            "speed": self._speed,
            "seeks": self._seeks,
        }

    def control(self, wanted: ReplayControl) -> None:
        if wanted.time_s is not None:
            self._seek(min(max(wanted.time_s, self._start_s), self._end_s))
        elif wanted.paused is False and self._time_s >= self._end_s:
            self._seek(self._start_s)
        self._paused = self._paused if wanted.paused is None else wanted.paused
        self._speed = wanted.speed or self._speed

    async def play(self) -> None:
        """Play until cancelled. If the machine cannot keep up with the chosen speed, it plays more slowly."""
        while True:
            began_s = time.monotonic()
            await asyncio.sleep(STEP_S)
            if not self._paused:
                until_s = min(self._time_s + self._speed * (time.monotonic() - began_s), self._end_s)
                self.advance(until_s, time.monotonic() + MAX_WORK_S)
                self._paused = self._time_s >= self._end_s

    def advance(self, until_s: float, give_up_s: float = float("inf")) -> None:
        while self._next is not None and self._next[0] <= until_s:
            time_s, message = self._next
            self.site_state.hear(message, time_s)
            self._next = next(self._messages, None)
            if time.monotonic() > give_up_s:
                until_s = max(time_s, self._time_s)
        self._time_s = until_s

    def _seek(self, time_s: float) -> None:
        first = bisect.bisect_left(self._ends_s, time_s - RUN_UP_S)
        self.site_state = SiteState(self._scenery)
        self._time_s = time_s
        self._seeks = self._seeks + 1
        self._messages = (entry for chunk in self._chunks[first:] for entry in _decoded(chunk.unpack() or b"", _WANTED))
        self._next = next(self._messages, None)
        self.advance(time_s)
        give_up_s = time.monotonic() + MAX_SEARCH_S
        for chunk in reversed(self._chunks[:first]):
            markers = [
                _marker("fix", "target", name) for name in self._scenery.targets if name not in self.site_state.fixes
            ]
            if not markers or time.monotonic() > give_up_s:
                break
            unseen = _any_of(markers)
            records = chunk.unpack() or b""
            if unseen.search(records):
                for fix_s, fix in reversed(list(_decoded(records, unseen))):
                    if isinstance(fix, Fix):
                        self.site_state.hear(fix, fix_s)


def _decoded(records: bytes, wanted: re.Pattern[bytes]) -> Iterator[tuple[float, Message]]:
    """Yield the time and message of each record whose bytes match `wanted`.

    Most messages are of no interest here, and matching their bytes is much quicker than decoding them.
    """
    for time_s, payload in messages_in(records):
        if wanted.search(payload):
            with contextlib.suppress(BadMessageError):
                yield time_s, codec.decode(payload).body
