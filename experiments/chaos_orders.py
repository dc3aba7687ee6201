"""The part of the fault simulation that gives a robot orders from several senders, and judges what it does."""

from __future__ import annotations

import asyncio
import contextlib
import random
from collections.abc import AsyncIterator, Iterable, Sequence

from dopplernet.broker.actor import ClockError, Runtime
from dopplernet.broker.messages import Drive, Message, Order, Progress
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.transport.bus import Impairment
from dopplernet.broker.transport.memory import MemoryBus, MemoryHub
from dopplernet.nodes.support.commander import PATIENCE_S, Commander, Operator, OrderError

ROBOT = "rover"
MEAN_GAP_S = 0.8
MEAN_GATEWAY_LIFE_S = 8.0
# On top of the site's faults, each copy of an order may be held up on its way, and the answers are late or lost.
HELD_FRACTION = 0.5
MAX_HOLD_S = 2.5
ANSWER_LOSS = 0.2
ANSWER_JITTER_S = 0.2


class _Link(MemoryBus):
    """A sender's bus, which records each order and delays some of them."""

    def __init__(self, senders: Senders, node: str) -> None:
        seed = senders.draws.getrandbits(32)
        faults = Impairment(ANSWER_LOSS, 0.0, ANSWER_JITTER_S, seed) if senders.is_faulty and seed % 2 else None
        super().__init__(senders.hub, senders.site, node, faults)
        self._senders = senders

    def publish(self, message: Message) -> None:
        senders = self._senders
        if isinstance(message, Order):
            senders.given.setdefault(message.id, message)
            if senders.is_faulty and senders.draws.random() < HELD_FRACTION:
                asyncio.get_running_loop().call_later(senders.draws.uniform(0, MAX_HOLD_S), super().publish, message)
                return
        super().publish(message)


class Senders:
    """A gateway that is restarted now and then, and operators who each join for one command."""

    def __init__(self, hub: MemoryHub, site: str, seed: int) -> None:
        self.hub = hub
        self.site = site
        self.draws = random.Random(f"{seed}/orders")
        self.given: dict[str, Order] = {}  # in the order in which they were really given
        self.is_faulty = True
        self._gateway: Commander | None = None
        self._joined = 0

    @contextlib.asynccontextmanager
    async def busy(self) -> AsyncIterator[None]:
        """Keep sending orders during the block. At its end the senders are killed, but delayed orders still arrive."""
        task = asyncio.create_task(self._keep_ordering())
        try:
            yield
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
            self.is_faulty = False

    async def operate(self, waypoints_m: Sequence[tuple[float, float]]) -> str:
        """Send one order as a command would, and return why it failed, or "". A stop does not wait for site time."""
        try:
            async with self._joining(needs_site_time=bool(waypoints_m)) as commander:
                await commander.order(ROBOT, waypoints_m)
        except (OrderError, TimeoutError) as error:
            return repr(error)
        return ""

    async def _keep_ordering(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_gateway())
            while True:
                await asyncio.sleep(self.draws.expovariate(1 / MEAN_GAP_S))
                waypoints_m = self.draws.choice([[], [(self.draws.uniform(5, 45), self.draws.uniform(5, 25))]])
                group.create_task(self.draws.choice([self.operate, self._click])(waypoints_m))

    async def _click(self, waypoints_m: Sequence[tuple[float, float]]) -> str:
        with contextlib.suppress(OrderError):
            if self._gateway is not None:
                await self._gateway.order(ROBOT, waypoints_m)
        return ""

    async def _keep_gateway(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with self._joining(needs_site_time=True) as self._gateway:
                    await asyncio.sleep(self.draws.expovariate(1 / MEAN_GATEWAY_LIFE_S))
            self._gateway = None

    @contextlib.asynccontextmanager
    async def _joining(self, *, needs_site_time: bool) -> AsyncIterator[Commander]:
        self._joined += 1
        clock = Clock(offset_s=self.draws.uniform(-1e3, 1e3))
        link = _Link(self, f"sender-{self._joined}")
        runtime = Runtime(link, clock, is_reference=not needs_site_time, is_visitor=True)
        await runtime.connect(sender := Operator(runtime))
        running = asyncio.create_task(runtime.run())
        try:
            async with asyncio.timeout(PATIENCE_S):
                await runtime.started.wait()
            yield sender.commander
        finally:
            runtime.stop()
            with contextlib.suppress(ClockError):
                await running


def broken_order_rules(given: Iterable[Order], messages: Iterable[Message]) -> list[str]:
    """Check that after a robot acknowledges a stop, it neither moves nor has a route until it accepts a later goto.

    `given` and `messages` must both be in the order in which they really happened.
    """
    ranked = {order.id: (rank, order) for rank, order in enumerate(given)}
    stop_rank = goto_rank = -1
    has_moved = False
    for message in messages:
        if isinstance(message, Drive):
            # The wheels start just before the goto is acknowledged, so the next report decides.
            has_moved |= stop_rank > goto_rank and bool(message.left_mps or message.right_mps)
        elif isinstance(message, Progress):
            if message.order in ranked and not message.refusal:
                rank, order = ranked[message.order]
                stop_rank, goto_rank = (stop_rank, rank) if order.waypoints_m else (max(stop_rank, rank), goto_rank)
            if stop_rank > goto_rank and (has_moved or message.route_m):
                return [f"{ROBOT} drives after it has acknowledged the stop that was order {stop_rank + 1}"]
            has_moved = False
    return [f"{ROBOT} drives after it has acknowledged its last stop"] if has_moved else []
