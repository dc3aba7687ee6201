"""How many targets, and how many readings, the inlet lets into the network."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass

from dopplernet.nodes.inlet.payloads import RefusalError

# A device that was cut off may send this many seconds' worth of readings at once.
BURST_S = 5.0
# One target may use only this fraction of the rate, so that a flood leaves room for the others.
TARGET_FRACTION = 0.5
# A target that has been silent for this long gives its place to a new one. Phones change their ids every few minutes.
IDLE_S = 60.0


@dataclass
class _TokenBucket:
    rate_per_s: float
    filled_s: float
    spent: float = 0.0

    def has_room(self, now_s: float) -> bool:
        self.spent = max(0.0, self.spent - (now_s - self.filled_s) * self.rate_per_s)
        self.filled_s = now_s
        return self.spent + 1 <= BURST_S * self.rate_per_s


class InletLimits:
    def __init__(self, max_targets: int, max_readings_per_s: float) -> None:
        self._max_targets = max_targets
        self._all = _TokenBucket(max_readings_per_s, -float("inf"))
        self._targets: OrderedDict[str, _TokenBucket] = OrderedDict()  # the longest silent first

    def admit(self, target: str, now_s: float) -> None:
        """Count one reading of the target, or raise RefusalError if that would exceed a limit."""
        if not self._all.has_room(now_s):
            raise RefusalError("over_limit", _too_fast("all targets", self._all))
        if target not in self._targets:
            self._make_room(target, now_s)
            self._targets[target] = _TokenBucket(TARGET_FRACTION * self._all.rate_per_s, now_s)
        self._targets.move_to_end(target)
        bucket = self._targets[target]
        if not bucket.has_room(now_s):
            raise RefusalError("over_limit", _too_fast(repr(target), bucket))
        bucket.spent += 1
        self._all.spent += 1

    def _make_room(self, target: str, now_s: float) -> None:
        if len(self._targets) >= self._max_targets:
            if now_s - next(iter(self._targets.values())).filled_s < IDLE_S:
                detail = f"{target!r} is new, and there are {self._max_targets} targets; raise inlet.max_targets"
                raise RefusalError("over_limit", detail)
            self._targets.popitem(last=False)


def _too_fast(whose: str, bucket: _TokenBucket) -> str:
    return f"over {bucket.rate_per_s:g} readings a second of {whose}; send fewer, or raise inlet.max_readings_per_s"
