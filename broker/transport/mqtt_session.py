"""A connection to an MQTT broker that is made again whenever it ends."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import aiomqtt

from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.bus import QUEUE_LENGTH, RECONNECT_S

KEEPALIVE_S = 5


@dataclass(frozen=True)
class Login:
    address: MqttAddress
    username: str | None = None
    password: str | None = field(default=None, repr=False)


def is_cancelled() -> bool:
    """aiomqtt can turn a cancellation into an error, or on Python 3.11 lose one that comes just as a call ends."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


class Session:
    def __init__(self, name: str, login: Login, will: aiomqtt.Will | None = None) -> None:
        self._name, self._login, self._will = name, login, will
        self._trouble = ""

    def warnings(self) -> list[str]:
        return [self._trouble] if self._trouble else []

    async def serve(self, use: Callable[[aiomqtt.Client], Awaitable[None]]) -> None:
        """Until cancelled. `use` gets each new connection."""
        login, wait_s = self._login, RECONNECT_S[0]
        while not is_cancelled():
            client = aiomqtt.Client(
                *login.address[:2],
                identifier=f"dopplernet-{self._name}-{secrets.token_hex(4)}",
                username=login.username,
                password=login.password,
                will=self._will,
                keepalive=KEEPALIVE_S,
                timeout=KEEPALIVE_S,
                max_queued_incoming_messages=10 * QUEUE_LENGTH,
            )
            try:
                async with client:
                    self._trouble, wait_s = "", RECONNECT_S[0]
                    await use(client)
            except* aiomqtt.MqttError as errors:
                cause = errors.exceptions[0]
                self._trouble = f"the {self._name} cannot use {login.address}: {cause}; check it, and the password"
            await asyncio.sleep(wait_s := min(2 * wait_s, RECONNECT_S[1]))

    @staticmethod
    async def subscribe(client: aiomqtt.Client, topics: str, *, qos: int = 0) -> None:
        granted = await client.subscribe(topics, qos)
        if is_cancelled():
            raise asyncio.CancelledError
        if any(getattr(code, "is_failure", False) for code in granted):
            raise aiomqtt.MqttError(f"it does not allow a subscription to {topics}")
