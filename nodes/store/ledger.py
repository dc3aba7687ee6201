"""Chooses what is worth storing, and holds it until it is written."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dopplernet.broker.messages import Fix
from dopplernet.estimator.zones import ZoneWatch
from dopplernet.formats.records import STILL_MPS

MAX_BACKLOG = 100_000
# A target is at rest after `SETTLING_S` without motion. It then gets new rows only if it moves for `STIRRING_S`, if it
# strays, or if its sigma changes fourfold.
SETTLING_S = 2.0
STIRRING_S = 3.0
STRAY_M = 0.25
STRAY_SIGMAS = 3.0
SIGMA_RATIO = 4.0
REST_ROW_S = 600.0
REST_LAST_FIX_S = 10.0


class Entry(NamedTuple):
    """A fix that waits to be written. It is dated by the host's uptime, which no step of the wall clock affects."""

    uptime_s: float
    fix: Fix


class Passage(NamedTuple):
    """A target's entry into a zone, or its exit, with the fix that showed it."""

    entry: Entry
    zone: str
    has_entered: bool


class Pages(NamedTuple):
    """The rows that the ledger hands over for one write."""

    fixes: Sequence[Entry]
    last_fixes: Sequence[Entry]
    passages: Sequence[Passage]


@dataclass
class _Target:
    """What the ledger remembers of one target."""

    newest: Entry
    kept: Fix  # the newest that has a row
    moved_s: float
    told_s: float  # when its row in `last_fixes` was last updated
    stirring: list[Entry] = field(default_factory=list)  # recent fixes that show motion, which may yet be noise


def is_still(status: str, vx_mps: float, vy_mps: float, vz_mps: float | None) -> bool:
    return status == "resting" or math.hypot(vx_mps, vy_mps, vz_mps or 0.0) < STILL_MPS


class Ledger:
    """Keeps every fix of a moving target and few of a resting one, and notes each zone crossing."""

    def __init__(self, zones_m: Mapping[str, Sequence[Sequence[float]]], inside: Mapping[str, Sequence[str]]) -> None:
        """`inside` lists the zones that the store last had each target in."""
        self._zones = ZoneWatch(zones_m)
        for target, own in inside.items():
            self._zones.restore(target, own)
        self._targets: dict[str, _Target] = {}
        self._fixes = deque[Entry](maxlen=MAX_BACKLOG)
        self._last_fixes: dict[str, Entry] = {}
        self._passages = deque[Passage](maxlen=MAX_BACKLOG)

    def __len__(self) -> int:
        return len(self._fixes)

    def add(self, entry: Entry) -> None:
        fix = entry.fix
        if (target := self._targets.get(fix.target)) is None:
            target = self._targets[fix.target] = _Target(entry, fix, fix.time_s, fix.time_s)
            self._write_down(target, entry)
        elif fix.time_s <= target.newest.fix.time_s:
            return  # while a target changes hands, two estimators send its fixes
        else:
            self._choose(target, entry)
            target.newest = entry
        self._passages.extend(Passage(entry, *change) for change in self._zones.follow(fix))

    def keep_newest(self) -> None:
        """Queue each target's newest fix for writing, as is needed before the store stops."""
        for target in self._targets.values():
            self._keep(target, target.newest)
            self._last_fixes[target.newest.fix.target] = target.newest

    def take(self) -> Pages:
        pages = Pages(list(self._fixes), list(self._last_fixes.values()), list(self._passages))
        for waiting in (self._fixes, self._last_fixes, self._passages):
            waiting.clear()
        return pages

    def _choose(self, target: _Target, entry: Entry) -> None:
        fix = entry.fix
        is_awake = entry.fix.time_s - target.moved_s < SETTLING_S
        if is_still(fix.status, fix.vx_mps, fix.vy_mps, fix.vz_mps):
            target.stirring.clear()
        else:
            target.stirring = target.stirring or [target.newest]
            target.stirring.append(entry)
        has_stirred = bool(target.stirring) and fix.time_s - target.stirring[1].fix.time_s >= STIRRING_S
        if is_awake or has_stirred or _differs(fix, target.kept):
            target.moved_s = fix.time_s if target.stirring else target.moved_s
            for one in target.stirring or [target.newest, entry]:  # the first fix shows when the rest ended
                self._keep(target, one)
            target.stirring.clear()
        elif fix.time_s - target.kept.time_s >= REST_ROW_S:
            self._keep(target, entry)
        elif fix.time_s - target.told_s >= REST_LAST_FIX_S and not target.stirring:
            self._last_fixes[fix.target] = entry
            target.told_s = fix.time_s

    def _keep(self, target: _Target, entry: Entry) -> None:
        if entry.fix.time_s > target.kept.time_s:
            self._write_down(target, entry)

    def _write_down(self, target: _Target, entry: Entry) -> None:
        self._fixes.append(entry)
        self._last_fixes[entry.fix.target] = entry
        target.kept = entry.fix
        target.told_s = entry.fix.time_s


def _differs(fix: Fix, kept: Fix) -> bool:
    stray_m = math.hypot(fix.x_m - kept.x_m, fix.y_m - kept.y_m)
    climb_m = abs((fix.z_m or 0.0) - (kept.z_m or 0.0))
    low_m, high_m = sorted((fix.sigma_m, kept.sigma_m))
    return (
        stray_m > max(STRAY_M, STRAY_SIGMAS * high_m)
        or climb_m > max(STRAY_M, STRAY_SIGMAS * (kept.sigma_z_m or 0.0))
        or high_m > max(STRAY_M, SIGMA_RATIO * low_m)
        or "ended" in (fix.status, kept.status)
    )
