"""Fixes as plain JSON on the user's own MQTT broker, with Home Assistant's discovery."""

from __future__ import annotations

import asyncio
import contextlib
import json
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import quote

from dopplernet.broker.messages import Crossing, Fix
from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.mqtt_client import ClientOptions, Login, MqttClient, Will
from dopplernet.broker.transport.mqtt_session import Session
from dopplernet.formats.exports import fix_json
from dopplernet.nodes.gateway.site_state import SiteState

DISCOVERY = "homeassistant"
EVENTS_KEPT = 1000
GOODBYE_S = 0.5


@dataclass(frozen=True)
class OutletSettings:
    address: MqttAddress
    prefix: str
    form: Literal["plain", "omlox"]
    home_assistant: bool
    username: str | None = None
    password: str | None = None


def _slug(text: str) -> str:
    """Return the text in the characters that Home Assistant allows. Different texts give different slugs."""
    return re.sub(r"[^A-Za-z0-9]", lambda other: f"_{ord(other[0]):x}_", text)


class Outlet:
    """Publishes fixes and zone events to the user's MQTT broker.

    While that broker is away, the outlet keeps each target's newest fix and the last thousand events.
    """

    def __init__(self, settings: OutletSettings, site_state: SiteState) -> None:
        self._settings = settings
        self._site_state = site_state
        self._root = f"{settings.prefix}/{quote(site_state.scenery.name, safe='')}"
        self._fixes: dict[str, Fix] = {}
        self._events: deque[Crossing] = deque(maxlen=EVENTS_KEPT)
        self._news = asyncio.Event()
        self._announced: set[str] = set()
        login = Login(settings.address, settings.username, settings.password)
        will = Will(f"{self._root}/status", "offline", retain=True)
        self._session = Session("outlet", login, ClientOptions(will=will))

    def offer(self, fix: Fix, events: Sequence[Crossing]) -> None:
        self._fixes[fix.target] = fix
        if len(self._fixes) > len(self._site_state.scenery.targets) + self._site_state.scenery.max_unlisted:
            del self._fixes[min(self._fixes, key=lambda target: self._fixes[target].time_s)]
        self._events.extend(events)
        self._news.set()

    def warnings(self) -> list[str]:
        return self._session.warnings()

    async def serve(self) -> None:
        await self._session.serve(self._use)

    def _topic(self, target: str, leaf: str) -> str:
        """Return a target's topic. An inlet's targets may have any name, so special characters are escaped."""
        level = re.sub(r"[/+#%]", lambda sign: quote(sign[0], safe=""), target)
        return f"{self._root}/{level}/{leaf}"

    async def _use(self, client: MqttClient) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                await client.subscribe([f"{DISCOVERY}/status"])
                await self._introduce(client)
                tasks.create_task(self._forward(client))
                async for message in client.messages():
                    if message.payload == b"online":
                        await self._introduce(client)
        except asyncio.CancelledError:  # a broker sends no last will for a client that leaves in good order
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(GOODBYE_S):
                    await client.publish(f"{self._root}/status", "offline", retain=True)
            raise

    async def _introduce(self, client: MqttClient) -> None:
        """Publish the status, the discovery messages and all fixes.

        A broker that has restarted may have forgotten all that it retained.
        """
        await client.publish(f"{self._root}/status", "online", retain=True)
        self._announced.clear()
        await self._announce(client)
        for fix in list(self._site_state.fixes.values()):
            await self._send_state(client, fix)

    async def _announce(self, client: MqttClient) -> None:
        """Tell Home Assistant of the targets that have come, and of those that have gone."""
        targets: set[str] = set()
        if self._settings.home_assistant:
            targets = {*self._site_state.scenery.targets, *self._site_state.fixes}
        changed = targets ^ self._announced
        self._announced = targets
        for target in sorted(changed):
            if target in targets:
                for component, config in self._discovery(target).items():
                    await client.publish(self._home_topic(target, "config", component), json.dumps(config), retain=True)
            else:
                topics = [self._home_topic(target, "config", component) for component in self._discovery(target)]
                for topic in (*topics, self._home_topic(target, "state"), self._home_topic(target, "attributes")):
                    await client.publish(topic, "", retain=True)

    def _home_topic(self, target: str, leaf: str, component: str = "device_tracker") -> str:
        return f"{DISCOVERY}/{component}/dopplernet-{_slug(self._site_state.scenery.name)}/{_slug(target)}/{leaf}"

    def _discovery(self, target: str) -> dict[str, dict[str, Any]]:
        """Return a target's discovery configuration for each Home Assistant component.

        The zone is published as a sensor too, because from Home Assistant 2027.7 a device tracker may be only in one of
        Home Assistant's own zones.
        """
        site = self._site_state.scenery.name
        shared = {
            "unique_id": f"dopplernet-{_slug(site)}-{_slug(target)}",
            "device": {"identifiers": [f"dopplernet-{_slug(site)}"], "name": site},
            "availability_topic": f"{self._root}/status",
            "state_topic": self._home_topic(target, "state"),
        }
        place = {"source_type": "gps", "json_attributes_topic": self._home_topic(target, "attributes")}
        return {"device_tracker": {"name": target, **shared, **place}, "sensor": {"name": f"{target} zone", **shared}}

    async def _forward(self, client: MqttClient) -> None:
        while await self._news.wait():
            self._news.clear()
            while self._fixes:
                fix = self._fixes.pop(next(iter(self._fixes)))
                if self._settings.home_assistant and fix.target not in self._announced:
                    await self._announce(client)
                await self._send_state(client, fix)
                if self._settings.form == "omlox":
                    location = fix_json.omlox(fix, self._site_state.scenery, self._site_state.utc_of(fix.time_s))
                    await client.publish(self._topic(fix.target, "omlox"), json.dumps(location))
            while self._events:
                event = self._events[0]
                row = fix_json.event_row(event, self._site_state.utc_of(event.time_s))
                await client.publish(self._topic(event.target, "event"), json.dumps(row), qos=1)
                self._events.popleft()

    async def _send_state(self, client: MqttClient, fix: Fix) -> None:
        zones = self._site_state.zones.zones_of(fix.target)
        row = fix_json.plain(fix, self._site_state.scenery, zones, self._site_state.utc_of(fix.time_s))
        text = json.dumps(row)
        zone = "not_home" if fix.status == "ended" else next(iter(zones), "home")
        await client.publish(self._topic(fix.target, "fix"), text)
        await client.publish(self._topic(fix.target, "zone"), zone)
        # Home Assistant subscribes some time after it discovers a target, which may be asleep by then. So it gets
        # retained copies on separate topics. Those must eventually be cleared by an empty message, which readers of the
        # plain topics should not have to handle.
        for leaf, payload in (("attributes", text), ("state", zone)):
            if fix.target in self._announced:
                await client.publish(self._home_topic(fix.target, leaf), payload, retain=True)
