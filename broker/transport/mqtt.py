"""The bus over an MQTT broker, at QoS 0: a message that had to be resent would be stale."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Sequence

from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.bus import QUEUE_LENGTH, RECONNECT_S, Bus, BusError, Impairment
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.mqtt_link import Link, LinkError

log = logging.getLogger(__name__)

FLUSH_S = 0.3


async def check_reachable(address: MqttAddress) -> None:
    """Nodes wait for their broker for ever. A person who starts them would rather be told."""
    try:
        with contextlib.closing(Link(address, "check")) as link:
            await link.open([])
    except LinkError as error:
        raise BusError(f"cannot reach the MQTT broker at {address}: {error}") from error


class MqttBus(Bus):
    def __init__(
        self,
        address: MqttAddress,
        site: str,
        node: str,
        impairment: Impairment | None = None,
        credential: Credential | None = None,
    ) -> None:
        super().__init__(site, node, impairment)
        self._tls = credential.tls_context() if credential else None
        self._address = address
        self._outbox: deque[tuple[str, bytes]] = deque(maxlen=QUEUE_LENGTH)
        self._link: Link | None = None
        self._flushed = asyncio.Event()
        self._connected = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def _connect(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None:
        self._flushed.set()
        self._task = asyncio.create_task(self._stay_connected(prefixes, will))
        await self._connected.wait()

    async def _stay_connected(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None:
        wait_s, longest_wait_s = RECONNECT_S
        while True:
            link = Link(self._address, self.node, will, self._tls, self._arrive, self._flush)
            try:
                await link.open(prefixes)
                self._link, wait_s = link, RECONNECT_S[0]
                self._connected.set()
                self._flush()
                await link.keep_alive()
            except LinkError as error:
                if wait_s < longest_wait_s <= 2 * wait_s:  # once, when it has been trying for a while
                    log.warning("%s cannot reach the broker at %s: %s", self.node, self._address, error)
                if self._link is not None:
                    self.counts["reconnects"] += 1
                    log.warning("%s lost the broker at %s and is reconnecting", self.node, self._address)
            finally:
                self._link = None
                link.close()
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, longest_wait_s)

    def _send(self, topic: str, payload: bytes) -> None:
        if len(self._outbox) == QUEUE_LENGTH:
            self.counts["overflowed"] += 1
        self._outbox.append((topic, payload))
        self._flushed.clear()
        self._flush()

    def _flush(self) -> None:
        while self._link is not None and self._link.has_room():
            if not self._outbox:
                self._flushed.set()
                return
            self._link.publish(*self._outbox.popleft())

    async def _disconnect(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_S):
                    await self._flushed.wait()
            task.cancel()
            await asyncio.wait([task])
