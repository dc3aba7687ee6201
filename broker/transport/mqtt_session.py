"""A connection to an MQTT broker that is made again whenever it ends."""

from __future__ import annotations

import asyncio
import contextlib
import math
import secrets
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import aiomqtt

from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.bus import QUEUE_LENGTH, RECONNECT_S

T = TypeVar("T")

KEEPALIVE_S = 5


@dataclass(frozen=True)
class Login:
    address: MqttAddress
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class MqttClient(aiomqtt.Client):
    """Used once. It mends aiomqtt through private names, which is why pyproject.toml allows one minor version."""

    def _on_subscribe(self, client: Any, userdata: Any, mid: int, *rest: Any) -> None:
        if mid in self._pending_subscribes:  # or aiomqtt logs a traceback for one that was cancelled
            super()._on_subscribe(client, userdata, mid, *rest)

    async def __aenter__(self) -> Self:
        self._client.connect_timeout = self.timeout
        self._client.disable_logger()
        try:
            return await super().__aenter__()
        except BaseException as error:  # aiomqtt would leave the socket open
            await self.__aexit__()
            if isinstance(error, ValueError):
                raise aiomqtt.MqttError(str(error)) from error
            raise

    async def __aexit__(self, *_: object) -> None:
        """Does not wait, as the broker may be frozen. It closes after what the connecting thread has queued."""
        self._client.on_socket_open = self._client.on_socket_register_write = None
        self._connected.cancel()
        self._disconnected.cancel()
        self._loop.call_soon(self._client.disconnect)
        self._loop.call_soon(self._client._sock_close)

    def publish_now(self, topic: str, payload: bytes) -> bool:
        """Whether the socket took it. `publish` needs a task, which would wait for the caller's work to end."""
        return not self._client.want_write() and not self._client.publish(topic, payload).rc

    def acknowledge(self) -> None:
        """By default Mosquitto holds a message until the last is acknowledged, which Linux puts off for up to 40 ms."""
        if isinstance(connection := self._client.socket(), socket.socket) and hasattr(socket, "TCP_QUICKACK"):
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _on_socket_register_write(self, *_: object) -> None:
        """aiomqtt watches the socket a turn later. If it has closed by then, `select` fails and ends the loop."""
        if self._connected.done():
            self._write()
        else:  # this is the connecting thread
            self._loop.call_soon_threadsafe(self._write)

    def _write(self) -> None:
        self._client.loop_write()
        if self._client.want_write() and (connection := self._client.socket()):
            self._loop.add_writer(connection.fileno(), self._client.loop_write)

    def _on_disconnect(self, *details: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait out its timeout
            self._connected.set_exception(aiomqtt.MqttError("it closed the connection"))
        elif not self._connected.cancelled():
            super()._on_disconnect(*details)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        """On Python 3.11, `asyncio.wait_for` loses a cancellation that comes just as the call ends."""
        try:
            async with asyncio.timeout(None if timeout == math.inf else timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("it does not answer") from None


class Session:
    """`options` are those of `aiomqtt.Client`."""

    def __init__(self, name: str, login: Login, **options: Any) -> None:
        self._name = name
        self._login = login
        self._options: dict[str, Any] = {"keepalive": KEEPALIVE_S, "timeout": KEEPALIVE_S} | options
        self._trouble = ""

    def warnings(self) -> list[str]:
        return [self._trouble] if self._trouble else []

    def new_client(self) -> MqttClient:
        return MqttClient(
            *self._login.address,
            # The broker cuts off the older of two clients with one identifier.
            identifier=f"dopplernet-{self._name}-{secrets.token_hex(4)}",
            username=self._login.username,
            password=self._login.password,
            max_queued_incoming_messages=10 * QUEUE_LENGTH,
            **self._options,
        )

    async def serve(
        self, use: Callable[[MqttClient], Awaitable[None]], complain: Callable[[Exception], None] = lambda _: None
    ) -> None:
        """Until cancelled. `use` gets each new connection. `complain` is called once in each long outage."""
        wait_s, longest_wait_s = RECONNECT_S
        while True:
            try:
                async with self.new_client() as client:
                    self._trouble = ""
                    wait_s = RECONNECT_S[0]
                    await use(client)
            except* aiomqtt.MqttError as errors:
                cause = errors.exceptions[0]
                address = self._login.address
                self._trouble = f"the {self._name} cannot use {address}: {cause}; check it, and the password"
                if wait_s < longest_wait_s <= 2 * wait_s:
                    complain(cause)
            if (task := asyncio.current_task()) and task.cancelling():  # an error may have taken its place
                raise asyncio.CancelledError
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, longest_wait_s)

    @staticmethod
    async def subscribe(client: aiomqtt.Client, topics: str, *, qos: int = 0) -> None:
        if any(getattr(code, "is_failure", False) for code in await client.subscribe(topics, qos)):
            raise aiomqtt.MqttError(f"it does not allow a subscription to {topics}")
