"""A node's own clock. It runs off the event loop's monotonic time, so a step of the wall clock is harmless."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass


@dataclass
class Clock:
    """A clock that reads `offset_s` at the loop time `origin_s`, and gains `drift` seconds a second.

    Emulation sets the offset and the drift.
    """

    offset_s: float = 0.0
    drift: float = 0.0
    origin_s: float = 0.0

    @property
    def rate(self) -> float:
        """Clock seconds per real second.

        This may be far from 1 while a log is played, so timeouts for the network or for a peer are scaled by it.
        """
        return 1 + self.drift

    def now_s(self) -> float:
        return self.local_s(asyncio.get_running_loop().time())

    def local_s(self, loop_time_s: float) -> float:
        return self.offset_s + (loop_time_s - self.origin_s) * self.rate

    def elapsed_s(self, local_s: float) -> float:
        """Return the true time since the origin at which this clock reads `local_s`."""
        return (local_s - self.offset_s) / self.rate

    def loop_time_s(self, local_s: float) -> float:
        return self.origin_s + self.elapsed_s(local_s)

    async def sleep_until(self, local_s: float) -> None:
        await asyncio.sleep(max(0.0, local_s - self.now_s()) / self.rate)
