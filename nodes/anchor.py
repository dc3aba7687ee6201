"""A receiver at a known place, which turns each granted window into a reading."""

from __future__ import annotations

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Grant, Reading
from dopplernet.hardware.devices import BeatReceiver
from dopplernet.nodes.windows import Window, Windows


class Anchor(Actor):
    role = "anchor"

    def __init__(self, runtime: Runtime, receiver: BeatReceiver) -> None:
        super().__init__(runtime)
        self._receiver = receiver
        self._windows = Windows(runtime)
        runtime.subscribe(Grant, self._hear_grant)

    def _hear_grant(self, grant: Grant) -> None:
        if self.id in grant.receivers and grant.tags and (window := self._windows.take(grant)):
            self.runtime.spawn(self._measure(grant, window))

    async def _measure(self, grant: Grant, window: Window) -> None:
        beat_hz = await self._receiver.measure(grant.assistant.frequency_hz, *window)
        self.runtime.publish(
            Reading(
                node=self.id,
                target=grant.tags[0].node,
                kind="beat_hz",
                value=beat_hz,
                time_s=grant.middle_s,
                window_s=grant.window_s,
                round_size=len(grant.receivers),
                calibrating=grant.calibrating,
            )
        )
