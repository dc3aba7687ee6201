"""What a log's times tell of its clock: that it counts in another unit, or jumps ahead."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from dopplernet.estimator.records import AnyReading, Array
from dopplernet.formats.tables.header import TableHeader, TableSource
from dopplernet.formats.units import UNIX_TIMES_S, name_suspicion, unit_by_step

# No pause is this long. A shorter jump cannot be told from one.
JUMP_S = 365 * 86_400.0
MIN_STEPS = 5
FULL_ROUND = 3
# Milliseconds between rounds are at least this many. Under the second, seconds are as likely, but for a long log.
LEAST_STEP = 10
CLEAR_STEP = 50
LONG_LOG = 10_000
# These are usual in seconds and rare in milliseconds.
SLOW_STEPS_S = (15, 30, 60)
# Values are smooth if a step is under this fraction of their spread.
SMOOTH_FRACTION = 0.3
# No range changes by this much from round to round in a quick log.
LEAP_M = 1.0


def is_smooth(values: Array) -> bool:
    """Whether they show a motion that the rounds follow closely, and not only noise or leaps."""
    return bool(np.median(np.abs(np.diff(values))) < SMOOTH_FRACTION * np.std(values))


def doubt_unit(header: TableHeader, readings: Sequence[AnyReading]) -> str:
    """Of times that name no unit. Refuses them if they are hardly seconds, and returns a warning if they may not be."""
    by_node = defaultdict[tuple[str, ...], dict[float, float]](dict)
    for reading in readings:
        by_node[reading[1:4]][reading.time_s] = reading.value
    (target, _, kind), own = max(by_node.items(), key=lambda item: len(item[1]))
    if len(own) <= MIN_STEPS:
        return ""
    times, values = np.array(sorted(own.items())).T
    stamps = [reading.time_s for reading in readings if reading.target == target]
    # On a wide site a node hears few of the rounds. Only where ranges come one at a time is its pace theirs.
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
    doubt = f"as seconds, its rounds are {step} s apart, so {name_suspicion(unit_by_step(step))}, and if not, time_s"
    if not may_be_slow:
        raise header.error(doubt)
    return f"{header.source.at(header.line)}: {doubt}"


class JumpWatch:
    """Finds where a clock was set, as that of a Pi which boots in 1970. The rows may be in any order."""

    def __init__(self) -> None:
        self._years: dict[float, tuple[float, int, float]] = {}  # of each: its first time, that line, its last time

    def observe(self, times_s: Array, lines: Sequence[int]) -> None:
        years = np.floor(times_s / JUMP_S)
        # Times that are spread over many years are in another unit.
        for year in np.unique(years)[:100].tolist():
            rows = np.flatnonzero(years == year)
            first = (float(times_s[rows].min()), lines[int(rows[times_s[rows].argmin()])])
            known = self._years.get(year, (*first, first[0]))
            self._years[year] = (*min(first, known[:2]), max(known[2], float(times_s[rows].max())))

    def warnings(self, source: TableSource) -> Iterator[str]:
        spans = sorted(span for span in self._years.values() if span[2] > span[0])  # one stamp alone is a slip
        for (*_, before_s), (after_s, line, _) in itertools.pairwise(spans):
            if after_s - before_s > JUMP_S:
                yield (
                    f"{source.at(line)}: the clock jumps ahead by {(after_s - before_s) / JUMP_S:.0f} years, from "
                    f"{before_s:.1f} to {after_s:.1f}, so the earlier times are not dates; set the clock before logging"
                )
                return
