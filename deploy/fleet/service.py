"""Runs one member of a fleet in this process, as systemd does."""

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
    """Tell systemd, if it listens."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link,
        ):
            link.sendto(state.encode(), re.sub("^@", "\0", address))


def _has_run_since_boot() -> bool:
    """If it has, a tag is not at its start any more."""
    if not (folder := os.environ.get("RUNTIME_DIRECTORY")):
        return False
    has_run = (mark := Path(folder, "started")).exists()
    mark.touch()
    return has_run


async def serve_member(run: Run, member: Member, broker: Address, credential: Credential | None) -> None:
    """It is ready before the bus is, so that nodes may start in any order."""
    actor = build(run, member, broker, restarted=_has_run_since_boot(), credential=credential)
    runtime = actor.runtime
    loop = asyncio.get_running_loop()
    runtime.clock.origin_s = loop.time()
    connecting = asyncio.create_task(runtime.connect(actor))

    def stop() -> None:
        connecting.cancel()
        runtime.stop()

    def show_life() -> None:
        notify("WATCHDOG=1")
        loop.call_later(ALIVE_PERIOD_S, show_life)

    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop)
    notify("READY=1")
    show_life()
    with contextlib.suppress(asyncio.CancelledError):
        await connecting
    await runtime.run()


def serve_proxy(endpoints: Endpoints, keys: Path) -> None:
    """On each of this host's addresses, unless the broker is named by one."""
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
