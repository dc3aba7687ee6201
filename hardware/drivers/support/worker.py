"""Gives a device whose library blocks a thread to itself."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Self, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Worker:
    """Makes calls in order in one thread. On exit, even by cancellation, that thread also closes `closing`."""

    def __init__(self) -> None:
        self.closing = ExitStack()
        self._thread = ThreadPoolExecutor(1)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        closed = asyncio.wrap_future(self._thread.submit(self.closing.close))
        self._thread.shutdown(wait=False)
        await asyncio.shield(closed)

    async def call(self, work: Callable[[*Ts], T], *arguments: *Ts) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
