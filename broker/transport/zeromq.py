"""The bus over ZeroMQ: each node has a PUB and a SUB socket, joined to all others by one proxy."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Sequence

import zmq

from dopplernet.broker.codec import MAX_BYTES
from dopplernet.broker.topics import topic_path
from dopplernet.broker.transport.address import Endpoints
from dopplernet.broker.transport.bus import BATCH_LENGTH, QUEUE_LENGTH, RECONNECT_S, Bus, Impairment
from dopplernet.broker.transport.credential import Credential

PROBE_PERIOD_S = 0.01
LINGER_MS = 200


def make_socket(context: zmq.SyncContext, kind: int) -> zmq.SyncSocket:
    socket = context.socket(kind)
    socket.linger = LINGER_MS
    socket.sndhwm = socket.rcvhwm = QUEUE_LENGTH
    # A peer that exceeds this is cut off for good, so it is well above the size that is counted and dropped.
    socket.maxmsgsize = 256 * MAX_BYTES
    socket.reconnect_ivl, socket.reconnect_ivl_max = (round(1000 * wait_s) for wait_s in RECONNECT_S)
    # Keepalive finds half-open connections. ZeroMQ's own heartbeat aborts a process whose queue is full.
    socket.tcp_keepalive = socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 1
    socket.tcp_keepalive_cnt = 3
    return socket


class Proxy:
    """Forwards every node's messages to all subscribers. It binds when built, by default to free loopback ports."""

    def __init__(self, endpoints: Endpoints | None = None) -> None:
        endpoints = endpoints or Endpoints()
        self._context = zmq.Context()
        # SUB, not XSUB: publishers then send everything, and need not wait to learn of a new subscriber.
        self._inward = make_socket(self._context, zmq.SUB)
        self._inward.subscribe(b"")
        self._inward.bind(endpoints.publish)
        self._outward = make_socket(self._context, zmq.PUB)
        self._outward.bind(endpoints.subscribe)
        sockets = (self._inward, self._outward)
        self.endpoints = Endpoints(*(socket.getsockopt_string(zmq.LAST_ENDPOINT) for socket in sockets))

    def serve(self) -> None:
        """Forward messages until another thread calls `stop`."""
        try:
            zmq.proxy(self._inward, self._outward)
        except zmq.ContextTerminated:
            pass
        finally:
            self._inward.close()
            self._outward.close()

    def stop(self) -> None:
        self._context.term()


class ZeroMqBus(Bus):
    def __init__(
        self,
        endpoints: Endpoints,
        site: str,
        node: str,
        impairment: Impairment | None = None,
        credential: Credential | None = None,
    ) -> None:
        super().__init__(site, node, impairment)
        self._credential = credential
        self._endpoints = endpoints
        self._probe = topic_path("", secrets.token_hex(8)).encode()
        self._probed = asyncio.Event()
        self._context: zmq.SyncContext | None = None

    async def _connect(self, prefixes: Sequence[str], will: tuple[str, bytes] | None) -> None:
        # Made here and not at import: a context that crosses a fork loses messages silently.
        self._context = zmq.Context()
        self._publisher, self._subscriber = (make_socket(self._context, kind) for kind in (zmq.PUB, zmq.SUB))
        for socket, endpoint in zip((self._publisher, self._subscriber), self._endpoints, strict=True):
            if self._credential is not None:
                secret = socket.curve_secretkey = self._credential.secrets.curve_secret.encode()
                socket.curve_publickey = zmq.curve_public(secret)
                socket.curve_serverkey = self._credential.secrets.curve_server.encode()
            socket.connect(endpoint)
        for prefix in prefixes:
            self._subscriber.subscribe(prefix)
        self._subscriber.subscribe(self._probe)
        self._loop.add_reader(self._subscriber.fileno(), self._read)
        # A new connection drops messages until its subscriptions reach the proxy. Once the probe comes back, they have.
        while not self._probed.is_set():
            self._publisher.send_multipart([self._probe, b""])
            await asyncio.sleep(PROBE_PERIOD_S)
            self._read()

    def _read(self) -> None:
        """Read the messages that are waiting.

        This never blocks, so there is no pending receive for a timeout to cancel, which could lose a message.
        """
        if self._context is None:
            return
        for _ in range(BATCH_LENGTH):
            try:
                topic, *rest = self._subscriber.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            if topic == self._probe:
                self._probed.set()
            else:
                self._arrive(topic.decode(errors="replace"), rest[0] if len(rest) == 1 else b"")
        # The descriptor is edge-triggered, so it will not signal the messages that are still waiting.
        self._loop.call_soon(self._read)

    def _send(self, topic: str, payload: bytes) -> None:
        if self._context is not None:
            self._publisher.send(topic.encode(), zmq.SNDMORE)
            self._publisher.send(payload)

    async def _disconnect(self) -> None:
        context = self._context
        self._context = None
        if context is not None:
            self._loop.remove_reader(self._subscriber.fileno())
            self._subscriber.close(linger=0)
            self._publisher.close()
            context.term()
