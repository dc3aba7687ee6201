"""The gateway: the node that shows a site to people and to other programs."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Date, Fix, Message, ReadingMessage, Remembered
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.guard import Guard
from dopplernet.nodes.gateway.kinds import GATEWAY_KINDS
from dopplernet.nodes.gateway.outlet import Outlet, OutletSettings
from dopplernet.nodes.gateway.residuals import Physics
from dopplernet.nodes.gateway.server import Server
from dopplernet.nodes.gateway.site_state import SiteState
from dopplernet.nodes.gateway.uploads import Uploader
from dopplernet.nodes.support.calendar import Calendar
from dopplernet.nodes.support.commander import Commander
from dopplernet.nodes.support.recall import ask_store

OWN_DATE_PERIOD_S = 10.0


class WebSettings(NamedTuple):
    address: str
    port: int
    guard: Guard
    floor_plan: Path | None
    physics: Physics


class Gateway(Actor):
    """Keeps the site's state from the bus, and serves it through the web server and the outlet."""

    role = "gateway"

    def __init__(
        self,
        runtime: Runtime,
        scenery: Scenery,
        web: WebSettings | None,
        outlet: OutletSettings | None,
        database: str | None,
    ) -> None:
        super().__init__(runtime)
        self.site_state = SiteState(scenery)
        self._has_store = database is not None
        self._has_date = False
        self._outlet = Outlet(outlet, self.site_state) if outlet else None
        for kind in GATEWAY_KINDS:
            if web is not None or kind is not ReadingMessage:
                runtime.subscribe(kind, self._hear)
        if self._outlet is not None:
            runtime.attach(self._outlet.serve, self._outlet.warnings)
        if web is not None:
            uploader = Uploader(runtime) if any(node.role == "inlet" for node in scenery.nodes) else None
            server = Server(
                self,
                web.guard,
                web.physics,
                web.floor_plan,
                database=database,
                commander=Commander(runtime),
                uploader=uploader,
            )
            runtime.attach(partial(server.serve, web.address, web.port))

    def start(self) -> None:
        self.runtime.every(OWN_DATE_PERIOD_S, self._read_own_clock)
        if self._has_store:
            ask_store(self.runtime, everything=True)

    def _read_own_clock(self) -> None:
        """Take the date from this host's clock, until the site publishes one."""
        if not self._has_date:
            self.site_state.calendar = Calendar(self.now_s(), time.time(), self.site_state.scenery.speed)

    def now_s(self) -> float:
        return self.runtime.now_s() if self.runtime.started.is_set() else 0.0

    def _hear(self, message: Message) -> None:
        events = self.site_state.hear(message, self.now_s())
        for event in events:
            self.runtime.publish(event)
        self._has_date |= isinstance(message, Date)
        fix = message.fix if isinstance(message, Remembered) else message
        if self._outlet is not None and isinstance(fix, Fix) and self.site_state.fixes.get(fix.target) is fix:
            self._outlet.offer(fix, events)
