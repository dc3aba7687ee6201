"""Assigns times to samples that carry no timestamps, measures their true rate, and notices when some are lost."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.radio.tuning import MAX_TIMING_ERROR_S

KEPT_S = 7.0  # longer than any window
# The device's clock drifts, so old arrivals are forgotten.
ARRIVALS_KEPT_S = 3.0
HISTORY_S = 120.0
STRETCHES = 16
MIN_STRETCHES = 8
# Both fractions are of a block's duration. Samples that were only delayed catch up again, but after a loss all later
# samples stay late by the same amount.
LATE_FRACTION = 0.6
STEADY_FRACTION = 0.15
STEADY_BLOCKS = 3
# On a busy machine a delay can look steady too, so lateness counts as a loss only if it outlasts all delays of the last
# HOLD_UPS_KEPT_S.
HOLD_UPS_KEPT_S = 10.0


class Rate(NamedTuple):
    hz: float
    sigma_hz: float


class _Arrival(NamedTuple):
    time_s: float
    frames: int  # a lower bound on the frames that the device had sampled by then


def measure_rate(times_s: list[float], frames: list[int]) -> Rate | None:
    """Estimate the sample rate from the least delayed arrival in each stretch of a stream.

    A stretch in which samples were lost is an outlier, and is left out.
    """
    if len(times_s) <= MIN_STRETCHES:
        return None
    at_s = np.array(times_s)
    counts = np.array(frames, float)
    parts = np.array_split(np.arange(len(at_s)), min(STRETCHES, max(MIN_STRETCHES, len(at_s) // 4)))
    period_s = (at_s[-1] - at_s[0]) / (counts[-1] - counts[0])
    for _ in range(2):  # twice, because which arrival is least delayed depends on the rate
        lateness_s = at_s - period_s * counts
        best = [part[lateness_s[part].argmin()] for part in parts]
        steps_s, steps = np.diff(at_s[best]), np.diff(counts[best])
        period_s = float(np.median(steps_s / steps))
    misses_s = steps_s - period_s * steps
    usual_s = 6 * np.median(np.abs(misses_s)) + 1e-9
    # Lateness that a later stretch makes up for was a delay, and not a loss.
    kept = misses_s <= usual_s - 2 * np.minimum(misses_s + usual_s, 0).sum()
    if (span_s := float(steps_s[kept].sum())) <= 0:
        return None
    rate_hz = float(steps[kept].sum()) / span_s
    return Rate(rate_hz, rate_hz * math.sqrt((1 + (~kept).sum()) * np.mean(misses_s[kept] ** 2)) / span_s)


class _Run(NamedTuple):
    """A span of consecutive samples with no loss among them."""

    first: int
    end: float
    origin_s: float  # when the stream would have begun, if no samples had been lost before this span


class SampleBuffer:
    """Keeps the last few seconds of a stream, and works out when each sample was taken.

    No sample arrives before it was taken. So the arrival that is earliest, for its count of samples, dates them all.

    The device sends blocks that last `block_s`. If that is not given, losses go unnoticed. If each block is exactly
    `block_frames` long, its first byte dates it, however long the network takes to deliver the rest.
    """

    def __init__(self, bytes_per_s: float, frame_bytes: int, block_s: float = math.inf, block_frames: int = 1) -> None:
        self.rate_hz = bytes_per_s / frame_bytes
        self.losses = 0
        self._frame_bytes = frame_bytes
        self._block_s = block_s
        self._block_frames = block_frames
        self._kept = bytearray()
        self._dropped_bytes = 0
        self._history: deque[_Arrival] = deque()
        # Candidates for the least delayed arrival. The first is the current one.
        self._on_time: deque[_Arrival] = deque()
        self._late: list[_Arrival] = []
        self._hold_ups: deque[tuple[float, float]] = deque()  # when each began and ended
        self._runs: deque[_Run] = deque(maxlen=16)
        self._first = self._sure_until = 0
        self._grown = asyncio.Event()

    @property
    def span_s(self) -> float:
        return (self._dropped_bytes + len(self._kept)) / self._frame_bytes / self.rate_hz

    def add(self, data: bytes, now_s: float) -> None:
        self._kept += data
        if (excess := len(self._kept) - round(KEPT_S * self.rate_hz) * self._frame_bytes) > 0:
            del self._kept[:excess]
            self._dropped_bytes += excess
        blocks = math.ceil((self._dropped_bytes + len(self._kept)) / self._frame_bytes / self._block_frames)
        arrival = _Arrival(now_s, blocks * self._block_frames)
        if not self._history or arrival.frames > self._history[-1].frames:
            self._history.append(arrival)
            while self._history[0].time_s < now_s - HISTORY_S:
                self._history.popleft()
            self._date(arrival)
        self._grown.set()

    def measured_rate(self) -> Rate | None:
        return measure_rate([one.time_s for one in self._history], [one.frames for one in self._history])

    def adopt_rate(self, rate_hz: float) -> None:
        """Switch to a new sample rate, and date all arrivals again. Losses found at the old rate are forgotten."""
        self.rate_hz = rate_hz
        self.losses = 0
        self._first = 0
        self._late = []
        self._runs.clear()
        self._hold_ups.clear()
        self._on_time.clear()
        for arrival in self._history:
            self._date(arrival)

    def take(self, start_s: float, end_s: float, *, if_late: bool = False) -> bytes | None:
        """Return the window's samples, or None unless they have all arrived with no loss among them.

        With `if_late`, also accept late samples that may yet turn out to follow a loss.
        """
        count = round((end_s - start_s) * self.rate_hz)
        for number, run in enumerate(self._all_runs()):
            first = round((start_s - run.origin_s) * self.rate_hz)
            if run.first <= first and (first + count <= run.end or (if_late and not number)):
                at = first * self._frame_bytes - self._dropped_bytes
                until = at + count * self._frame_bytes
                return bytes(self._kept[at:until]) if at >= 0 and until <= len(self._kept) else None
        return None

    def newest(self, span_s: float) -> bytes:
        end = len(self._kept) - (self._dropped_bytes + len(self._kept)) % self._frame_bytes
        start = end - round(span_s * self.rate_hz) * self._frame_bytes
        return bytes(self._kept[start:end]) if start >= 0 else b""

    async def wait_for(self, start_s: float, end_s: float, due_s: float, until_s: float) -> bytes | None:
        """Wait for a window's samples, and return None if they are lost or have not arrived by `until_s`.

        On a busy machine all blocks are late. So from `due_s` on, late blocks are accepted if they are short.
        """
        for deadline_s, if_late in ((due_s, False), (until_s, self._block_s < MAX_TIMING_ERROR_S)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(deadline_s):
                    while (data := self.take(start_s, end_s, if_late=if_late)) is None:
                        if self._has_passed(start_s):
                            return None
                        self._grown.clear()
                        await self._grown.wait()
                    return data
        return None

    def _all_runs(self) -> list[_Run]:
        if not self._on_time:
            return []
        return [_Run(self._first, self._sure_until, self._origin_s(self._on_time[0])), *self._runs]

    def _has_passed(self, start_s: float) -> bool:
        return any(start_s < run.origin_s + run.first / self.rate_hz for run in self._all_runs()[:1])

    def _origin_s(self, arrival: _Arrival) -> float:
        return arrival.time_s - arrival.frames / self.rate_hz

    def _is_loss(self) -> bool:
        late_for_s = self._late[-1].time_s - self._late[0].time_s
        last_s = [self._origin_s(one) for one in self._late[-STEADY_BLOCKS:]]
        is_steady = len(last_s) == STEADY_BLOCKS and max(last_s) - min(last_s) < STEADY_FRACTION * self._block_s
        outlasts = all(late_for_s > end_s - start_s for start_s, end_s in self._hold_ups)
        return (is_steady and outlasts) or late_for_s >= ARRIVALS_KEPT_S

    def _undo_false_losses(self, arrival: _Arrival) -> None:
        """Undo recent losses if the samples have caught up after all.

        Old losses stand, because a fast crystal would make up for any loss in time.
        """
        while self._runs and self._origin_s(arrival) - self._runs[0].origin_s <= LATE_FRACTION * self._block_s:
            ended_s = self._runs[0].origin_s + self._runs[0].end / self.rate_hz
            if arrival.time_s - ended_s > KEPT_S:
                return
            self.losses -= 1
            self._first = self._runs.popleft().first
            self._hold_ups.append((ended_s, arrival.time_s))

    def _date(self, arrival: _Arrival) -> None:
        origin_s = self._origin_s
        if self._on_time and origin_s(arrival) - origin_s(self._on_time[0]) > LATE_FRACTION * self._block_s:
            self._late.append(arrival)
            if not self._is_loss():
                return
            self.losses += 1
            self._runs.appendleft(self._all_runs()[0])
            # The loss lies somewhere among the late arrivals, before the last few that are equally late.
            self._first = self._late[-STEADY_BLOCKS:][0].frames
            self._on_time = deque([min(self._late[-STEADY_BLOCKS:], key=origin_s)])
        elif self._late:
            self._hold_ups.append((self._late[0].time_s, self._late[-1].time_s))
        self._undo_false_losses(arrival)
        while self._hold_ups and self._hold_ups[0][1] < arrival.time_s - HOLD_UPS_KEPT_S:
            self._hold_ups.popleft()
        self._late = []
        self._sure_until = arrival.frames
        while self._on_time and origin_s(self._on_time[-1]) >= origin_s(arrival):
            self._on_time.pop()
        self._on_time.append(arrival)
        while self._on_time[0].time_s < arrival.time_s - ARRIVALS_KEPT_S:
            self._on_time.popleft()
