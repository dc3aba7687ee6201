"""Gives robots their orders, and repeats each until it is acknowledged. order_log.py is the robot's side."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Order, Progress
from dopplernet.nodes.support.order_log import SUPERSEDED

REPEAT_S = 0.2
PATIENCE_S = 3.0
# Upper bounds on how much two clocks differ in rate, and on the resolution of either.
MAX_DRIFT = 1e-3
RESOLUTION_S = 1e-3


class OrderError(Exception):
    """The robot refused the order, or did not answer; or a later order superseded it."""


@dataclass
class _PendingOrder:
    """An order that has been sent, and awaits the robot's answer."""

    order: Order
    given_s: float  # loop time, which never steps
    answer: asyncio.Future[Progress | None]  # None: this sender has superseded it

    def settle(self, answer: Progress | None) -> None:
        if not self.answer.done():
            self.answer.set_result(answer)

    def date(self, progress: Progress, since_s: float) -> None:
        """Stamp the order with the earliest time on the robot's clock at which it can have been given.

        `progress` arrived `since_s` before the order was given. A delayed report only makes the order look older.
        """
        uptime_s = progress.uptime_s + since_s - MAX_DRIFT * abs(since_s)
        if progress.boot != self.order.boot or uptime_s > self.order.uptime_s:
            self.order = replace(self.order, boot=progress.boot, uptime_s=uptime_s)


class Commander:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._sender = secrets.token_hex(8)
        self._seqs = itertools.count(1)
        self._open: dict[str, _PendingOrder] = {}
        self._reports: dict[str, tuple[Progress, float]] = {}  # each robot's newest, and when it came
        runtime.subscribe(Progress, self._hear)

    async def order(self, robot: str, waypoints_m: Sequence[tuple[float, float]]) -> Progress:
        """Send a robot through the waypoints, or stop it if there are none, and return its answer.

        The order is repeated until it is answered. A goto is given up as soon as a later order is given, and a stop
        only once a later order is obeyed. Raises OrderError if the order is refused, superseded or not answered.
        """
        for earlier in self._open_to(robot):
            if earlier.order.waypoints_m:
                earlier.settle(None)
        now_s = asyncio.get_running_loop().time()
        seq = next(self._seqs)
        order = Order(robot, secrets.token_hex(8), self._runtime.now_s(), tuple(waypoints_m), self._sender, seq)
        own = self._open[order.id] = _PendingOrder(order, now_s, asyncio.Future())
        if robot in self._reports:
            progress, heard_s = self._reports[robot]
            own.date(progress, now_s - heard_s)
        with contextlib.suppress(TimeoutError), contextlib.ExitStack() as closing:
            closing.callback(self._open.pop, order.id)
            async with asyncio.timeout(PATIENCE_S):
                while not own.answer.done():
                    self._runtime.publish(own.order)
                    await asyncio.wait([own.answer], timeout=REPEAT_S)
        if not own.answer.done():
            raise OrderError(f"{robot} did not answer, and may not have obeyed; check that it is running")
        if (answer := own.answer.result()) is None:
            raise OrderError(f"{robot}: {SUPERSEDED}")
        if answer.refusal:
            raise OrderError(f"{robot} refuses: {answer.refusal}")
        return answer

    def _open_to(self, robot: str) -> list[_PendingOrder]:
        return [one for one in self._open.values() if one.order.robot == robot and not one.answer.done()]

    def _hear(self, progress: Progress) -> None:
        now_s = asyncio.get_running_loop().time()
        newest, _ = self._reports.get(progress.robot, (progress, now_s))
        if progress.boot != newest.boot or progress.uptime_s >= newest.uptime_s:
            self._reports[progress.robot] = (progress, now_s)
        if (answered := self._open.get(progress.order)) is not None:
            answered.settle(progress)
        for one in self._open_to(progress.robot):
            if answered is not None and not progress.refusal and one.order.seq < answered.order.seq:
                one.settle(None if answered.order.waypoints_m else progress)
            elif one.order.waypoints_m:
                boot = one.order.boot
                one.date(progress, one.given_s - now_s - RESOLUTION_S)
                if one.order.boot != boot:  # the robot ignores the order until it has this stamp, so resend at once
                    self._runtime.publish(one.order)


class Operator(Actor):
    """An actor that only gives orders to robots."""

    role = "operator"

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self.commander = Commander(runtime)
