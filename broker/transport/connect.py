"""Makes the right kind of bus for a broker's address."""

from __future__ import annotations

from dopplernet.broker.transport.address import Endpoints, MqttAddress
from dopplernet.broker.transport.bus import Bus, Impairment
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.memory import MemoryBus, MemoryHub
from dopplernet.broker.transport.zeromq import ZeroMqBus

Broker = Endpoints | MqttAddress | MemoryHub


def make_bus(
    broker: Broker, site: str, node: str, impairment: Impairment | None = None, credential: Credential | None = None
) -> Bus:
    if isinstance(broker, MemoryHub):
        return MemoryBus(broker, site, node, impairment)
    if isinstance(broker, Endpoints):
        return ZeroMqBus(broker, site, node, impairment, credential)
    from dopplernet.broker.transport.mqtt import MqttBus  # its import would slow every ZeroMQ node's start

    return MqttBus(broker, site, node, impairment, credential)
