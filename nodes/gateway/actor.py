"""The gateway: the node that shows a site to people and to other programs."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import NamedTuple

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix, Message
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.guard import Guard
from dopplernet.nodes.gateway.outlet import Outlet, OutletSettings
from dopplernet.nodes.gateway.server import Server
from dopplernet.nodes.gateway.site_state import KINDS, SiteState
from dopplernet.nodes.gateway.uploads import Uploader
from dopplernet.nodes.support.commander import Commander


class WebSettings(NamedTuple):
    address: str
    port: int
    guard: Guard
    floor_plan: Path | None


class Gateway(Actor):
    role = "gateway"

    def __init__(
        self, runtime: Runtime, scenery: Scenery, web: WebSettings | None, outlet: OutletSettings | None
    ) -> None:
        super().__init__(runtime)
        self.site_state = SiteState(scenery)
        self._outlet = Outlet(outlet, self.site_state) if outlet else None
        for kind in KINDS:
            runtime.subscribe(kind, self._hear)
        if self._outlet is not None:
            runtime.attach(self._outlet.serve, self._outlet.warnings)
        if web is not None:
            uploader = Uploader(runtime) if any(node.role == "inlet" for node in scenery.nodes) else None
            server = Server(self, web.guard, web.floor_plan, commander=Commander(runtime), uploader=uploader)
            runtime.attach(partial(server.serve, web.address, web.port))

    def now_s(self) -> float:
        return self.runtime.now_s() if self.runtime.started.is_set() else 0.0

    def _hear(self, message: Message) -> None:
        events = self.site_state.hear(message, self.now_s())
        for event in events:
            self.runtime.publish(event)
        if (
            self._outlet is not None
            and isinstance(message, Fix)
            and self.site_state.fixes.get(message.target) is message
        ):
            self._outlet.offer(message, self.site_state.real_age_s(message, self.now_s()), events)
