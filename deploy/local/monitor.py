"""Listens to a running site on behalf of a command."""

from __future__ import annotations

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Message
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.kinds import KINDS
from dopplernet.nodes.gateway.site_state import SiteState


class Monitor(Actor):
    """An actor that only listens, and keeps the site's current state for a command to show."""

    role = "monitor"

    def __init__(self, runtime: Runtime, scenery: Scenery) -> None:
        super().__init__(runtime)
        self.site_state = SiteState(scenery)
        for kind in KINDS:
            runtime.subscribe(kind, self._hear)

    def _hear(self, message: Message) -> None:
        self.site_state.hear(message, self.runtime.now_s())
