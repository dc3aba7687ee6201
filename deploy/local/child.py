"""What runs in each process of a local run. It talks to the launcher through a pipe."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import multiprocessing
import os
import selectors
import signal
import sys
import threading
import time
from collections.abc import Coroutine
from multiprocessing.connection import Connection
from typing import Any

import zmq

from dopplernet.broker.actor import Runtime
from dopplernet.broker.transport.address import Endpoints
from dopplernet.broker.transport.connect import Broker
from dopplernet.broker.transport.zeromq import Proxy
from dopplernet.deploy.local.watchdog import HEARTBEAT_S, send_heartbeat, send_heartbeats
from dopplernet.deploy.wiring.actors import build
from dopplernet.deploy.wiring.members import role_of
from dopplernet.deploy.wiring.role import Need, Stage
from dopplernet.deploy.wiring.run import Member, Run
from dopplernet.estimator.tracking.filters import prepare_filter
from dopplernet.formats.plugins.own_code import user_code_errors
from dopplernet.formats.text import InputError

# To stop in good order, before it is ended by force.
GRACE_S = 2.0
# It hears itself, so it is never quite idle.
IDLE_MESSAGES = 8
IDLE_S = 0.05


def serve_actor(
    launcher: Connection, watchdog: Connection, run: Run, member: Member, broker: Broker, restarted: bool
) -> None:
    """Connect, say so, wait to be told when the run began, and serve."""
    follow_parent()
    role = role_of(member)
    if role.is_background:
        _give_way()
    if Need.COMPILED_TRACKER in role.needs:
        _prepare(launcher, watchdog, run)

    async def main() -> None:
        loop = asyncio.get_running_loop()
        actor = build(run, member, broker, restarted=restarted)
        send_heartbeats(watchdog)
        await actor.runtime.connect(actor)
        told = asyncio.Event()
        loop.add_reader(launcher.fileno(), told.set)
        launcher.send(None)
        await told.wait()
        loop.remove_reader(launcher.fileno())
        actor.runtime.clock.origin_s = launcher.recv()
        loop.add_signal_handler(
            signal.SIGTERM, _stop_when_idle if role.stage is Stage.ARCHIVE else Runtime.stop, actor.runtime
        )
        await actor.runtime.run()

    # These mean that the launcher has gone.
    with contextlib.suppress(EOFError, BrokenPipeError, ConnectionResetError):
        try:
            with user_code_errors():
                run_punctually(main())
        except InputError as error:
            sys.exit(f"error: {error}")


def _give_way() -> None:
    """Take no core from another process on waking. A lower priority would starve this one on a busy machine."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # a sandbox may forbid it
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _prepare(launcher: Connection, watchdog: Connection, run: Run) -> None:
    """Compiling the tracker takes long, which the launcher is told, and must not pass for a hang."""

    class Notices(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            launcher.send(record.getMessage())
            threading.Thread(target=_show_life, args=[watchdog, prepared], daemon=True).start()

    prepared = threading.Event()
    of_tracker = logging.getLogger("dopplernet.estimator.tracking.auto")
    of_tracker.propagate = False
    of_tracker.setLevel(logging.INFO)
    of_tracker.addHandler(Notices())
    prepare_filter(run.site.tracking.filter)
    prepared.set()


def _show_life(watchdog: Connection, until: threading.Event) -> None:
    send_heartbeat(watchdog)
    while not until.wait(HEARTBEAT_S):
        send_heartbeat(watchdog)


def _stop_when_idle(runtime: Runtime, before: float = -math.inf) -> None:
    """A node that has fallen behind first takes in what is waiting for it."""
    if (received := runtime.counts["received"]) - before < IDLE_MESSAGES:
        runtime.stop()
    else:
        asyncio.get_running_loop().call_later(IDLE_S, _stop_when_idle, runtime, received)


def run_punctually(main: Coroutine[Any, Any, None]) -> None:
    """The default selector rounds each wait up to a millisecond, which would make every window and timer late."""
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(main)


def serve_proxy(launcher: Connection, watchdog: Connection, endpoints: Endpoints | None) -> None:
    follow_parent()
    try:
        proxy = Proxy(endpoints)
    except zmq.ZMQError as error:
        sys.exit(f"error: the broker cannot listen: {error}")
    launcher.send(proxy.endpoints)
    # The proxy's own loop is ZeroMQ's.
    threading.Thread(target=_show_life, args=[watchdog, threading.Event()], daemon=True).start()
    proxy.serve()


def follow_parent() -> None:
    """End when the process that started this one does, even if it is killed outright."""
    logging.basicConfig(format="warning: %(message)s")
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
