"""A receiver at a known place, which turns each granted window into a reading."""

from __future__ import annotations

from collections.abc import Sequence

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Grant, Reading
from dopplernet.hardware.devices import BeatReceiver
from dopplernet.nodes.windows import Window, Windows


class Anchor(Actor):
    role = "anchor"

    def __init__(self, runtime: Runtime, receiver: BeatReceiver, surveyor: Actor | None = None) -> None:
        """The surveyor shares the anchor's runtime."""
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
