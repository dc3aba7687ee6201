"""The base class for radar modules that report speeds once per frame. Their frames are not aligned with windows."""

from __future__ import annotations

import asyncio
import statistics
from abc import abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Generic, TypeVar

from dopplernet.estimator.signal.bodies import Reflection, bodies_among
from dopplernet.hardware.drivers.driver import Context, Driver, Settings
from dopplernet.hardware.drivers.support.demand import Demand

REPORTS_KEPT = 512
TRANSFER_S = 0.03
# A report further than this from the window's median comes from a limb, or from another object.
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
        self._reports: deque[tuple[float, Sequence[float]]] = deque(maxlen=REPORTS_KEPT)

    def report(self, range_rate_mps: float) -> None:
        """Record the range rate of the frame that has just ended."""
        self.report_all([Reflection(range_rate_mps, 0.0)])

    def report_all(self, reflections: Sequence[Reflection]) -> None:
        """Record the targets of the frame that has just ended, given the strongest first."""
        if rates_mps := [body.rate_mps for body in bodies_among(reflections)]:
            self._reports.append((asyncio.get_running_loop().time() - self.settings.frame_s() / 2, rates_mps))

    async def measure(self, start_s: float, end_s: float) -> float | None:
        """Return the mean range rate of the window's frames that agree, or None if too few agree."""
        if not (rates_mps := [frame[0] for frame in await self._frames(start_s, end_s)]):
            return None
        middle_mps = statistics.median_low(rates_mps)
        agreeing_mps = [rate_mps for rate_mps in rates_mps if abs(rate_mps - middle_mps) < AGREEMENT_MPS]
        return statistics.fmean(agreeing_mps) if len(agreeing_mps) >= self._min_frames(end_s - start_s) else None

    async def speeds(self, start_s: float, end_s: float) -> list[float]:
        """Return the mean of each speed that appears in at least half of the window's frames, and in enough of them."""
        frames_mps = await self._frames(start_s, end_s)
        minimum = max(self._min_frames(end_s - start_s), len(frames_mps) / 2)
        return [statistics.fmean(run_mps) for run_mps in runs_through(frames_mps) if len(run_mps) >= minimum]

    async def _frames(self, start_s: float, end_s: float) -> list[Sequence[float]]:
        clock = self.context.clock
        with self.demand:
            await clock.sleep_until(end_s + self.settings.latency_s())
        start_s, end_s = clock.loop_time_s(start_s), clock.loop_time_s(end_s)
        return [rates_mps for time_s, rates_mps in self._reports if start_s <= time_s < end_s]

    def _min_frames(self, window_s: float) -> int:
        """Return how many frames must agree: two, or one if the window is too short to be sure of holding two."""
        return 2 if window_s > 3 * self.settings.frame_s() else 1


def runs_through(frames_mps: Sequence[Sequence[float]]) -> list[list[float]]:
    """Group the speeds of successive frames into runs, one run for each target.

    Each frame's speeds are matched one to one with the runs so far, the nearest first. The runs are returned in order
    of their mean rank in the frames' lists.
    """
    runs_mps: list[list[float]] = []
    ranks: list[list[int]] = []
    for frame_mps in frames_mps:
        gaps = sorted(
            (abs(rate_mps - statistics.fmean(run_mps)), rank, run)
            for rank, rate_mps in enumerate(frame_mps)
            for run, run_mps in enumerate(runs_mps)
        )
        joined: dict[int, int] = {}
        for gap_mps, rank, run in gaps:
            # A wider gate would merge two people's speeds into one that matches neither.
            if gap_mps < AGREEMENT_MPS and rank not in joined and run not in joined.values():
                joined[rank] = run
        for rank, rate_mps in enumerate(frame_mps):
            run = joined.get(rank, len(runs_mps))
            if run == len(runs_mps):
                runs_mps.append([])
                ranks.append([])
            runs_mps[run].append(rate_mps)
            ranks[run].append(rank)
    return [runs_mps[run] for run in sorted(range(len(ranks)), key=lambda run: statistics.fmean(ranks[run]))]
