"""The bus as an actor sees it, and all that the transports share: checking, counting and queueing.

Delivery is at most once. Publishing never blocks and never raises for a fault of the network.
"""

from __future__ import annotations

import asyncio
import logging
import random
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dopplernet.broker import codec
from dopplernet.broker.codec import BadMessageError, Envelope
from dopplernet.broker.messages import DeviceMessage, Message
from dopplernet.broker.topics import Subscription, topic_of

log = logging.getLogger(__name__)

QUEUE_LENGTH = 2000
# Handlers yield to timers after this many messages, so that a flood cannot make a node miss its window.
BATCH_LENGTH = 64
MAX_STREAMS = 20_000
RECONNECT_S = (0.1, 2.0)

# Every one of these means that a message did not reach its handler.
DROP_COUNTS = ("malformed", "oversized", "unknown_version", "overflowed", "missed", "lost")


class BusError(Exception):
    """The broker cannot be reached."""


@dataclass(frozen=True)
class Impairment:
    """Emulated faults on the way to one receiver. Each message waits `delay_s` plus up to `jitter_s`."""

    loss: float = 0.0
    delay_s: float = 0.0
    jitter_s: float = 0.0
    seed: int = 0
    repeats: float = 0.0
    cut_off_from: frozenset[str] = frozenset()


class Bus(ABC):
    """One node's connection to the broker. Each transport subclasses this."""

    def __init__(self, site: str, node: str, impairment: Impairment | None = None) -> None:
        self.site = site
        self.node = node
        self.counts: Counter[str] = Counter()
        self.impair(impairment)
        self._random = random.Random(f"{impairment.seed if impairment else 0}/link/{node}")
        self._inbox: deque[Envelope] = deque(maxlen=QUEUE_LENGTH)
        self._draining = False
        self._delayed = 0
        self._deliver: Callable[[Envelope], None] | None = None
        self._sent: Counter[str] = Counter()
        self._last_seq: dict[tuple[str, str], int] = {}

    def impair(self, impairment: Impairment | None) -> None:
        self._impairment = impairment if impairment and impairment != Impairment(seed=impairment.seed) else None

    async def open(
        self,
        subscriptions: Sequence[Subscription],
        deliver: Callable[[Envelope], None],
        farewell: Message | None = None,
    ) -> None:
        """Return once messages pass both ways, however long the broker takes to come up.

        Where the transport can, it publishes `farewell` should this process die.
        """
        self._loop = asyncio.get_running_loop()
        self._deliver = deliver
        prefixes = sorted({subscription.prefix(self.site) for subscription in subscriptions})
        # An MQTT broker may deliver once for each subscription that matches.
        distinct = [p for p in prefixes if not any(p != other and p.startswith(other) for other in prefixes)]
        will = farewell and (topic_of(self.site, farewell), codec.encode(self.node, 0, farewell))
        await self._connect(distinct, will or None)

    def publish(self, message: Message) -> None:
        topic = topic_of(self.site, message)
        self._sent[topic] += 1
        payload = codec.encode(self.node, self._sent[topic], message)
        if len(payload) > codec.MAX_BYTES:
            self._refuse("oversized", f"its own {topic} has {len(payload)} bytes")
        else:
            self.counts["sent"] += 1
            self._send(topic, payload)

    async def close(self) -> None:
        """Send what is still queued, within a short time, and let go of the connection."""
        self._deliver = None
        await self._disconnect()

    @abstractmethod
    async def _connect(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None: ...

    @abstractmethod
    def _send(self, topic: str, payload: bytes) -> None: ...

    @abstractmethod
    async def _disconnect(self) -> None: ...

    def _arrive(self, topic: str, payload: bytes) -> None:
        """Decode, check and queue one message. Transports call this with whatever came off the wire."""
        try:
            envelope = codec.decode(payload)
        except BadMessageError as error:
            self._refuse(error.count, f"{topic!r}: {error}")
            return
        if topic != topic_of(self.site, envelope.body):
            self._refuse("malformed", f"{topic!r} is not the topic of its message")
            return
        self._count_gap(topic, envelope)
        if self._impairment is None or isinstance(envelope.body, DeviceMessage):
            self._enqueue(envelope)
        else:
            self._impair(envelope, self._impairment)

    def _refuse(self, count: str, detail: str) -> None:
        self.counts[count] += 1
        if self.counts[count] == 1:
            log.warning("%s dropped a message (%s) and will count the rest: %.200s", self.node, count, detail)

    def _count_gap(self, topic: str, envelope: Envelope) -> None:
        """Count missed messages from gaps in the sequence numbers. Brokers drop silently when a queue is full."""
        stream = (envelope.sender, topic)
        last = self._last_seq.get(stream)
        if last is None and len(self._last_seq) >= MAX_STREAMS:
            self._last_seq.clear()
        if last and 1 < envelope.seq - last < 2**32:
            self.counts["missed"] += envelope.seq - last - 1
        self._last_seq[stream] = envelope.seq

    def _impair(self, envelope: Envelope, impairment: Impairment) -> None:
        if self._random.random() < impairment.loss or envelope.sender in impairment.cut_off_from:
            self.counts["lost"] += 1
        elif self._delayed >= QUEUE_LENGTH:
            self.counts["overflowed"] += 1
        else:
            is_repeated = impairment.repeats and self._random.random() < impairment.repeats
            for _ in range(2 if is_repeated else 1):
                self._delayed += 1
                delay_s = impairment.delay_s + impairment.jitter_s * self._random.random()
                self._loop.call_later(delay_s, self._release, envelope)

    def _release(self, envelope: Envelope) -> None:
        self._delayed -= 1
        self._enqueue(envelope)

    def _enqueue(self, envelope: Envelope) -> None:
        if len(self._inbox) == QUEUE_LENGTH:
            self.counts["overflowed"] += 1  # the oldest is dropped, since newer messages matter more
        self._inbox.append(envelope)
        if not self._draining:
            self._draining = True
            self._loop.call_soon(self._drain)

    def _drain(self) -> None:
        try:
            for _ in range(min(len(self._inbox), BATCH_LENGTH)):
                envelope = self._inbox.popleft()
                if self._deliver is not None:
                    self.counts["received"] += 1
                    self._deliver(envelope)
        finally:
            self._draining = bool(self._inbox)
            if self._draining:
                self._loop.call_soon(self._drain)
