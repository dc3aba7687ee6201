"""Tells when radars that give one speed each are watching more than one target.

Each reports the nearest or the strongest, so now and then one goes over to another target. Its speed then jumps and
stays, by an amount that no turn explains together with the other radars' speeds. A false alarm does not stay.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.tracking.batch import Batch, Fixes

# A speed jumps by so many times its change over the readings before and after, and by so many sigmas.
JUMP_STEPS = 3.0
JUMP_SIGMAS = 4.5
# Another radar's fault shows in this one's residual too, but less. Among four radars, all are about alike.
WORST_FRACTION = 0.9
# The size of a turn, and the fraction of it that a wrong place or an unequal window adds to each speed.
TURN_MPS = 2.0
TURN_ERROR = 0.1
# Four readings that take longer may hide a turn.
MAX_SPAN_S = 3.3
# One who passes a radar nearer than this makes its speed jump too.
PASSING_M = 2.0
# For how long after a handover the radars may still be on different targets.
DOUBT_S = 20.0
STEP_MEMORY = 100.0
MIN_STEP_MPS = 0.04


@dataclass
class _Watch:
    recent: defaultdict[int, deque[tuple[float, float]]] = field(
        default_factory=lambda: defaultdict(lambda: deque(maxlen=8))
    )
    step_mps: float = RANGE_RATE.noise.sigma  # the usual change from one reading to the next
    jumped: set[int] = field(default_factory=set)  # one radar alone may only be set up wrong
    newest_s: float = -math.inf
    handover_s: float = -math.inf
    other_kind_s: float = -math.inf

    def add(self, node: int, time_s: float, rate_mps: float) -> None:
        if own := self.recent[node]:
            step_mps = min(abs(rate_mps - own[-1][1]), JUMP_STEPS * self.step_mps)
            self.step_mps = max(self.step_mps + (step_mps - self.step_mps) / STEP_MEMORY, MIN_STEP_MPS)
        own.append((time_s, rate_mps))


class Handovers:
    def __init__(self, rate_kind: int, nodes_m: Array) -> None:
        self._rate_kind = rate_kind
        self._nodes_m = nodes_m
        self._watches = dict[int, _Watch]()

    def observe(self, tracks: Index, batch: Batch, fixes: Fixes) -> Mask:
        """Which of the rounds are in doubt. Readings of another kind, as of a tag, keep a track on its own target."""
        doubted = np.zeros(len(tracks), dtype=bool)
        is_rate = batch.kinds == self._rate_kind
        if not self._watches and not is_rate.any():
            return doubted
        nodes, values, bounds = batch.nodes.tolist(), batch.values.tolist(), batch.bounds.tolist()
        for row, (track, time_s) in enumerate(zip(tracks.tolist(), batch.times_s.tolist(), strict=True)):
            rates = {nodes[at]: values[at] for at in range(bounds[row], bounds[row + 1]) if is_rate[at]}
            if (watch := self._watches.setdefault(track, _Watch()) if rates else self._watches.get(track)) is None:
                continue
            if len(rates) < bounds[row + 1] - bounds[row]:
                watch.other_kind_s = time_s
            if time_s > watch.newest_s:
                watch.newest_s = time_s
                for node, rate_mps in rates.items():
                    watch.add(node, time_s, rate_mps)
                is_untagged = watch.other_kind_s + DOUBT_S < time_s
                for node in rates if is_untagged else ():
                    if self._is_handover(node, watch, fixes.states[row]):
                        watch.jumped.add(node)
                        watch.handover_s = time_s if len(watch.jumped) > 1 else watch.handover_s
            doubted[row] = watch.handover_s <= time_s < watch.handover_s + DOUBT_S
        return doubted

    def since(self, time_s: float) -> list[int]:
        """The tracks with a handover since then."""
        return [track for track, watch in self._watches.items() if watch.handover_s > time_s]

    def forget(self, track: int) -> None:
        self._watches.pop(track, None)

    def _is_handover(self, node: int, watch: _Watch, state: Array) -> bool:
        if len(watch.recent[node]) < 4:
            return False
        *_, (first_s, first), (before_s, before), (after_s, after), (last_s, last) = watch.recent[node]
        least_mps = max(JUMP_SIGMAS * watch.step_mps, JUMP_STEPS * max(abs(before - first), abs(last - after)))
        if abs(after - before) < least_mps or last_s - first_s > MAX_SPAN_S:
            return False
        changes_mps = {}
        for other, own in watch.recent.items():
            early, late = (
                [rate for at_s, rate in own if low_s <= at_s <= high_s]
                for low_s, high_s in ((first_s, before_s), (after_s, last_s))
            )
            if early and late:
                changes_mps[other] = late[0] - early[-1]
        arms_m = state[POSITION] - self._nodes_m[list(changes_mps), :2]
        ranges_m = np.linalg.norm(arms_m, axis=1) + 1e-9
        row = list(changes_mps).index(node)
        sights = arms_m / ranges_m[:, None]
        changes = np.array(list(changes_mps.values()))
        noise_m2ps2 = watch.step_mps**2 + (TURN_ERROR * changes[row]) ** 2
        information = np.linalg.inv(TURN_MPS**2 * sights @ sights.T + noise_m2ps2 * np.eye(len(changes)))
        # Each one's residual from what the others predict, in sigmas.
        sigmas = np.abs(information @ changes) / np.sqrt(information.diagonal())
        return bool(sigmas[row] > max(JUMP_SIGMAS, WORST_FRACTION * sigmas.max()) and ranges_m[row] > PASSING_M)
