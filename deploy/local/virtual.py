"""Runs a site's actors in one process, on virtual time."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from types import TracebackType
from typing import Self

from dopplernet.broker.actor import Actor
from dopplernet.broker.codec import decode
from dopplernet.broker.messages import Message
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.broker.transport.memory import MemoryHub
from dopplernet.deploy.wiring.actors import build
from dopplernet.deploy.wiring.members import members_of
from dopplernet.deploy.wiring.run import Member, Run

# A stopped actor's last messages get this long to arrive, on top of any emulated delay.
SETTLE_S = 1e-3


class VirtualNetwork:
    """Runs a site's actors on the current event loop. Any of them can be stopped and started again."""

    def __init__(self, run: Run) -> None:
        self.hub = MemoryHub()
        self.actors: dict[str, Actor] = {}
        self._run = run
        self._members = {member.id: member for member in members_of(run)}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def __aenter__(self) -> Self:
        for member in self._members.values():
            await self._start(member, restarted=False)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        for node in reversed(self._members):
            if node == self._run.site.recorder.id:
                emulation = self._run.site.emulation
                await asyncio.sleep(SETTLE_S + emulation.delay_s + emulation.jitter_s)
            if node in self._tasks:
                await self.stop(node)

    async def advance(self, span_s: float) -> None:
        """Let `span_s` of virtual time pass. If an actor fails meanwhile, its exception is raised here."""
        ended, _ = await asyncio.wait(self._tasks.values(), timeout=span_s, return_when=asyncio.FIRST_COMPLETED)
        for node in [node for node, task in self._tasks.items() if task in ended]:
            self._tasks.pop(node).result()

    async def stop(self, node: str) -> None:
        self.actors[node].runtime.stop()
        if node in self._tasks:
            await self._tasks.pop(node)

    async def restart(self, node: str) -> None:
        if node in self._tasks:
            await self.stop(node)
        await self._start(self._members[node], restarted=True)

    async def _start(self, member: Member, *, restarted: bool) -> None:
        actor = self.actors[member.id] = build(self._run, member, self.hub, restarted=restarted)
        await actor.runtime.connect(actor)
        self._tasks[member.id] = asyncio.create_task(actor.runtime.run())


def run_virtual(
    run: Run, duration_s: float, hear: Callable[[Message], None], carry_on: Callable[[float], bool] = lambda _: True
) -> float:
    """Run the site, and return the virtual seconds that elapsed.

    `carry_on` is called once a virtual second, and ends the run early by returning False.
    """

    async def main() -> float:
        elapsed_s = 0.0
        network = VirtualNetwork(run)
        network.hub.taps.append(lambda payload: hear(decode(payload).body))
        async with network:
            while elapsed_s < duration_s and carry_on(elapsed_s):
                step_s = min(1.0, duration_s - elapsed_s)
                await network.advance(step_s)
                elapsed_s += step_s
        return elapsed_s

    return run_on_virtual_time(main())
