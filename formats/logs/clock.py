"""Detects two faults in a log's times: a unit other than seconds, and a clock that jumps ahead."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dopplernet.estimator.records import AnyReading, Array
from dopplernet.formats.tables.header import TableHeader, TableSource
from dopplernet.formats.units import UNIX_TIMES_S, unit_advice, unit_by_step

# A gap this long must be a jump of the clock. A shorter jump cannot be told from a pause.
JUMP_S = 365 * 86_400.0
MIN_STEPS = 5
FULL_ROUND = 3
# In milliseconds, the step between rounds is at least LEAST_STEP. A step under CLEAR_STEP is as likely to be in
# seconds, unless the times are whole numbers that span LONG_LOG or more.
LEAST_STEP = 10
CLEAR_STEP = 50
LONG_LOG = 10_000
# These steps are common in seconds and rare in milliseconds.
SLOW_STEPS_S = (15, 30, 60)
# Values are smooth if a step is under this fraction of their spread.
SMOOTH_FRACTION = 0.3
# If rounds are only milliseconds apart, no range changes by this much from one to the next.
LEAP_M = 1.0


def is_smooth(values: Array) -> bool:
    """Return whether the values trace a closely sampled motion, as opposed to noise or leaps."""
    return bool(np.median(np.abs(np.diff(values))) < SMOOTH_FRACTION * np.std(values))


def check_time_unit(header: TableHeader, readings: Sequence[AnyReading]) -> str:
    """Check that times with no stated unit are in seconds, judging by the step between rounds.

    Raises InputError if they almost surely are not. Returns a warning if they may not be, and otherwise "".
    """
    by_node = defaultdict[tuple[str, ...], dict[float, float]](dict)
    for reading in readings:
        by_node[reading[1:4]][reading.time_s] = reading.value
    (target, _, kind), series = max(by_node.items(), key=lambda item: len(item[1]))
    if len(series) <= MIN_STEPS:
        return ""
    times, values = np.array(sorted(series.items())).T
    stamps = [reading.time_s for reading in readings if reading.target == target]
    # On a wide site one node hears few of the rounds, so the step is taken from all of the target's times. If the
    # ranges come one at a time, those times are not rounds, and the step is taken from the busiest node.
    rounds = np.unique(stamps)
    step = round(float(np.median(np.diff(rounds if len(stamps) >= FULL_ROUND * len(rounds) else times))))
    is_whole = bool((times % 1 == 0).all())
    is_date = UNIX_TIMES_S[0] < times[-1] < UNIX_TIMES_S[1]
    if step < LEAST_STEP or step in SLOW_STEPS_S or (step % 3600 == 0 and step <= 86_400) or (is_date and step < 3600):
        return ""
    if step < CLEAR_STEP and not (is_whole and times[-1] - times[0] >= LONG_LOG):
        return ""
    leaps = kind == "range_m" and np.median(np.abs(np.diff(values))) > LEAP_M
    may_be_slow = step % 30 == 0 or (step < 3600 and not is_whole)
    if (may_be_slow or leaps or step < CLEAR_STEP) and step < 86_400 and not is_smooth(values):
        return ""
    warning = f"as seconds, its rounds are {step} s apart, so {unit_advice(unit_by_step(step))}, and if not, time_s"
    if not may_be_slow:
        raise header.error(warning)
    return f"{header.source.at(header.line)}: {warning}"


class JumpWatch:
    """Finds where a clock was set forward, as on a Pi that boots in 1970. The rows may be in any order."""

    def __init__(self) -> None:
        # For each year: its first time, the line of that time, and its last time.
        self._years: dict[float, tuple[float, int, float]] = {}

    def observe(self, times_s: Array, lines: Sequence[int]) -> None:
        years = np.floor(times_s / JUMP_S)
        # Times that span many years are in the wrong unit, so there is no point in following them all.
        for year in np.unique(years)[:100].tolist():
            rows = np.flatnonzero(years == year)
            first = (float(times_s[rows].min()), lines[int(rows[times_s[rows].argmin()])])
            known = self._years.get(year, (*first, first[0]))
            self._years[year] = (*min(first, known[:2]), max(known[2], float(times_s[rows].max())))

    def warnings(self, source: TableSource) -> Iterator[str]:
        spans = sorted(span for span in self._years.values() if span[2] > span[0])  # a lone timestamp is a glitch
        for (*_, before_s), (after_s, line, _) in itertools.pairwise(spans):
            if after_s - before_s > JUMP_S:
                yield (
                    f"{source.at(line)}: the clock jumps ahead by {(after_s - before_s) / JUMP_S:.0f} years, from "
                    f"{before_s:.1f} to {after_s:.1f}, so the earlier times are not dates; set the clock before logging"
                )
                return
