"""Refuses a log as soon as what has been read of it is too much to track."""

from __future__ import annotations

import bisect
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from operator import attrgetter
from pathlib import Path

from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.records import AnyReading
from dopplernet.estimator.tracking.batch import MAX_DIFFERENCES_A_ROUND, MAX_READINGS_A_ROUND
from dopplernet.formats.text import InputError

_TIME = attrgetter("time_s")
_TARGET = attrgetter("target")


class LogLimits:
    """Enforces the limits on the number of targets in a log, and on the number of readings in a round."""

    def __init__(
        self, path: Path, nodes: Collection[str], max_targets: int, models: Mapping[str, Model] = MODELS
    ) -> None:
        """Only readings from `nodes` count toward the size of a round."""
        self._path = path
        self._nodes = nodes
        self._max_targets = max_targets
        self._bistatic_kinds = {kind for kind, model in models.items() if model.is_bistatic}
        self.targets: set[str] = set()
        self._open: set[AnyReading] = set()  # the readings of the latest round, which may continue in the next part

    def check(self, readings: Sequence[AnyReading]) -> None:
        """Raise InputError if the log so far has too many targets, or a round with too many readings.

        Pass the log's parts in order of time, or a whole stretch. In any other order, a large round may be missed.
        """
        self.targets.update(map(_TARGET, readings))
        if (count := len(self.targets)) > self._max_targets:
            complaint = f"at least {count} targets, and among these nodes the limit is {self._max_targets}"
            raise InputError(f"{self._path}: {complaint}; split the log")
        if not readings:
            return
        recent = sorted([*self._open, *readings], key=_TIME)
        # A quick test first: a round over the limit is long enough to hold two of these evenly spaced samples.
        samples_s = list(map(_TIME, recent[:: MAX_DIFFERENCES_A_ROUND // 2]))
        if len(samples_s) > len(set(samples_s)):
            self._check_rounds(recent)
        last = recent[bisect.bisect_left(recent, recent[-1].time_s, key=_TIME) :]
        self._open = set(filter(self._counts, last))

    def _check_rounds(self, readings: Sequence[AnyReading]) -> None:
        sizes = Counter(map(attrgetter("time_s", "target"), readings))
        if not (large := {key for key, size in sizes.items() if size > MAX_DIFFERENCES_A_ROUND}):
            return
        crowd = [one for one in set(readings) if one[:2] in large and self._counts(one)]
        differences = Counter(
            (*one[:2], one.kind) for one in crowd if one.reference and one.kind not in self._bistatic_kinds
        )
        for what, counts, limit in (
            ("differences", differences, MAX_DIFFERENCES_A_ROUND),
            ("readings", Counter(one[:2] for one in crowd), MAX_READINGS_A_ROUND),
        ):
            if counts and max(counts.values()) > limit:
                (time_s, target, *_), count = counts.most_common(1)[0]
                raise InputError(
                    f"{self._path}: at least {count} {what} share one time and target, {time_s} and {target!r}, "
                    f"and the limit is {limit}; check its time column"
                )

    def _counts(self, reading: AnyReading) -> bool:
        return reading.node in self._nodes and (reading.reference or reading.node) in self._nodes
