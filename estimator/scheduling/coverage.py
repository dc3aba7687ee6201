"""Who can hear whom, and which receivers make a good geometry."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array

Position = tuple[float, float]
# Tags in one square of this size get the same receivers.
SQUARE_M = 4.0
# A receiver that is this near says as much about position as about velocity.
NEAR_M = 12.0
PATH_LOSS_EXPONENT = 2.7


class Choice(NamedTuple):
    """The receivers that were chosen for a tag, and how good their geometry is."""

    receivers: frozenset[str]
    worth: float  # the log determinant of their Fisher information


class Coverage:
    """Models which anchors hear a transmitter, and chooses a tag's receivers.

    A carrier is heard up to `reach_m`, and disturbs nobody beyond. While any anchor's position is NaN, every anchor is
    taken to hear everything.
    """

    def __init__(
        self,
        anchors_m: Mapping[str, Sequence[float]],
        iq_anchors: Collection[str],
        assistants_m: Mapping[str, Position],
        reach_m: float,
        max_receivers: int,
    ) -> None:
        self.anchors = frozenset(anchors_m)
        self.iq_anchors = frozenset(iq_anchors)
        self.assistants_m = assistants_m
        self.reach_m = reach_m
        self._max_receivers = max_receivers
        self._anchors_m = {node: (place[0], place[1]) for node, place in anchors_m.items()}
        self.is_mapped = not any(math.isnan(x_m) for x_m, _ in self._anchors_m.values())
        self._choose = lru_cache(maxsize=8192)(self._choose_afresh)

    def within(self, position_m: Position | None, margin_m: float = 0.0) -> frozenset[str]:
        """Return the anchors within `reach_m + margin_m` of a position, or all if that cannot be known."""
        if position_m is None or not self.is_mapped:
            return self.anchors
        far_m = self.reach_m + margin_m
        return frozenset(node for node, node_m in self._anchors_m.items() if math.dist(node_m, position_m) <= far_m)

    def levels_db(self, position_m: Position, power_dbm: float, receivers: Collection[str]) -> dict[str, float]:
        """Return a transmitter's level at each receiver, up to a constant that all share."""
        distances_m = {node: max(1.0, math.dist(self._anchors_m[node], position_m)) for node in receivers}
        return {node: power_dbm - 10 * PATH_LOSS_EXPONENT * math.log10(far_m) for node, far_m in distances_m.items()}

    def choose(self, position_m: Position | None, among: frozenset[str]) -> Choice:
        if position_m is None or not self.is_mapped:
            return Choice(among, math.log(len(among) + 1) * 5)
        return self._choose(math.floor(position_m[0] / SQUARE_M), math.floor(position_m[1] / SQUARE_M), among)

    def _choose_afresh(self, column: int, row: int, among: frozenset[str]) -> Choice:
        """Choose the receivers for one square greedily: each time, the one that adds the most information."""
        names = sorted(among)
        middle_m = (np.array([column, row]) + 0.5) * SQUARE_M
        rows = _jacobian(np.array([self._anchors_m[name] for name in names]).reshape(-1, 2) - middle_m)
        information = 0.01 * np.eye(5)
        chosen = list[int]()
        for _ in range(min(self._max_receivers, len(names))):
            gains = (np.linalg.solve(information, rows.T).T * rows).sum(axis=1)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            information += np.outer(rows[chosen[-1]], rows[chosen[-1]])
        return Choice(frozenset(names[index] for index in chosen), float(np.linalg.slogdet(information)[1]))


def _jacobian(offsets_m: Array) -> Array:
    """Return a rough Jacobian of each beat by the offset, velocity and position.

    The position's part grows as the receiver gets nearer.
    """
    distances_m = np.hypot(np.linalg.norm(offsets_m, axis=1, keepdims=True), SQUARE_M / 2)
    toward = offsets_m / distances_m
    return np.hstack([np.ones_like(distances_m), toward, toward * NEAR_M / np.maximum(distances_m, NEAR_M / 2)])
