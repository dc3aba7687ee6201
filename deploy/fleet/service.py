"""Runs one member of a fleet in this process, as a systemd service."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import signal
import socket
import time
from pathlib import Path

import msgspec

from dopplernet.broker.transport.address import Endpoints
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.curve_proxy import CurveProxy, Rights
from dopplernet.broker.transport.local_runs import Address
from dopplernet.deploy.wiring.actors import build
from dopplernet.deploy.wiring.run import Member, Run

ALIVE_PERIOD_S = 0.5
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def notify(state: str) -> None:
    """Send a state such as READY=1 to systemd, if systemd started this process."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link,
        ):
            link.sendto(state.encode(), re.sub("^@", "\0", address))


def _has_run_since_boot() -> bool:
    """Return whether this unit has already run since the host booted, and record that it now has.

    After such a restart, a tag can no longer be assumed to be at its start position.
    """
    if not (folder := os.environ.get("RUNTIME_DIRECTORY")):
        return False
    mark = Path(folder, "started")
    has_run = mark.exists()
    mark.touch()
    return has_run


async def serve_member(run: Run, member: Member, broker: Address, credential: Credential | None) -> None:
    """Run a member's actor until it is signalled to stop.

    It tells systemd that it is ready before the bus has connected, so that nodes may start in any order.
    """
    actor = build(run, member, broker, restarted=_has_run_since_boot(), credential=credential)
    runtime = actor.runtime
    loop = asyncio.get_running_loop()
    runtime.clock.origin_s = loop.time()
    connecting = asyncio.create_task(runtime.connect(actor))

    def stop() -> None:
        connecting.cancel()
        runtime.stop()

    def send_heartbeat() -> None:
        notify("WATCHDOG=1")
        loop.call_later(ALIVE_PERIOD_S, send_heartbeat)

    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop)
    notify("READY=1")
    send_heartbeat()
    with contextlib.suppress(asyncio.CancelledError):
        await connecting
    await runtime.run()


def serve_proxy(endpoints: Endpoints, keys: Path) -> None:
    """Run the ZeroMQ proxy. It listens on all of this host's addresses, unless the broker's URL gives an IP address."""
    secret, clients = msgspec.json.decode(keys.read_bytes(), type=tuple[str, dict[str, Rights]])
    listening = Endpoints(*(re.sub(r"//(?![\d.]+:).*:", "//*:", endpoint) for endpoint in endpoints))
    proxy = CurveProxy(listening, secret, clients)
    caught = list[int]()
    told_s = 0.0
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _: caught.append(number))

    def carry_on() -> bool:
        nonlocal told_s
        if time.monotonic() - told_s > ALIVE_PERIOD_S:
            told_s = time.monotonic()
            notify("READY=1\nWATCHDOG=1")
        return not caught

    proxy.serve(carry_on)
