"""Decides from radars' readings alone whether there is a target.

A false alarm has a random speed, and comes at one radar at a time. A target is seen by several, round after round,
at speeds that change little.
"""

from __future__ import annotations

import itertools
import math
from collections import deque

from dopplernet.estimator.records import AnyEstimate, Round

MIN_RADARS = 2
CONFIRMING_ROUNDS = 3
STEADY_MPS = 0.5
# A radar cannot see what stands still, so this also ends the track of a target that has stopped.
ENDING_S = 3.0
# A target whose track ends may have moved on for this long unseen.
UNSEEN_S = 1.0


def final_fix(last: AnyEstimate, time_s: float) -> AnyEstimate:
    """The fix that ends a track: at its last place, with the uncertainty of how far it went on unseen."""
    xx, xy, yy = last.covariance_m2
    drift_m2 = (math.hypot(last.vx_mps, last.vy_mps) * UNSEEN_S) ** 2 / 2
    covariance_m2 = (xx + drift_m2, xy, yy + drift_m2)
    return last._replace(
        time_s=time_s, vx_mps=0.0, vy_mps=0.0, covariance_m2=covariance_m2, readings_used=0, status="ended"
    )


class Presence:
    def __init__(self) -> None:
        self.present = False
        self._seen_s = -math.inf
        self._recent: deque[Round] = deque(maxlen=CONFIRMING_ROUNDS)

    def observe(self, round_: Round) -> list[Round]:
        """The rounds to track: none, this one, or at a track's start those that confirmed it."""
        if self.present and round_.time_s - self._seen_s > ENDING_S:
            self.present = False
        if self.present:
            rounds = [round_] if len(round_.readings) >= MIN_RADARS else []
        else:
            self._recent.append(round_)
            self.present = self._is_confirmed()
            rounds = list(self._recent) if self.present else []
        if rounds:
            self._seen_s = round_.time_s
            self._recent.clear()
        return rounds

    def _is_confirmed(self) -> bool:
        speeds_mps = [{reading.node: reading.value for reading in round_.readings} for round_ in self._recent]
        steady = [
            all(
                abs(a.get(node, math.nan) - b.get(node, math.nan)) < STEADY_MPS
                for a, b in itertools.pairwise(speeds_mps)
            )
            for node in speeds_mps[0]
        ]
        return len(speeds_mps) == CONFIRMING_ROUNDS and sum(steady) >= MIN_RADARS
