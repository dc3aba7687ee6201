"""The bus over an MQTT broker, at QoS 0: a message that had to be resent would be stale."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
from collections import deque
from collections.abc import Sequence

import aiomqtt

from dopplernet.broker.address import MqttAddress
from dopplernet.broker.bus import QUEUE_LENGTH, RECONNECT_S, Bus, BusError, Impairment
from dopplernet.broker.credential import Credential

log = logging.getLogger(__name__)

KEEPALIVE_S = 2
TIMEOUT_S = 3.0
FLUSH_S = 0.3


def _client(
    address: MqttAddress, node: str, will: tuple[str, bytes] | None = None, tls: ssl.SSLContext | None = None
) -> aiomqtt.Client:
    return aiomqtt.Client(
        address.host,
        address.port,
        # The broker cuts off the older of two clients with one identifier.
        identifier=f"dopplernet-{node}-{secrets.token_hex(4)}",
        will=aiomqtt.Will(*will) if will else None,
        tls_context=tls,
        keepalive=KEEPALIVE_S,
        timeout=TIMEOUT_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


def _acknowledge_now(client: aiomqtt.Client) -> None:
    """By default Mosquitto holds a message until the last is acknowledged, which Linux puts off for up to 40 ms."""
    connection = client._client.socket()  # aiomqtt has no public way to it
    if isinstance(connection, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


async def check_reachable(address: MqttAddress) -> None:
    """Nodes wait for their broker for ever. A person who starts them would rather be told."""
    try:
        async with _client(address, "check"):
            pass
    except aiomqtt.MqttError as error:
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
        self._flushed.set()
        self._task = asyncio.create_task(self._stay_connected(prefixes, will))
        await self._connected.wait()

    async def _stay_connected(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None:
        """aiomqtt does not reconnect, and a used client cannot be entered again."""
        wait_s, longest_wait_s = RECONNECT_S
        while True:
            try:
                async with _client(self._address, self.node, will, self._tls) as client, asyncio.TaskGroup() as tasks:
                    if prefixes:
                        await client.subscribe([(prefix + "#", 0) for prefix in prefixes])
                    self._connected.set()
                    wait_s = RECONNECT_S[0]
                    tasks.create_task(self._write(client))
                    tasks.create_task(self._read(client))
            except* aiomqtt.MqttError as errors:
                if wait_s < longest_wait_s <= 2 * wait_s:  # once, when it has been trying for a while
                    log.warning("%s cannot reach the broker at %s: %s", self.node, self._address, errors.exceptions[0])
                if self._connected.is_set():
                    self.counts["reconnects"] += 1
                    log.warning("%s lost the broker at %s and is reconnecting", self.node, self._address)
                self._connected.clear()
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, longest_wait_s)

    async def _read(self, client: aiomqtt.Client) -> None:
        """Move each message at once from aiomqtt's queue, which has no bound, to ours."""
        async for message in client.messages:
            _acknowledge_now(client)
            # We retain nothing, so a retained message is someone's old one.
            if not message.retain:
                self._arrive(message.topic.value, message.payload)

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            while self._outbox:
                await client.publish(*self._outbox.popleft())
            self._queued.clear()
            self._flushed.set()
            await self._queued.wait()

    def _send(self, topic: str, payload: bytes) -> None:
        if len(self._outbox) == QUEUE_LENGTH:
            self.counts["overflowed"] += 1
        self._outbox.append((topic, payload))
        self._flushed.clear()
        self._queued.set()

    async def _disconnect(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._flushed.wait(), FLUSH_S)
            # On Python 3.11, aiomqtt's `wait_for` swallows a cancellation that coincides with its result.
            while not task.done():
                task.cancel()
                await asyncio.wait([task], timeout=FLUSH_S)
