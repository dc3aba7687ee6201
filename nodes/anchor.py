"""A receiver at a known place, which turns each granted window into a reading."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from msgspec import UNSET

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Grant, ReadingMessage
from dopplernet.estimator.radio.tuning import CHANNEL_SLACK_HZ
from dopplernet.estimator.signal.carriers import MATCH_HZ
from dopplernet.hardware.protocols import IqReceiver, RssiReceiver
from dopplernet.nodes.support.beat_reader import BeatReader
from dopplernet.nodes.support.windows import Window, Windows

GRANTS_KEPT = 256


class Anchor(Actor):
    role = "anchor"

    def __init__(
        self, runtime: Runtime, receiver: IqReceiver | RssiReceiver | None, surveyor: Actor | None = None
    ) -> None:
        """Without a receiver, the anchor only marks a place that tags range to. `surveyor` shares its runtime."""
        super().__init__(runtime)
        self._surveyor = surveyor
        self._recent: deque[Grant] = deque(maxlen=GRANTS_KEPT)
        self._reader = BeatReader(receiver) if isinstance(receiver, IqReceiver) else None
        self._rssi_receiver = None if isinstance(receiver, IqReceiver) else receiver
        self._windows = Windows(runtime)
        runtime.subscribe(Grant, self._hear_grant)

    def start(self) -> None:
        if self._surveyor is not None:
            self._surveyor.start()

    def warnings(self) -> Sequence[str]:
        return self._surveyor.warnings() if self._surveyor is not None else ()

    def _hear_grant(self, grant: Grant) -> None:
        self._recent.append(grant)
        if self.id in grant.receivers and grant.tags and (window := self._windows.take(grant)):
            self.runtime.spawn(self._measure(grant, window))

    async def _measure(self, grant: Grant, window: Window) -> None:
        reader = self._reader
        beats_hz = await (reader.beats_hz(grant, window) if reader else self._rssi_beats_hz(grant, window))
        self._windows.count_on(window)
        offset_hz = reader.offset_hz(grant.assistant.node) if reader else 0.0
        far_hz = offset_hz if abs(offset_hz) > CHANNEL_SLACK_HZ else UNSET
        for tag, beat_hz in zip(grant.tags, beats_hz, strict=True):
            if self.id not in (receivers := grant.receivers_of(tag)):
                continue
            self.runtime.counts["readings"] += beat_hz is not None
            of_round = (grant.middle_s, grant.window_s, len(receivers), grant.calibrating)
            self.runtime.publish(ReadingMessage(self.id, tag.node, "beat_hz", beat_hz, *of_round, offset_hz=far_hz))
        # If another channel was in use, a search could find that channel's assistant by mistake.
        channels = {other.assistant.frequency_hz for other in self._recent if other.start_s == grant.start_s}
        if reader and len(channels) == 1:
            await reader.search_if_lost(grant, window)

    async def _rssi_beats_hz(self, grant: Grant, window: Window) -> Sequence[float | None]:
        if self._rssi_receiver is None or grant.staggered or len(grant.tags) > 1:
            return [None] * len(grant.tags)
        beat_hz = await self._rssi_receiver.beat(grant.assistant.frequency_hz, *window, in_band=not grant.calibrating)
        expected_hz = grant.tags[0].beat_hz
        return [None if beat_hz and expected_hz and abs(beat_hz - expected_hz) > MATCH_HZ else beat_hz]
