"""Gives robots their orders, and repeats each until it is acknowledged."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
from collections.abc import Sequence

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Order, Progress

REPEAT_S, PATIENCE_S = 0.2, 3.0


class OrderError(Exception):
    """The robot refused the order, or did not answer."""


class Commander:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._open: dict[str, asyncio.Future[Progress]] = {}
        self._newest: dict[str, str] = {}
        runtime.subscribe(Progress, self._hear)

    async def order(self, robot: str, waypoints_m: Sequence[tuple[float, float]]) -> Progress:
        """With no waypoints, it stops. A later order to the same robot ends the repeats of this one."""
        order = Order(robot, secrets.token_hex(8), self._runtime.now_s(), tuple(waypoints_m))
        answer = self._open[order.id] = asyncio.Future[Progress]()
        self._newest[robot] = order.id
        with contextlib.suppress(TimeoutError), contextlib.ExitStack() as closing:
            closing.callback(self._open.pop, order.id)
            async with asyncio.timeout(PATIENCE_S):
                while not answer.done() and self._newest[robot] == order.id:
                    self._runtime.publish(order)
                    await asyncio.wait([answer], timeout=REPEAT_S)
        if not answer.done():
            raise OrderError(f"{robot} did not answer, and may not have obeyed; check that it is running")
        if answer.result().refusal:
            raise OrderError(f"{robot} refuses: {answer.result().refusal}")
        return answer.result()

    def _hear(self, progress: Progress) -> None:
        if (answer := self._open.get(progress.order)) is not None and not answer.done():
            answer.set_result(progress)
