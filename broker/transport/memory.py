"""The bus inside one process, for virtual time. Messages still pass as bytes, through the same checks."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from dopplernet.broker.transport.bus import Bus, Impairment


class MemoryHub:
    """Stands in for the broker, and routes messages between the buses of one process."""

    def __init__(self) -> None:
        self.taps: list[Callable[[bytes], None]] = []  # each sees every message, as it is sent
        self._prefixes: dict[MemoryBus, tuple[str, ...]] = {}
        self._routes: dict[str, list[MemoryBus]] = {}

    def join(self, bus: MemoryBus, prefixes: Sequence[str]) -> None:
        self._prefixes[bus] = tuple(prefixes)
        self._routes.clear()

    def leave(self, bus: MemoryBus) -> None:
        self._prefixes.pop(bus, None)
        self._routes.clear()

    def send(self, topic: str, payload: bytes) -> None:
        if topic not in self._routes:
            self._routes[topic] = [bus for bus, wanted in self._prefixes.items() if topic.startswith(wanted)]
        for bus in self._routes[topic]:
            bus._arrive(topic, payload)
        for tap in self.taps:
            tap(payload)


class MemoryBus(Bus):
    def __init__(self, hub: MemoryHub, site: str, node: str, impairment: Impairment | None = None) -> None:
        super().__init__(site, node, impairment)
        self._hub = hub

    async def _connect(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None:
        self._hub.join(self, prefixes)

    def _send(self, topic: str, payload: bytes) -> None:
        self._hub.send(topic, payload)

    async def _disconnect(self) -> None:
        self._hub.leave(self)
