"""Runs a site on this machine, one process for each node, and restarts those that crash or hang."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import multiprocessing
import signal
from collections import Counter
from collections.abc import Callable, Sequence
from multiprocessing import resource_tracker
from multiprocessing.process import BaseProcess
from typing import Any

from dopplernet.broker.transport.address import Endpoints, MqttAddress
from dopplernet.deploy.local.child import GRACE_S, serve_actor, serve_proxy
from dopplernet.deploy.local.watchdog import Watchdog
from dopplernet.deploy.wiring.equipment import make_safe
from dopplernet.deploy.wiring.members import members_of, role_of
from dopplernet.deploy.wiring.role import Stage
from dopplernet.deploy.wiring.run import Member, Run

log = logging.getLogger(__name__)

PROXY = Member("broker", "broker")
READY_TIMEOUT_S = 60.0
COMPILING_S = 1800.0
MAX_RESTARTS = 5
RESTART_PERIOD_S = 60.0
RESTART_WAIT_S = 0.1
# The last messages of the stopped nodes get this long to reach the recorder.
SETTLE_S = 0.1
# The recorder and the store get this long to write their backlog.
CATCH_UP_S = 30.0


class LaunchError(Exception):
    """The network could not be started."""


async def _readable(descriptor: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)


def _in_stage(stage: Stage, members: Sequence[Member]) -> list[Member]:
    return [member for member in members if role_of(member).stage is stage]


class _Child:
    """One process of the run, with the pipes by which it reports and shows that it is alive."""

    def __init__(self, member: Member, target: Callable[..., None], *arguments: object) -> None:
        context = multiprocessing.get_context("forkserver")
        self.pipe, theirs = context.Pipe()
        self._heartbeats, beating = context.Pipe(duplex=False)
        self.process: BaseProcess = context.Process(target=target, args=(theirs, beating, *arguments), name=member.id)
        # The fork server inherits this mask, so Ctrl-C cannot catch it while it starts.
        resource_tracker.ensure_running()  # start it first, because starting it unblocks the signal
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self.process.start()
        finally:
            theirs.close()
            beating.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self.has_hung = False
        self._watchdog = Watchdog(self.process.pid or 0, self._heartbeats)
        self._watching = asyncio.create_task(self._kill_if_hung())

    async def _kill_if_hung(self) -> None:
        await self._watchdog.wait_for_hang()
        self.has_hung = self.process.exitcode is None
        self.process.kill()

    async def report(self, limit: asyncio.Timeout | None = None) -> Any:
        """Wait for the process to report that it is connected, and return what it sent.

        A string is not that report. It explains why the process needs longer, and extends `limit`.
        """
        while True:
            await _readable(self.pipe.fileno())
            try:
                said = self.pipe.recv()
            except (EOFError, OSError) as error:
                raise LaunchError(f"{self.process.name} ended while it was starting") from error
            if not isinstance(said, str):
                return said
            log.info("%s is %s", self.process.name, said)
            if limit is not None:
                limit.reschedule(asyncio.get_running_loop().time() + COMPILING_S)

    def tell(self, origin_s: float) -> None:
        with contextlib.suppress(OSError):  # it has died, and its supervisor will see that
            self.pipe.send(origin_s)

    async def ended(self) -> str:
        if self.process.exitcode is None:
            await _readable(self.process.sentinel)
        self.process.join()
        self._watching.cancel()
        self.pipe.close()
        self._heartbeats.close()
        code = self.process.exitcode or 0
        if self.has_hung:
            return "hung, and was killed"
        return f"was killed ({signal.strsignal(-code)})" if code < 0 else f"exited with status {code}"

    async def stop(self, grace_s: float) -> None:
        if self.process.exitcode is None:
            self.process.terminate()
        try:
            async with asyncio.timeout(grace_s):
                await self.ended()
        except TimeoutError:
            self.has_hung |= self._watchdog.silent_s > GRACE_S / 2
            self.process.kill()
            await self.ended()


class Launcher:
    """Starts, supervises and stops the processes of a local run.

    Call `stop` even if `start` failed. `changed` is called when all are ready, and after each restart.
    """

    def __init__(self, run: Run, broker: Endpoints | MqttAddress | None, changed: Callable[[], None]) -> None:
        self.broker: Endpoints | MqttAddress = broker or Endpoints()
        self.origin_s = 0.0
        self.restarts: Counter[str] = Counter()
        # each member that hung, and the seconds into the run at which that was noticed
        self.hangs: list[tuple[str, float]] = []
        self.failed: list[str] = []
        self._run = run
        self._changed = changed
        self._children: dict[Member, _Child] = {}
        self._supervisors: list[asyncio.Task[None]] = []

    def pids(self) -> dict[Member, int | None]:
        return {member: child.process.pid for member, child in self._children.items() if member.id not in self.failed}

    async def start(self) -> None:
        """Return when every node is connected. The run begins then, at site time zero."""
        members = members_of(self._run)
        modules = ["dopplernet.nodes.surveyor"] if self._run.site.surveys() else []
        multiprocessing.set_forkserver_preload([*modules, "dopplernet.deploy.local.preload"])
        try:
            async with asyncio.timeout(READY_TIMEOUT_S) as limit:
                if isinstance(self.broker, Endpoints):
                    self.broker = await self._spawn(PROXY, restarted=False).report()
                for stage in Stage:
                    for child in [self._spawn(member, restarted=False) for member in _in_stage(stage, members)]:
                        await child.report(limit)
        except TimeoutError as error:
            raise LaunchError(f"the nodes were not all connected after {READY_TIMEOUT_S:.0f} s") from error
        except OSError as error:
            raise LaunchError(f"cannot start {len(members)} processes: {error}; try --virtual") from error
        self.origin_s = asyncio.get_running_loop().time()
        for member in members:
            self._children[member].tell(self.origin_s)
        self._supervisors = [asyncio.create_task(self._supervise(member)) for member in self._children]
        self._changed()

    async def stop(self) -> None:
        for supervisor in self._supervisors:
            supervisor.cancel()
        await asyncio.gather(*self._supervisors, return_exceptions=True)
        members = [member for member in self._children if member != PROXY]
        await self._stop_all(_in_stage(Stage.NODE, members), GRACE_S)
        await self._stop_all(_in_stage(Stage.WORLD, members), GRACE_S)
        emulation = self._run.site.emulation
        await asyncio.sleep(SETTLE_S + emulation.delay_s + emulation.jitter_s)
        # One at a time, so that the recorder sees the others stop.
        for member in reversed(_in_stage(Stage.ARCHIVE, members)):
            await self._stop_all([member], CATCH_UP_S)
        if PROXY in self._children:
            await self._stop_all([PROXY], GRACE_S)

    async def _stop_all(self, members: Sequence[Member], grace_s: float) -> None:
        await asyncio.gather(*(self._children[member].stop(grace_s) for member in members))
        for member in members:
            self._note_hang(member)
        await asyncio.gather(
            *(self._make_safe(member) for member in members if self._children[member].process.exitcode)
        )

    def _note_hang(self, member: Member) -> None:
        if (child := self._children[member]).has_hung:
            child.has_hung = False
            self.hangs.append((member.id, asyncio.get_running_loop().time() - self.origin_s))

    async def _make_safe(self, member: Member) -> None:
        """Stop a node's devices, because a process that did not exit cleanly may have left its carrier on."""
        if node := self._run.site.find_equipped(member.id):
            for words in await make_safe(self._run.site, node):
                log.warning("%s may still be on: %s", member.id, words)

    def _spawn(self, member: Member, *, restarted: bool) -> _Child:
        if member == PROXY:  # a restarted proxy reuses its ports, to which the nodes are trying to reconnect
            child = _Child(member, serve_proxy, self.broker)
        else:
            child = _Child(member, serve_actor, self._run.for_member(member), member, self.broker, restarted)
        self._children[member] = child
        return child

    async def _supervise(self, member: Member) -> None:
        now_s = asyncio.get_running_loop().time
        restarted_s: list[float] = []
        while True:
            how = await self._children[member].ended()
            self._note_hang(member)
            restarted_s = [time_s for time_s in restarted_s if now_s() - time_s < RESTART_PERIOD_S]
            if len(restarted_s) >= MAX_RESTARTS:
                log.warning("%s %s after %d restarts in a minute; it stays down", member.id, how, MAX_RESTARTS)
                await self._make_safe(member)
                self.failed.append(member.id)
                self._changed()
                return
            log.warning("%s %s; restarting it", member.id, how)
            await asyncio.sleep(RESTART_WAIT_S * len(restarted_s))
            restarted_s.append(now_s())
            self.restarts[member.id] += 1
            with contextlib.suppress(LaunchError, OSError):  # a failed restart counts as one more crash
                child = self._spawn(member, restarted=True)
                await child.report()
                child.tell(self.origin_s)
                self._changed()
