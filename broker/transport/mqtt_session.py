"""A connection to an MQTT broker that is made again whenever it ends."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Awaitable, Callable

from dopplernet.broker.transport.bus import RECONNECT_S
from dopplernet.broker.transport.mqtt_client import ClientOptions, Login, MqttClient, MqttError


class Session:
    def __init__(self, name: str, login: Login, options: ClientOptions | None = None) -> None:
        self._name = name
        self._login = login
        self._options = options or ClientOptions()
        self._trouble = ""

    def warnings(self) -> list[str]:
        return [self._trouble] if self._trouble else []

    def new_client(self) -> MqttClient:
        # The broker cuts off the older of two clients with one identifier.
        return MqttClient(f"dopplernet-{self._name}-{secrets.token_hex(4)}", self._login, self._options)

    async def serve(
        self, use: Callable[[MqttClient], Awaitable[None]], complain: Callable[[Exception], None] = lambda _: None
    ) -> None:
        """Connect and reconnect until cancelled.

        `use` gets each new connection, and `complain` is called once in each long outage.
        """
        wait_s, longest_wait_s = RECONNECT_S
        while True:
            try:
                async with self.new_client() as client:
                    self._trouble = ""
                    wait_s = RECONNECT_S[0]
                    await use(client)
            except* MqttError as errors:
                cause = errors.exceptions[0]
                address = self._login.address
                self._trouble = f"the {self._name} cannot use {address}: {cause}; check it, and the password"
                if wait_s < longest_wait_s <= 2 * wait_s:
                    complain(cause)
            if (task := asyncio.current_task()) and task.cancelling():  # an MqttError may have masked the cancellation
                raise asyncio.CancelledError
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, longest_wait_s)
