"""One connection to an MQTT broker.

It drives paho straight from the event loop. aiomqtt spends a task and several turns of the loop on each message, which
adds a third to a fix's latency.
"""

from __future__ import annotations

import asyncio
import contextlib
import secrets
import socket
import ssl
from collections.abc import Callable, Sequence

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from dopplernet.broker.transport.address import MqttAddress

KEEPALIVE_S = 2
TIMEOUT_S = 3.0


class LinkError(Exception):
    """The connection could not be made, or has ended."""


class Link:
    """Used once. `arrive` gets each message, and `drained` is called when a full socket has room again."""

    def __init__(
        self,
        address: MqttAddress,
        node: str,
        will: tuple[str, bytes] | None = None,
        tls: ssl.SSLContext | None = None,
        arrive: Callable[[str, bytes], None] = lambda *_: None,
        drained: Callable[[], None] = lambda: None,
    ) -> None:
        self._address, self._arrive, self._drained = address, arrive, drained
        self._loop = asyncio.get_running_loop()
        # The broker cuts off the older of two clients with one identifier.
        identifier = f"dopplernet-{node}-{secrets.token_hex(4)}"
        self._client = Client(CallbackAPIVersion.VERSION2, identifier, reconnect_on_failure=False)
        self._client.connect_timeout = TIMEOUT_S
        if will is not None:
            self._client.will_set(*will)
        if tls is not None:
            self._client.tls_set_context(tls)
        self._socket: socket.socket | None = None
        self._is_backed_up = False
        self._news = asyncio.Event()
        self._ending = ""

    async def open(self, prefixes: Sequence[str]) -> None:
        client = self._client
        try:
            await asyncio.to_thread(client.connect, self._address.host, self._address.port, KEEPALIVE_S)
        except (OSError, ValueError) as error:
            raise LinkError(str(error)) from error
        if not isinstance(connection := client.socket(), socket.socket):
            raise LinkError("it closed the connection")
        self._socket = connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = lambda _, __, ___, reason, ____: self._hear_verdict(reason)
        client.on_subscribe = lambda *_: self._news.set()
        client.on_message = lambda _, __, message: self._hear_message(message)
        client.on_socket_close = lambda *_: self._let_go()
        self._loop.add_reader(connection, self._read)
        await self._await_answer()
        if prefixes:
            client.subscribe([(prefix + "#", 0) for prefix in prefixes])
            await self._await_answer()

    async def keep_alive(self) -> None:
        """Raises when the connection ends."""
        while not self._ending:
            self._client.loop_misc()
            self._watch_backlog()
            await self._await_news(KEEPALIVE_S / 4)
        raise LinkError(self._ending)

    def has_room(self) -> bool:
        return self._socket is not None and not self._is_backed_up

    def publish(self, topic: str, payload: bytes) -> None:
        """Only while it `has_room`, because paho's own queue has no bound."""
        self._client.publish(topic, payload)
        self._watch_backlog()

    def close(self) -> None:
        if (connection := self._socket) is not None:
            self._client.disconnect()
            self._let_go()
            connection.close()

    async def _await_answer(self) -> None:
        self._watch_backlog()
        if not await self._await_news(TIMEOUT_S) or self._ending:
            raise LinkError(self._ending or "it does not answer")

    async def _await_news(self, within_s: float) -> bool:
        try:
            async with asyncio.timeout(within_s):
                return await self._news.wait()
        except TimeoutError:
            return False
        finally:
            self._news.clear()

    def _hear_verdict(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._ending = f"it refused the connection ({reason})"
        self._news.set()

    def _hear_message(self, message: MQTTMessage) -> None:
        if not message.retain:  # we retain nothing, so that is someone's old one
            self._arrive(message.topic, bytes(message.payload))

    def _read(self) -> None:
        self._client.loop_read()
        # What TLS has already decrypted does not make the socket readable.
        while isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._client.loop_read()
        # By default Mosquitto holds a message until the last is acknowledged, which Linux puts off for up to 40 ms.
        if self._socket is not None and hasattr(socket, "TCP_QUICKACK"):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _watch_backlog(self) -> None:
        if self._socket is not None and self._client.want_write() and not self._is_backed_up:
            self._is_backed_up = True
            self._loop.add_writer(self._socket, self._write)

    def _write(self) -> None:
        self._client.loop_write()
        if self._socket is not None and not self._client.want_write():
            self._is_backed_up = False
            self._loop.remove_writer(self._socket)
            self._drained()

    def _let_go(self) -> None:
        connection, self._socket = self._socket, None
        if connection is not None:
            self._loop.remove_reader(connection)
            self._loop.remove_writer(connection)
        self._ending = self._ending or "it closed the connection"
        self._news.set()
