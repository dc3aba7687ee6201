"""The entry points of a local run's child processes. Each talks to the launcher through a pipe."""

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

# A process has this long to stop cleanly before it is killed.
GRACE_S = 2.0
# A node is idle if it gets fewer than IDLE_MESSAGES in IDLE_S. It hears itself, so the count is never quite zero.
IDLE_MESSAGES = 8
IDLE_S = 0.05


def serve_actor(
    launcher: Connection, watchdog: Connection, run: Run, member: Member, broker: Broker, restarted: bool
) -> None:
    """Build and connect an actor, tell the launcher, wait for the run's start time, and then run the actor."""
    follow_parent()
    role = role_of(member)
    if role.is_background:
        _use_batch_scheduling()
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


def _use_batch_scheduling() -> None:
    """Use batch scheduling, so that this process does not preempt others when it wakes.

    Lowering its priority instead would starve it on a busy machine.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # a sandbox may forbid it
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _prepare(launcher: Connection, watchdog: Connection, run: Run) -> None:
    """Compile the tracker. This is slow, so notify the launcher and keep sending heartbeats meanwhile."""

    class Notices(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            launcher.send(record.getMessage())
            threading.Thread(target=_send_heartbeats_until, args=[watchdog, prepared], daemon=True).start()

    prepared = threading.Event()
    of_tracker = logging.getLogger("dopplernet.estimator.tracking.auto")
    of_tracker.propagate = False
    of_tracker.setLevel(logging.INFO)
    of_tracker.addHandler(Notices())
    prepare_filter(run.site.tracking.filter)
    prepared.set()


def _send_heartbeats_until(watchdog: Connection, until: threading.Event) -> None:
    send_heartbeat(watchdog)
    while not until.wait(HEARTBEAT_S):
        send_heartbeat(watchdog)


def _stop_when_idle(runtime: Runtime, before: float = -math.inf) -> None:
    """Stop the actor once it has worked through any backlog of messages."""
    if (received := runtime.counts["received"]) - before < IDLE_MESSAGES:
        runtime.stop()
    else:
        asyncio.get_running_loop().call_later(IDLE_S, _stop_when_idle, runtime, received)


def run_punctually(main: Coroutine[Any, Any, None]) -> None:
    """Run a coroutine on an event loop whose timers are precise.

    The default selector rounds each wait up to a millisecond, which would make every window and timer late.
    """
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(main)


def serve_proxy(launcher: Connection, watchdog: Connection, endpoints: Endpoints | None) -> None:
    follow_parent()
    try:
        proxy = Proxy(endpoints)
    except zmq.ZMQError as error:
        sys.exit(f"error: the broker cannot listen: {error}")
    launcher.send(proxy.endpoints)
    # The proxy's loop runs inside ZeroMQ, so the heartbeats need a thread.
    threading.Thread(target=_send_heartbeats_until, args=[watchdog, threading.Event()], daemon=True).start()
    proxy.serve()


def follow_parent() -> None:
    """Make this process end when its parent does, even if the parent is killed outright."""
    logging.basicConfig(format="warning: %(message)s")
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
