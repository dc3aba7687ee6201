"""Finds what is wrong with a layout or a node, from the readings, and says it in words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.tracking.batch import Batch, Fixes
from dopplernet.estimator.tracking.layout import Layout, on_one_line

DISAGREEING_SIGMAS = 3.0
# Noise passes that 0.3% of the time, and outliers add a few per cent.
DISAGREEING_FRACTION = 0.2
MEMORY = 150.0
MIN_COUNT = 30.0


def name_some(names: Iterable[str], limit: int = 8) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:limit]) + (f" and {len(ordered) - limit} more" * (len(ordered) > limit))


def line_warning(names: Iterable[str]) -> str:
    return f"{name_some(names)} lie on one line, so its two sides cannot be told apart; move one of them off it"


def level_warnings(layout: Layout, heights_m: Iterable[float]) -> list[str]:
    """For the lowest of these first guesses at which height cannot be told, if any."""
    return [*filter(None, (_height_warning(layout, height_m) for height_m in sorted(heights_m)))][:1]


def _height_warning(layout: Layout, height_m: float) -> str:
    if not layout.tells_height(height_m):
        return (
            f"the layout cannot tell height, since all nodes are as high as the first guess of {height_m:g} m; "
            "mount some higher or lower, or guess a height on the targets' side of them"
        )
    if layout.is_level() and math.isinf(layout.mirror_m(height_m)):
        return f"the nodes are nearly level, so above and below {height_m:g} m look alike; guess a height on one side"
    return ""


class NodeChecks:
    def __init__(self, names: Sequence[str], layout: Layout, models: Sequence[Model], dimensions: int) -> None:
        self._names = np.array(names, dtype=object)
        self._nodes_m = layout.nodes_m
        self._models = models
        # A third axis is one more unknown, or two where the velocity is needed as well.
        self._needed = np.array([model.nodes_needed + (dimensions - 2) * (1 + model.is_rate) for model in models])
        self._needed -= (dimensions == 3) * layout.is_level()  # whose side is given
        self._heard = np.zeros((len(models), len(names)), dtype=bool)
        self._rounds = 0
        self._units = np.abs([model.unit(layout.wave) for model in models])
        self._largest = np.zeros(len(models))
        self._judged, self._disagreed = np.zeros((2, len(names)))

    def observe(self, batch: Batch, fixes: Fixes) -> None:
        self._rounds += len(batch.slots)
        self._heard[batch.kinds, batch.nodes] = True
        np.maximum.at(self._largest, batch.kinds, np.abs(batch.values) * (batch.groups > 0))
        judged = ~np.isnan(fixes.disagreements)
        nodes = batch.nodes[judged]
        count = len(self._names)
        news = np.bincount(nodes, minlength=count)
        kept = np.exp(-news / MEMORY)
        self._judged = kept * self._judged + news
        self._disagreed = kept * self._disagreed + np.bincount(
            nodes, np.abs(fixes.disagreements[judged]) > DISAGREEING_SIGMAS, count
        )

    def warnings(self, blamable: float = 1.0) -> list[str]:
        """It names the nodes that disagree, unless they are more than this fraction of all."""
        found = []
        heard = self._heard.any(axis=0)
        if on_one_line(self._nodes_m):
            found.append(line_warning(self._names))
        elif self._rounds >= MIN_COUNT and on_one_line(self._nodes_m[heard]):
            found.append(line_warning(self._names[heard]))
        counts = self._heard.sum(axis=1)
        if self._rounds >= MIN_COUNT and heard.any() and (counts / self._needed).sum() < 1:
            kind = int(counts.argmax())
            found.append(
                f"too few receivers: only {name_some(self._names[heard])} give readings, "
                f"and it takes {self._needed[kind]} to be sure of a position from {self._models[kind].kind}; add more"
            )
        for model, step in zip(self._models, np.spacing(self._largest) * self._units, strict=True):
            if step > model.noise.sigma / 10:
                found.append(f"values of {model.kind} are too large to keep their digits; count from a recent zero")
        fractions = self._disagreed / np.maximum(self._judged, MIN_COUNT)
        blamed = self._names[(self._judged >= MIN_COUNT) & (fractions > DISAGREEING_FRACTION)]
        for name in blamed if len(blamed) <= blamable * heard.sum() else ():
            found.append(f"{name} keeps disagreeing with the other nodes; check its id, its position and its sign")
        return found
