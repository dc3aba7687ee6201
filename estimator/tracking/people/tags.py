"""Tells which of the people that radars see are the bearers of tags."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from dopplernet.estimator.records import AnyFix

# A tag slower than `STILL_MPS` is still. The fix of a moving tag is ignored once it is older than `FRESH_S`.
STILL_MPS = 0.15
FRESH_S = 5.0
# A tag is carried at arm's length, and its velocity lags in a turn.
ARM_M = 0.4
LAG_MPS = 0.4
# A person carries a tag if their chi-square in position and velocity, averaged over `MEMORY` scans, is below this. Each
# scan's is capped at `MAX_CHI2`, so that one turn cannot part a tag from its bearer.
SAME_CHI2 = 12.0
MAX_CHI2 = 30.0
MEMORY = 10.0


class Bearers:
    def __init__(self) -> None:
        self._chi2: dict[tuple[int, str], float] = {}
        self._bearers: dict[int, str] = {}

    def match(self, people: Mapping[int, AnyFix], tags: Iterable[AnyFix]) -> dict[int, str]:
        """Return the tag that each person carries, by track label, for those who carry one.

        `tags` are the tags' newest fixes. A still tag can keep the bearer that it had, but cannot gain one.
        """
        usable = [tag for tag in tags if tag.status not in ("searching", "ended")]
        now = {
            (label, tag.target): min(_chi2(person, tag), MAX_CHI2)
            for label, person in people.items()
            for tag in usable
            if (self._bearers.get(label) == tag.target if _is_still(tag) else person.time_s - tag.time_s < FRESH_S)
        }
        self._chi2 = {pair: chi2 + (self._chi2.get(pair, chi2) - chi2) * (1 - 1 / MEMORY) for pair, chi2 in now.items()}
        bearers: dict[int, str] = {}
        for label, tag in sorted(self._chi2, key=self._chi2.__getitem__):
            if self._chi2[label, tag] < SAME_CHI2 and label not in bearers and tag not in bearers.values():
                bearers[label] = tag
        self._bearers = bearers
        return bearers


def _is_still(tag: AnyFix) -> bool:
    return tag.status == "resting" or math.hypot(tag.vx_mps, tag.vy_mps) < STILL_MPS


def _chi2(person: AnyFix, tag: AnyFix) -> float:
    age_s = 0.0 if _is_still(tag) else person.time_s - tag.time_s
    gap_m2 = (person.x_m - tag.x_m - age_s * tag.vx_mps) ** 2 + (person.y_m - tag.y_m - age_s * tag.vy_mps) ** 2
    gap_m2ps2 = (person.vx_mps - tag.vx_mps) ** 2 + (person.vy_mps - tag.vy_mps) ** 2
    variance_m2 = (person.sigma_m**2 + tag.sigma_m**2) / 2 + ARM_M**2 + (LAG_MPS * age_s) ** 2
    return gap_m2 / variance_m2 + gap_m2ps2 / LAG_MPS**2 / (1 + age_s**2)
