"""A receiver at a known place, which turns each granted window into a reading."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Grant, Reading
from dopplernet.estimator.signal.carriers import beats_of, joining_beat
from dopplernet.hardware.devices import IqReceiver, RssiReceiver
from dopplernet.nodes.windows import Window, Windows

# Of a staggered window, at each end. The rest allows for a tag that keys a little early or late.
PART_SHARE = 0.42


class Anchor(Actor):
    role = "anchor"

    def __init__(
        self, runtime: Runtime, receiver: IqReceiver | RssiReceiver | None, surveyor: Actor | None = None
    ) -> None:
        """Without a receiver, it only stands for a place that tags range to. The surveyor shares its runtime."""
        super().__init__(runtime)
        self._surveyor = surveyor
        self._receiver = receiver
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
        for tag, beat_hz in zip(grant.tags, await self._beats_hz(grant, *window), strict=True):
            self.runtime.publish(
                Reading(
                    node=self.id,
                    target=tag.node,
                    kind="beat_hz",
                    value=beat_hz,
                    time_s=grant.middle_s,
                    window_s=grant.window_s,
                    round_size=len(grant.receivers),
                    calibrating=grant.calibrating,
                )
            )

    async def _beats_hz(self, grant: Grant, start_s: float, end_s: float) -> Sequence[float | None]:
        receiver, frequency_hz, alone = self._receiver, grant.assistant.frequency_hz, len(grant.tags) == 1
        if isinstance(receiver, IqReceiver):
            if not (grant.staggered and alone):
                return beats_of(await receiver.tones(frequency_hz, start_s, end_s), [tag.beat_hz for tag in grant.tags])
            part_s = PART_SHARE * grant.window_s
            parts = [receiver.tones(frequency_hz, from_s, from_s + part_s) for from_s in (start_s, end_s - part_s)]
            return [joining_beat(*await asyncio.gather(*parts))]
        if receiver is not None and alone and not grant.staggered:
            return [await receiver.beat(frequency_hz, start_s, end_s, in_band=not grant.calibrating)]
        return [None] * len(grant.tags)
