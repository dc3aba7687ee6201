"""Says when a target enters or leaves a zone.

The target must be clearly over the border, so that one that stands on it causes no stream of events.
"""

from __future__ import annotations

import cmath
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dopplernet.estimator.driving.pilot import distance_to_path_m
from dopplernet.estimator.records import AnyFix

MIN_MARGIN_M = 0.4
MAX_MARGIN_M = 2.0
# So that one outlying fix is no event.
FIXES_IN_A_ROW = 2


class Zone:
    """A polygon in the site's plane."""

    def __init__(self, corners_m: Sequence[Sequence[float]]) -> None:
        self._ring_m = [complex(x_m, y_m) for x_m, y_m in (*corners_m, corners_m[0])]
        edges = list(zip(self._ring_m, self._ring_m[1:], strict=False))
        self.area_m2 = abs(sum((start.conjugate() * end).imag for start, end in edges)) / 2
        # The margin for entering is capped at this, since a narrow zone has no point more than about twice as deep.
        self.shallow_m = self.area_m2 / (sum(abs(end - start) for start, end in edges) or 1) / 2

    def depth_m(self, point_m: complex) -> float:
        """Return the distance from a point to the zone's border: positive inside, and negative outside."""
        if not (distance_m := distance_to_path_m(point_m, self._ring_m)):
            return 0.0
        turns = (
            cmath.phase((end - point_m) / (start - point_m))
            for start, end in zip(self._ring_m, self._ring_m[1:], strict=False)
        )
        return distance_m if abs(sum(turns)) > cmath.pi else -distance_m


class ZoneChange(NamedTuple):
    zone: str
    has_entered: bool


class ZoneWatch:
    """Tracks which zones each target is in. All the rules are here, so all nodes that see the same fixes agree."""

    def __init__(self, zones_m: Mapping[str, Sequence[Sequence[float]]]) -> None:
        self._zones = {name: Zone(corners_m) for name, corners_m in zones_m.items()}
        self._inside: dict[str, list[str]] = {}
        self._streaks: dict[tuple[str, str], int] = {}

    def zones_of(self, target: str) -> list[str]:
        """Return the zones that a target is in. The one that it entered last comes first."""
        return [zone for zone in self._inside.get(target, ()) if zone in self._zones]

    def restore(self, target: str, zones: Sequence[str]) -> None:
        """Puts a target back in the zones that it was in before a restart."""
        self._inside[target] = list(zones)

    def forget(self, target: str) -> None:
        self._inside.pop(target, None)
        self._streaks = {key: streak for key, streak in self._streaks.items() if key[0] != target}

    def follow(self, fix: AnyFix) -> list[ZoneChange]:
        """Takes a target's next fix, and returns the zones that it has just entered or left.

        A fix that is `searching` changes nothing. One that has `ended` leaves all zones. Any other also leaves
        the zones that have been taken out of the site since a restart.
        """
        if fix.status == "searching":
            return []
        inside = self._inside.setdefault(fix.target, [])
        if fix.status == "ended":
            self.forget(fix.target)
            return [ZoneChange(zone, False) for zone in inside]
        changes = [ZoneChange(zone, False) for zone in inside if zone not in self._zones]
        margin_m = min(max(fix.sigma_m, MIN_MARGIN_M), MAX_MARGIN_M)
        for name, zone in self._zones.items():
            depth_m = zone.depth_m(complex(fix.x_m, fix.y_m))
            was_in = name in inside
            has_crossed = depth_m < -margin_m if was_in else depth_m > min(margin_m, zone.shallow_m)
            streak = self._streaks.pop((fix.target, name), 0) + 1
            if has_crossed and streak < FIXES_IN_A_ROW:
                self._streaks[fix.target, name] = streak
            elif has_crossed:
                changes.append(ZoneChange(name, not was_in))
        for name, has_entered in changes:
            if has_entered:
                inside.insert(0, name)
            else:
                inside.remove(name)
        return changes
