"""Actors, and the runtime that gives each its bus, its clock and site time.

An actor's handlers run one at a time and must not block. An exception in a handler, timer or task ends the
actor and comes out of `Runtime.run`: its state may be broken, and a restart rebuilds it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, ClassVar, Literal, TypeVar

from dopplernet.broker.codec import Envelope
from dopplernet.broker.messages import Health, Message, SyncReply, SyncRequest
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.time.sync import EXCHANGES_KEPT, SiteTime
from dopplernet.broker.topics import Subscription
from dopplernet.broker.transport.bus import Bus

M = TypeVar("M", bound=Message)

HEALTH_PERIOD_S = 1.0
# Three reports in a row may be lost before a node counts as gone.
SILENCE_S = 3.5 * HEALTH_PERIOD_S
# Clock exchanges are quick until site time is known, slower until their history is full, and then slowest.
SYNC_PERIODS_S = (0.02, 0.25, 1.0)


class ClockError(Exception):
    """Site time has jumped, so every time that the actor holds is wrong. A restart cures that."""

    def __init__(self, node: str) -> None:
        super().__init__(f"site time has jumped for {node}, which must start again")
        self.node = node


class Actor:
    """The base class of every role. An actor subscribes in its constructor, and starts once it knows site time."""

    role: ClassVar[str]

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.id = runtime.node

    def start(self) -> None:
        """Set timers."""

    def stop(self) -> None:
        """Let go of devices and files. This runs after a failure too."""

    def warnings(self) -> Sequence[str]:
        """Return what is wrong now, as sentences for the health view."""
        return ()


class Runtime:
    """Runs one actor.

    With `is_reference`, the actor's clock is site time and needs no sync. With `is_visitor`, the actor is no part of
    the site, and reports no health.
    """

    def __init__(self, bus: Bus, clock: Clock, *, is_reference: bool = False, is_visitor: bool = False) -> None:
        self.node = bus.node
        self.site = bus.site
        self.clock = clock
        self.site_time = SiteTime(is_reference=is_reference)
        self.counts = bus.counts
        self.publish = bus.publish
        self.bus = bus
        self._is_reference = is_reference
        self._handlers: list[tuple[Subscription, Callable[[Any], None]]] = []
        self._tap: Callable[[Envelope], None] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._attached: list[tuple[Callable[[], Coroutine[Any, Any, None]], Callable[[], Sequence[str]]]] = []
        self._is_visitor = is_visitor
        self._instance = asyncio.get_running_loop().time()
        self.started = asyncio.Event()
        self._ended = asyncio.Event()
        self._failure: BaseException | None = None

    def now_s(self) -> float:
        """Site time."""
        return self.site_time.from_local(self.clock.now_s())

    def began_s(self) -> float:
        """The site time at which this actor began to run."""
        return self.site_time.from_local(self._began_local_s)

    def subscribe(self, kind: type[M], handler: Callable[[M], None], key: str | None = None) -> None:
        self._handlers.append((Subscription(kind, key), handler))

    def tap(self, handler: Callable[[Envelope], None]) -> None:
        """Receive every message of the site with its envelope, even before site time is known."""
        self._tap = handler

    def call_at(self, site_s: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
        loop_time_s = self.clock.loop_time_s(self.site_time.to_local(site_s))
        return asyncio.get_running_loop().call_at(loop_time_s, self._guarded, callback)

    def call_soon(self, callback: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_soon(self._guarded, callback)

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """Call now, and again after each period. A stalled process does not catch up in a burst."""

        def tick() -> None:
            asyncio.get_running_loop().call_later(period_s, self._guarded, tick)
            callback()

        tick()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run device work beside the handlers. It is cancelled when the actor stops."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)

    def attach(
        self, serve: Callable[[], Coroutine[Any, Any, None]], warnings: Callable[[], Sequence[str]] = tuple
    ) -> None:
        """Run a device's `serve` for as long as the actor lives.

        It starts before the bus is up, so that the device is made safe first.
        """
        self._attached.append((serve, warnings))

    async def connect(self, actor: Actor) -> None:
        self._actor = actor
        for serve, _ in self._attached:
            self.spawn(serve())
        subscriptions = [subscription for subscription, _ in self._handlers]
        subscriptions.append(Subscription(Message) if self._tap else Subscription(SyncReply, self.node))
        await self.bus.open(subscriptions, self._receive, None if self._is_visitor else self._health("offline"))

    async def run(self) -> None:
        """Serve the connected actor until `stop`, cancellation or its failure."""
        self._began_local_s = self.clock.now_s()
        try:
            self._guarded(self._start if self._is_reference else self._request_sync)
            self._guarded(lambda: self.every(HEALTH_PERIOD_S, self.report_health))
            await self._ended.wait()
        finally:
            self._ended.set()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            try:
                self._actor.stop()
            finally:
                # An MQTT broker sends no last will for a client that disconnects in good order.
                self.report_health("offline")
                await self.bus.close()
        if self._failure is not None:
            raise self._failure

    def stop(self) -> None:
        self._ended.set()

    async def abandon(self) -> None:
        """Close the bus of an actor that will never be run."""
        await self.bus.close()

    def report_health(self, state: Literal["offline"] | None = None) -> None:
        if not self._is_visitor:
            self.publish(self._health(state or ("up" if self.site_time.synced else "syncing")))

    def _health(self, state: Literal["syncing", "up", "offline"]) -> Health:
        sources = [self._actor.warnings, *(warnings for _, warnings in self._attached)] if state == "up" else []
        warnings = tuple(words for source in sources for words in source())
        offset_s, round_trip_s = self.site_time.offset_s, self.site_time.round_trip_s
        return Health(
            self.node, self._actor.role, state, offset_s, round_trip_s, dict(self.counts), warnings, self._instance
        )

    def _start(self) -> None:
        self.started.set()
        self._actor.start()

    def _request_sync(self) -> None:
        self.publish(SyncRequest(self.node, self.clock.now_s(), self.now_s() if self.site_time.synced else None))
        quick_s, filling_s, steady_s = SYNC_PERIODS_S
        if not self.site_time.synced:
            period_s = quick_s
        elif self.site_time.exchanges < EXCHANGES_KEPT:
            period_s = filling_s
        else:
            period_s = steady_s
        asyncio.get_running_loop().call_later(period_s, self._guarded, self._request_sync)

    def _receive(self, envelope: Envelope) -> None:
        self._guarded(self._dispatch, envelope)

    def _dispatch(self, envelope: Envelope) -> None:
        message = envelope.body
        if self._tap is not None:
            self._tap(envelope)
        if isinstance(message, SyncReply) and message.node == self.node and not self._is_reference:
            self.site_time.add(message.sent_s, message.site_s, self.clock.now_s())
            if self.site_time.has_jumped:
                raise ClockError(self.node)
            if self.site_time.synced and not self.started.is_set():
                self._start()
                self.report_health()
        elif self.started.is_set():
            for subscription, handler in self._handlers:
                if subscription.matches(message):
                    handler(message)

    def _guarded(self, callback: Callable[..., None], *arguments: object) -> None:
        if not self._ended.is_set():
            try:
                callback(*arguments)
            except Exception as error:
                self._fail(error)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()) is not None:
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._ended.set()
