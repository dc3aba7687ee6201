"""One connection to an MQTT broker. It drives paho from asyncio, through paho's interface for outside event loops."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from paho.mqtt.client import Client, MQTTMessage, error_string
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.bus import QUEUE_LENGTH

log = logging.getLogger(__name__)

INBOX_LENGTH = 10 * QUEUE_LENGTH
KEEPALIVE_CHECK_S = 1.0


class MqttError(Exception):
    """The broker cannot be reached, or has refused something, or the connection has ended."""


@dataclass(frozen=True)
class Login:
    address: MqttAddress
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class Will(NamedTuple):
    """What the broker publishes if the client vanishes."""

    topic: str
    payload: str | bytes
    retain: bool = False


@dataclass(frozen=True)
class ClientOptions:
    keepalive_s: int = 5
    timeout_s: float = 5.0
    will: Will | None = None
    tls: ssl.SSLContext | None = None


class MqttClient:
    """A connection that opens on entering its `async with` block, and can be used only once."""

    def __init__(self, identifier: str, login: Login, options: ClientOptions) -> None:
        self._address = login.address
        self._options = options
        self._loop = asyncio.get_running_loop()
        self._inbox: deque[MQTTMessage] = deque()
        self._subscribed: dict[int, list[ReasonCode]] = {}  # the broker's answers, by the number of the request
        self._stepped = asyncio.Event()
        self._ended = asyncio.Event()
        self._why_ended = ""
        self._descriptor: int | None = None  # of the socket, while the loop watches it
        self._is_waiting_to_write = False
        self._paho = Client(CallbackAPIVersion.VERSION2, identifier, reconnect_on_failure=False)
        self._paho.connect_timeout = options.timeout_s
        self._paho.on_connect = self._on_connect
        self._paho.on_subscribe = self._on_subscribe
        self.hand_messages_to(self._keep)
        if login.username is not None:
            self._paho.username_pw_set(login.username, login.password)
        if options.will is not None:
            self._paho.will_set(options.will.topic, options.will.payload, retain=options.will.retain)
        if options.tls is not None:
            self._paho.tls_set_context(options.tls)

    async def __aenter__(self) -> Self:
        # The name look-up and the handshake of TLS block, so they need a thread.
        connecting = self._loop.run_in_executor(None, self._connect)
        try:
            await asyncio.shield(connecting)
            self._watch_socket()
            await self._wait_until(self._paho.is_connected, self._options.timeout_s)
        except BaseException:
            if connecting.done():
                self._close()
            else:
                connecting.add_done_callback(lambda _: self._close())
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._close()

    def connection(self) -> socket.socket | None:
        connection = self._paho.socket()
        return connection if isinstance(connection, socket.socket) else None

    async def subscribe(self, topics: Sequence[str], *, qos: int = 0) -> bool:
        """Subscribe to the topics, and return whether the broker allows them all."""
        code, number = self._paho.subscribe([(topic, qos) for topic in topics])
        self._after_step(code)
        await self._wait_until(lambda: number in self._subscribed, self._options.timeout_s)
        self._acknowledge()
        return not any(answer.is_failure for answer in self._subscribed.pop(number or 0))

    async def publish(self, topic: str, payload: str | bytes, *, qos: int = 0, retain: bool = False) -> None:
        """Waits until the socket has taken the message. At QoS 1, it waits for the broker's receipt too."""
        sending = self._paho.publish(topic, payload, qos, retain)
        self._after_step(sending.rc)
        await self._wait_until(lambda: not sending.rc and sending.is_published(), self._options.timeout_s)

    def publish_now(self, topic: str, payload: bytes) -> bool:
        """Publish without waiting, and return whether that succeeded.

        It fails while an earlier message is still waiting for the socket, or once the connection has ended.
        """
        if self._why_ended or self._paho.want_write():
            return False
        self._after_step(self._paho.publish(topic, payload).rc)
        return not self._why_ended

    async def drain(self) -> None:
        """Waits until the socket has taken all that was published, however long that is."""
        await self._wait_until(lambda: not self._why_ended and not self._paho.want_write(), None)

    async def messages(self) -> AsyncIterator[MQTTMessage]:
        """Yields each message that comes, and raises MqttError when the connection ends."""
        while True:
            await self._wait_until(lambda: bool(self._inbox), None)
            yield self._inbox.popleft()

    def hand_messages_to(self, hear: Callable[[MQTTMessage], None]) -> None:
        """From now on, each message goes straight to `hear`, and none to `messages`."""
        self._paho.on_message = lambda _client, _data, message: hear(message)

    async def raise_when_ended(self) -> None:
        await self._ended.wait()
        raise MqttError(self._why_ended)

    def _connect(self) -> None:
        """Connect to the broker. This runs in a thread, so it records a failure and does not raise it."""
        try:
            self._paho.connect(*self._address, self._options.keepalive_s)
            if connection := self.connection():
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, ValueError) as error:
            self._why_ended = str(error) or type(error).__name__

    def _watch_socket(self) -> None:
        if self._why_ended or (connection := self.connection()) is None:
            raise MqttError(self._why_ended or "it closed the connection")
        self._descriptor = connection.fileno()
        self._paho.on_socket_close = lambda *_: self._unwatch_socket()
        self._loop.add_reader(self._descriptor, self._step, self._read)
        self._check_keepalive()

    def _unwatch_socket(self) -> None:
        """Stop watching the socket. Call this before it closes, or `select` would fail and end the loop."""
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._keepalive_timer.cancel()
            self._descriptor = None

    def _check_keepalive(self) -> None:
        self._keepalive_timer = self._loop.call_later(KEEPALIVE_CHECK_S, self._check_keepalive)
        self._step(self._paho.loop_misc)

    def _read(self) -> MQTTErrorCode:
        code = self._paho.loop_read()
        # TLS may hold bytes that it has already taken from the socket, and the loop cannot see those.
        while not code and isinstance(connection := self.connection(), ssl.SSLSocket) and connection.pending():
            code = self._paho.loop_read()
        self._acknowledge()
        return code

    def _acknowledge(self) -> None:
        """Send the TCP acknowledgement at once.

        By default, Mosquitto holds each message until the last is acknowledged, and Linux delays that by up to 40 ms.
        """
        if hasattr(socket, "TCP_QUICKACK") and (connection := self.connection()):
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _step(self, step: Callable[[], MQTTErrorCode]) -> None:
        try:
            self._after_step(step())
        except Exception as error:  # paho raises many kinds of error for a packet that it cannot read
            self._end(str(error) or type(error).__name__)

    def _after_step(self, code: MQTTErrorCode) -> None:
        if code or self._descriptor is None:
            is_closed = code in (MQTTErrorCode.MQTT_ERR_SUCCESS, MQTTErrorCode.MQTT_ERR_CONN_LOST)
            self._end("it closed the connection" if is_closed else error_string(code).rstrip("."))
        elif self._paho.want_write() != self._is_waiting_to_write:
            self._is_waiting_to_write = self._paho.want_write()
            if self._is_waiting_to_write:
                self._loop.add_writer(self._descriptor, self._step, self._paho.loop_write)
            else:
                self._loop.remove_writer(self._descriptor)
        self._stepped.set()

    async def _wait_until(self, condition: Callable[[], bool], timeout_s: float | None) -> None:
        try:
            async with asyncio.timeout(timeout_s):
                while not condition():
                    if self._why_ended:
                        raise MqttError(self._why_ended)
                    self._stepped.clear()
                    await self._stepped.wait()
        except TimeoutError:
            raise MqttError("it does not answer") from None

    def _end(self, why: str) -> None:
        self._why_ended = self._why_ended or why
        self._unwatch_socket()
        self._stepped.set()
        self._ended.set()

    def _close(self) -> None:
        """Close the connection, and send DISCONNECT if the socket takes it at once.

        This does not wait, because the broker may be frozen.
        """
        self._end("the connection is closed")
        self._paho.disconnect()
        if connection := self.connection():
            connection.close()

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, answer: ReasonCode, _properties: Any) -> None:
        if answer.is_failure:
            self._end(f"it refused the connection ({answer})")

    def _on_subscribe(self, _client: Client, _data: Any, number: int, answers: list[ReasonCode], _: Any) -> None:
        self._subscribed[number] = answers

    def _keep(self, message: MQTTMessage) -> None:
        if len(self._inbox) < INBOX_LENGTH:
            self._inbox.append(message)
        else:
            log.warning("a message from %s was dropped, because too many are waiting", self._address)
