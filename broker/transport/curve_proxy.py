"""The ZeroMQ proxy of a fleet. Only listed CURVE keys may connect, each to its own topics."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

import msgspec
import zmq
from zmq.utils import z85

from dopplernet.broker.topics import topic_path
from dopplernet.broker.transport.address import Endpoints
from dopplernet.broker.transport.zeromq import make_socket

POLL_MS = 200
# Each client tests its connection by sending itself a message under this prefix.
PROBES = topic_path("").encode()


class Rights(msgspec.Struct, frozen=True):
    """The topic prefixes that one client may read and write. In `writes`, + stands for any one level."""

    reads: tuple[str, ...]
    writes: tuple[str, ...]

    def may_write(self) -> re.Pattern[bytes]:
        patterns = (re.escape(prefix).replace(r"\+", "[^/]+").encode() for prefix in self.writes)
        return re.compile(b"|".join([re.escape(PROBES), *patterns]))

    def narrow(self, wanted: bytes) -> list[bytes]:
        """Return the prefixes to subscribe the client to: the parts of `wanted` that it may read."""
        if wanted.startswith(PROBES) and wanted != PROBES:
            return [wanted]
        allowed = [prefix.encode() for prefix in self.reads]
        return [max(wanted, one, key=len) for one in allowed if wanted.startswith(one) or one.startswith(wanted)]


class CurveProxy:
    """Forwards messages between authenticated clients. `clients` maps each public key to its rights."""

    def __init__(self, endpoints: Endpoints, secret_key: str, clients: Mapping[str, Rights]) -> None:
        self._clients = clients
        self._writes = {key: rights.may_write() for key, rights in clients.items()}
        self._context = zmq.Context()
        self._gate = self._context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        self._inward, self._outward = (make_socket(self._context, kind) for kind in (zmq.SUB, zmq.XPUB))
        self._inward.subscribe(b"")
        self._outward.xpub_manual = True
        for socket, endpoint in zip((self._inward, self._outward), endpoints, strict=True):
            socket.curve_secretkey = secret_key.encode()
            socket.curve_server = True
            socket.zap_domain = b"dopplernet"
            socket.bind(endpoint)
        self.endpoints = Endpoints(*(one.getsockopt_string(zmq.LAST_ENDPOINT) for one in (self._inward, self._outward)))

    def serve(self, carry_on: Callable[[], bool]) -> None:
        """Forward messages until `carry_on` returns False. It is called at least five times a second."""
        poller = zmq.Poller()
        handlers = {self._gate: self._admit, self._inward: self._forward, self._outward: self._subscribe}
        for socket in handlers:
            poller.register(socket, zmq.POLLIN)
        try:
            while carry_on():
                for socket, _ in poller.poll(POLL_MS):
                    handlers[socket]()
        finally:
            self._context.destroy(linger=0)

    def _admit(self) -> None:
        """Answer one authentication request in ZeroMQ's ZAP protocol.

        The client's public key becomes its user id, which then comes with each of its frames.
        """
        version, request, _, _, _, mechanism, *keys = self._gate.recv_multipart()
        key = z85.encode(keys[0]) if mechanism == b"CURVE" else b""
        self._gate.send_multipart(
            [version, request, b"200" if key.decode() in self._clients else b"400", b"", key, b""]
        )

    def _forward(self) -> None:
        frames = self._inward.recv_multipart(copy=False)
        if (may_write := self._writes.get(_key_of(frames[0]))) and may_write.match(frames[0].bytes):
            self._outward.send_multipart(frames, copy=False)

    def _subscribe(self) -> None:
        frame, *_ = self._outward.recv_multipart(copy=False)
        if frame.bytes[:1] == b"\1" and (rights := self._clients.get(_key_of(frame))):
            for prefix in rights.narrow(frame.bytes[1:]):
                self._outward.subscribe(prefix)


def _key_of(frame: zmq.Frame) -> str:
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""
