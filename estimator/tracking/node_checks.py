"""Finds what is wrong with a layout or a node, from the readings, and says it in words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from dopplernet.estimator.records import KINDS, Array
from dopplernet.estimator.tracking.batch import BEAT, RADIAL, RANGE, Batch, Fixes, Layout

# Of a layout's length. Narrower than this, the two sides are as good as mirror images.
MIN_WIDTH = 0.03
# By kind: the receivers that it takes to pin down position, velocity and, for beats, their offset.
NEEDED = {BEAT: 5, RADIAL: 4, RANGE: 3}
DISAGREEING_SIGMAS = 3.0
# Noise passes that 0.3% of the time, and outliers add a few per cent.
DISAGREEING_FRACTION = 0.2
MEMORY = 150.0
MIN_COUNT = 30.0


def on_one_line(nodes_m: Array) -> bool:
    if len(nodes_m) < 3:
        return False
    length, width = np.linalg.svd(nodes_m[:, :2] - nodes_m[:, :2].mean(axis=0), compute_uv=False)
    return bool(width <= MIN_WIDTH * length)


def name_some(names: Iterable[str], limit: int = 8) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:limit]) + (f" and {len(ordered) - limit} more" * (len(ordered) > limit))


def line_warning(names: Iterable[str]) -> str:
    return f"{name_some(names)} lie on one line, so its two sides cannot be told apart; move one of them off it"


class NodeChecks:
    def __init__(self, names: Sequence[str], layout: Layout) -> None:
        self._names = np.array(names, dtype=object)
        self._nodes_m = layout.nodes_m
        self._heard = np.zeros((len(KINDS), len(names)), dtype=bool)
        self._rounds = 0
        self._judged, self._disagreed = np.zeros((2, len(names)))

    def observe(self, batch: Batch, fixes: Fixes) -> None:
        self._rounds += len(batch.slots)
        self._heard[batch.kinds[batch.present], batch.nodes[batch.present]] = True
        judged = batch.present & ~np.isnan(fixes.disagreements)
        nodes, count = batch.nodes[judged], len(self._names)
        news = np.bincount(nodes, minlength=count)
        kept = np.exp(-news / MEMORY)
        self._judged = kept * self._judged + news
        self._disagreed = kept * self._disagreed + np.bincount(
            nodes, np.abs(fixes.disagreements[judged]) > DISAGREEING_SIGMAS, count
        )

    def warnings(self) -> list[str]:
        found = []
        heard = self._heard.any(axis=0)
        if on_one_line(self._nodes_m):
            found.append(line_warning(self._names))
        elif self._rounds >= MIN_COUNT and on_one_line(self._nodes_m[heard]):
            found.append(line_warning(self._names[heard]))
        counts = self._heard.sum(axis=1)
        if self._rounds >= MIN_COUNT and heard.any() and sum(counts[kind] / NEEDED[kind] for kind in NEEDED) < 1:
            kind = int(counts.argmax())
            found.append(
                f"too few receivers: only {name_some(self._names[heard])} give readings, "
                f"and it takes {NEEDED[kind]} to be sure of a position from {KINDS[kind]}; add more"
            )
        fractions = self._disagreed / np.maximum(self._judged, MIN_COUNT)
        for name in self._names[(self._judged >= MIN_COUNT) & (fractions > DISAGREEING_FRACTION)]:
            found.append(f"{name} keeps disagreeing with the other nodes; check its id, its position and its sign")
        return found
