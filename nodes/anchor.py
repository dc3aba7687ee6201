"""A receiver at a known place, which turns each granted window into a reading."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from functools import partial

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Grant, ReadingMessage
from dopplernet.estimator.signal.carriers import beats_of, joining_beats
from dopplernet.hardware.protocols import IqReceiver, RssiReceiver
from dopplernet.nodes.support.windows import Window, Windows

# At each end of a turn in a staggered window, for a tag that keys a little early or late.
TURN_MARGIN_S = 0.004


class Anchor(Actor):
    role = "anchor"

    def __init__(
        self, runtime: Runtime, receiver: IqReceiver | RssiReceiver | None, surveyor: Actor | None = None
    ) -> None:
        """Without a receiver, it only stands for a place that tags range to. The surveyor shares its runtime."""
        super().__init__(runtime)
        self._surveyor = surveyor
        self._iq_receiver = receiver if isinstance(receiver, IqReceiver) else None
        self._rssi_receiver = None if isinstance(receiver, IqReceiver) else receiver
        self._windows = Windows(runtime)
        runtime.subscribe(Grant, self._hear_grant)

    def start(self) -> None:
        if self._surveyor is not None:
            self._surveyor.start()

    def warnings(self) -> Sequence[str]:
        return self._surveyor.warnings() if self._surveyor is not None else ()

    def _hear_grant(self, grant: Grant) -> None:
        if self.id in grant.receivers and grant.tags and (window := self._windows.take(grant)):
            self.runtime.spawn(self._measure(grant, window))

    async def _measure(self, grant: Grant, window: Window) -> None:
        beats_hz = await self._beats_hz(grant, window)
        self._windows.count_on(window)
        for tag, beat_hz in zip(grant.tags, beats_hz, strict=True):
            if self.id not in (receivers := grant.receivers_of(tag)):
                continue
            self.runtime.counts["readings"] += beat_hz is not None
            of_round = (grant.middle_s, grant.window_s, len(receivers), grant.calibrating)
            self.runtime.publish(ReadingMessage(self.id, tag.node, "beat_hz", beat_hz, *of_round))

    async def _beats_hz(self, grant: Grant, window: Window) -> Sequence[float | None]:
        receiver, frequency_hz = self._rssi_receiver, grant.assistant.frequency_hz
        if self._iq_receiver is not None:
            tones = partial(self._iq_receiver.tones, frequency_hz)
            if not grant.staggered:
                return beats_of(await tones(*window), [tag.beat_hz for tag in grant.tags])
            turns = (tones(start_s + TURN_MARGIN_S, end_s - TURN_MARGIN_S) for start_s, end_s in window.turns(grant))
            return joining_beats(await asyncio.gather(*turns))
        if receiver is not None and not grant.staggered:
            beat_hz = await receiver.beat(frequency_hz, *window, in_band=not grant.calibrating)
            if len(grant.tags) == 1:
                return [beat_hz]
        return [None] * len(grant.tags)
