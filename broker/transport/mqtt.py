"""The bus over an MQTT broker, at QoS 0: a message that had to be resent would be stale."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Sequence
from functools import partial

from paho.mqtt.client import MQTTMessage

from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.bus import QUEUE_LENGTH, Bus, BusError, Impairment
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.mqtt_client import ClientOptions, Login, MqttClient, MqttError, Will
from dopplernet.broker.transport.mqtt_session import Session

log = logging.getLogger(__name__)

KEEPALIVE_S = 2
TIMEOUT_S = 3.0
FLUSH_S = 0.3


async def check_reachable(address: MqttAddress) -> None:
    """Raise BusError if the broker cannot be reached.

    Nodes would wait for it for ever, but the person who starts them would rather be told.
    """
    try:
        async with Session("check", Login(address), ClientOptions(timeout_s=TIMEOUT_S)).new_client():
            pass
    except MqttError as error:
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
        self._queued = asyncio.Event()
        self._flushed = asyncio.Event()
        self._connected = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    async def _connect(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None:
        options = ClientOptions(KEEPALIVE_S, TIMEOUT_S, Will(*will) if will else None, self._tls)
        session = Session(self.node, Login(self._address), options)
        complain = partial(log.warning, "%s cannot reach the broker at %s: %s", self.node, self._address)
        self._flushed.set()
        self._task = asyncio.create_task(session.serve(partial(self._use, prefixes), complain))
        await self._connected.wait()

    async def _use(self, prefixes: Sequence[str], client: MqttClient) -> None:
        self._client = client
        client.hand_messages_to(self._hear)
        if prefixes:
            await client.subscribe([prefix + "#" for prefix in prefixes])
        self._connected.set()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._flush(client))
                await client.raise_when_ended()
        except* MqttError:
            self.counts["reconnects"] += 1
            log.warning("%s lost the broker at %s and is reconnecting", self.node, self._address)
            raise

    def _hear(self, message: MQTTMessage) -> None:
        if not message.retain:  # nodes retain nothing, so a retained message is stale and foreign
            self._arrive(message.topic, bytes(message.payload))

    def _send(self, topic: str, payload: bytes) -> None:
        if self._connected.is_set() and self._flushed.is_set() and self._client.publish_now(topic, payload):
            return
        if len(self._outbox) == QUEUE_LENGTH:
            self.counts["overflowed"] += 1
        self._outbox.append((topic, payload))
        self._flushed.clear()
        self._queued.set()

    async def _flush(self, client: MqttClient) -> None:
        while await self._queued.wait():
            await client.drain()
            while self._outbox:  # one at a time, because the client's own queue has no bound
                client.publish_now(*self._outbox.popleft())
                await client.drain()
            self._queued.clear()
            self._flushed.set()

    async def _disconnect(self) -> None:
        task = self._task
        self._task = None
        if task is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FLUSH_S):
                    await self._flushed.wait()
            task.cancel()
            await asyncio.wait([task])
