"""Says when a target enters or leaves a zone. It must be clearly over the border, so that one on it does not flap."""

from __future__ import annotations

import cmath
from collections.abc import Mapping, Sequence

from dopplernet.estimator.driving.pilot import distance_to_path_m

MIN_MARGIN_M = 0.4
MAX_MARGIN_M = 2.0
# So that one outlying fix is no event.
FIXES_IN_A_ROW = 2


class Zone:
    def __init__(self, corners_m: Sequence[Sequence[float]]) -> None:
        self._ring_m = [complex(x_m, y_m) for x_m, y_m in (*corners_m, corners_m[0])]
        edges = list(zip(self._ring_m, self._ring_m[1:], strict=False))
        self.area_m2 = abs(sum((start.conjugate() * end).imag for start, end in edges)) / 2
        # A narrow zone has no point deeper than about twice this, and must still be entered.
        self.shallow_m = self.area_m2 / (sum(abs(end - start) for start, end in edges) or 1) / 2

    def depth_m(self, point_m: complex) -> float:
        """Negative outside."""
        if not (distance_m := distance_to_path_m(point_m, self._ring_m)):
            return 0.0
        turns = (
            cmath.phase((end - point_m) / (start - point_m))
            for start, end in zip(self._ring_m, self._ring_m[1:], strict=False)
        )
        return distance_m if abs(sum(turns)) > cmath.pi else -distance_m


class ZoneWatch:
    def __init__(self, zones_m: Mapping[str, Sequence[Sequence[float]]]) -> None:
        self._zones = {name: Zone(corners_m) for name, corners_m in zones_m.items()}
        self._inside: dict[str, list[str]] = {}
        self._streaks: dict[tuple[str, str], int] = {}

    def zones_of(self, target: str) -> list[str]:
        """The one that it entered last comes first."""
        return list(self._inside.get(target, ()))

    def restore(self, target: str, zones: Sequence[str]) -> None:
        """As `zones_of` had them, before a restart."""
        self._inside[target] = [zone for zone in zones if zone in self._zones]

    def forget(self, target: str) -> None:
        self._inside.pop(target, None)
        self._streaks = {key: streak for key, streak in self._streaks.items() if key[0] != target}

    def end(self, target: str) -> list[tuple[str, bool]]:
        """An ended track leaves all its zones. The changes are as from `observe`."""
        changes = [(zone, False) for zone in self.zones_of(target)]
        self.forget(target)
        return changes

    def observe(self, target: str, x_m: float, y_m: float, sigma_m: float) -> list[tuple[str, bool]]:
        """The zones that it has just entered (True) or left."""
        inside = self._inside.setdefault(target, [])
        changes = []
        margin_m = min(max(sigma_m, MIN_MARGIN_M), MAX_MARGIN_M)
        for name, zone in self._zones.items():
            depth_m = zone.depth_m(complex(x_m, y_m))
            was_in = name in inside
            crossed = depth_m < -margin_m if was_in else depth_m > min(margin_m, zone.shallow_m)
            streak = self._streaks.pop((target, name), 0) + 1
            if crossed and streak < FIXES_IN_A_ROW:
                self._streaks[target, name] = streak
            elif crossed:
                inside[:] = [other for other in inside if other != name] if was_in else [name, *inside]
                changes.append((name, not was_in))
        return changes
