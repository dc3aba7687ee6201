"""Pools a study's figures over its seeds."""

from __future__ import annotations

import json
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from scipy.special import stdtrit

from dopplernet.experiments.sweep.definition import Study, SweepPoint, flatten
from dopplernet.experiments.sweep.trials import KINDS, Figures

# A result differs from a published figure if that lies outside its confidence interval, and the two are more than this
# factor apart.
DIFFERING_RATIO = 1.25


class Pooled(NamedTuple):
    """One metric's mean over the seeds, with its margin of error and any published figure."""

    mean: float
    margin: float  # half the width of the 95% confidence interval, or NaN with only one seed
    published: float | None

    def differs(self) -> bool:
        if self.published is None or abs(self.published - self.mean) <= self.margin:
            return False
        return not self.published / DIFFERING_RATIO <= self.mean <= self.published * DIFFERING_RATIO


class Row(NamedTuple):
    """The pooled figures for one combination of a study's swept values."""

    values: dict[str, Any]
    figures: dict[str, Pooled]
    failures: int = 0

    def x(self) -> Any:
        return next(iter(self.values.values()), "")

    def series(self) -> str:
        return ", ".join(spell(value) for value in list(self.values.values())[1:])


def spell(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def shown(study: Study, rows: Sequence[Row]) -> list[str]:
    return [
        name
        for name in study.show or KINDS[study.kind].metrics
        if any(math.isfinite(row.figures[name].mean) for row in rows)
    ]


def pool(study: Study, points: Sequence[SweepPoint], done: Mapping[str, Figures]) -> list[Row]:
    rows = []
    for point in points:
        results = [done[trial.key()] for trial in point.trials if trial.key() in done]
        facts = (dict(flatten(entry)) for entry in study.published)
        published = next((one for one in facts if all(one.get(key, v) == v for key, v in point.values.items())), {})
        figures = {}
        for metric in KINDS[study.kind].metrics:
            values = [value for result in results if (value := result.get(metric)) is not None]
            figures[metric] = Pooled(statistics.fmean(values or [math.nan]), _margin(values), published.get(metric))
        rows.append(Row(point.values, figures, len(point.trials) - len(results)))
    return rows


def _margin(values: Sequence[float]) -> float:
    if len(values) < 2:
        return math.nan
    return float(stdtrit(len(values) - 1, 0.975)) * statistics.stdev(values) / math.sqrt(len(values))


def capacities(rows: Sequence[Row], metric: str, limit: float) -> dict[str, Any]:
    """Return, for each series, the largest value of the first swept key before the metric's mean exceeds the limit."""
    found = dict[str, Any]()
    passed = set[str]()
    for row in sorted(rows, key=Row.x):
        if not row.figures[metric].mean <= limit:
            passed.add(row.series())
        found[row.series()] = found.get(row.series()) if row.series() in passed else row.x()
    return found
