"""Listens to a running site on behalf of a command."""

from __future__ import annotations

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Message
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.picture import KINDS, Picture


class Monitor(Actor):
    role = "monitor"

    def __init__(self, runtime: Runtime, scenery: Scenery) -> None:
        super().__init__(runtime)
        self.picture = Picture(scenery)
        for kind in KINDS:
            runtime.subscribe(kind, self._hear)

    def _hear(self, message: Message) -> None:
        self.picture.hear(message, self.runtime.now_s())
