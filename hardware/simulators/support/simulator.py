"""What all simulators have in common, and what they ask of the world around them."""

from __future__ import annotations

import asyncio
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol


class Echo(NamedTuple):
    range_rate_mps: float  # Positive when receding.
    distance_m: float


# What a radar sees between the start and the end of one frame.
Sense = Callable[[float, float], Sequence[Echo]]


class Wheels(Protocol):
    def drive(self, left_mps: float, right_mps: float) -> None: ...

    def bumped(self) -> bool: ...


class Simulator(ABC):
    """A simulated device. It sends nothing while `silent`, and misbehaves at the fraction `quirks` of its chances."""

    silent: bool = False

    def __init__(self, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        self.quirks = quirks
        self._random = random.Random(seed)

    @abstractmethod
    async def serve(self) -> None:
        """Plug the device in, in its power-on state. Cancelling this unplugs it."""

    def _quirk(self, opportunities: float = 1.0) -> bool:
        return self._random.random() < self.quirks * opportunities


def now_s() -> float:
    return asyncio.get_running_loop().time()


def fold(value: float, limit: float) -> float:
    """Alias `value` into the span from -`limit` to `limit`."""
    return (value + limit) % (2 * limit) - limit


async def every(period_s: Callable[[], float], tick: Callable[[float, float], None], slack_s: float = 0.0) -> None:
    """Call `tick(start_s, end_s)` after each period, without drift. Periods over `slack_s` overdue are skipped."""
    start_s = now_s()
    while True:
        length_s = period_s()
        start_s += max(0.0, now_s() - start_s - slack_s) // length_s * length_s
        end_s = start_s + length_s
        await asyncio.sleep(end_s - now_s())
        while now_s() < end_s:  # noqa: ASYNC110 - a timer may fire one clock step early
            await asyncio.sleep(0)
        tick(start_s, end_s)
        start_s = end_s
