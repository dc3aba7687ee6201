"""A radar module that reports a speed for each of its own frames, which are not in step with our windows."""

from __future__ import annotations

import asyncio
import statistics
from abc import abstractmethod
from collections import deque
from typing import Generic, TypeVar

from dopplernet.hardware.drivers.driver import Context, Driver, Settings
from dopplernet.hardware.drivers.support.demand import Demand

REPORTS_KEPT = 512
TRANSFER_S = 0.03
# Reports further than this from the window's median are of a limb, or of something else.
AGREEMENT_MPS = 0.4


class FrameSettings(Settings, frozen=True, kw_only=True):
    @abstractmethod
    def frame_s(self) -> float: ...

    def latency_s(self) -> float:
        return self.frame_s() / 2 + TRANSFER_S


S = TypeVar("S", bound=FrameSettings)


class ReportingRadar(Driver[S], Generic[S]):
    job = "radar"

    def __init__(self, settings: S, context: Context) -> None:
        super().__init__(settings, context)
        self.demand = Demand()
        self._reports: deque[tuple[float, float]] = deque(maxlen=REPORTS_KEPT)

    def report(self, range_rate_mps: float) -> None:
        """Of the frame that has just ended."""
        self._reports.append((asyncio.get_running_loop().time() - self.settings.frame_s() / 2, range_rate_mps))

    async def measure(self, start_s: float, end_s: float) -> float | None:
        """The mean of the frames that agree, if they are two or more, or all that the window can hold."""
        clock = self.context.clock
        with self.demand:
            await clock.sleep_until(end_s + self.settings.latency_s())
        start_s, end_s = clock.loop_time_s(start_s), clock.loop_time_s(end_s)
        rates_mps = [rate_mps for time_s, rate_mps in self._reports if start_s <= time_s < end_s]
        if not rates_mps:
            return None
        middle_mps = statistics.median_low(rates_mps)
        agreeing_mps = [rate_mps for rate_mps in rates_mps if abs(rate_mps - middle_mps) < AGREEMENT_MPS]
        minimum = 2 if end_s - start_s > 3 * self.settings.frame_s() else 1
        return statistics.fmean(agreeing_mps) if len(agreeing_mps) >= minimum else None
