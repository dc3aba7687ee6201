"""Where a broker is."""

from __future__ import annotations

import re
from typing import NamedTuple
from urllib.parse import urlsplit

from dopplernet.broker.transport.bus import BusError


class MqttAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"mqtt://{self.host}:{self.port}"


def parse_url(url: str) -> Endpoints | MqttAddress:
    """Parse an `mqtt://` or `zmq://` URL. With ZeroMQ, nodes publish to the given port and subscribe at the next."""
    try:
        parts = urlsplit(url)
        if parts.hostname and "@" not in parts.netloc and parts.path in ("", "/"):
            parts.hostname.encode("idna")  # the resolver does this too, and fails obscurely
            if parts.scheme == "mqtt":
                return MqttAddress(parts.hostname, 1883 if parts.port is None else parts.port)
            if parts.scheme == "zmq" and parts.port and parts.port < 65535 and re.fullmatch(r"[\w.-]+", parts.hostname):
                return Endpoints(*(f"tcp://{parts.hostname}:{parts.port + n}" for n in (0, 1)))
    except ValueError:
        pass
    # The address is not repeated, because it may hold a password.
    raise BusError("the broker's address must be mqtt://HOST:PORT or zmq://HOST:PORT, such as mqtt://127.0.0.1:1883")


class Endpoints(NamedTuple):
    """The two addresses of a ZeroMQ proxy. The defaults bind to free ports on loopback."""

    publish: str = "tcp://127.0.0.1:*"
    subscribe: str = "tcp://127.0.0.1:*"
