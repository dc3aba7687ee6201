"""Follows the anchors' survey, and says when its map is worth storing again."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from msgspec import UNSET, UnsetType

from dopplernet.broker.messages import Placed, RememberedPlace
from dopplernet.estimator.survey.distributed.survey_map import SurveyMap
from dopplernet.nodes.store.schema import StoredPlace

MIN_NODES = 3
SMALL_MOVE_M = 0.01
REFINING_PERIOD_S = 10.0


class SurveyKeeper:
    def __init__(
        self, nodes_m: Mapping[str, Sequence[float]], landmarks: Sequence[str], stored: Sequence[StoredPlace]
    ) -> None:
        """`nodes_m` has NaN for the x and y of nodes that survey themselves. `landmarks` fix the survey's frame."""
        self._nodes_m = nodes_m
        self._landmarks = landmarks
        self._map = SurveyMap(nodes_m)
        self._stored = {place.node: place for place in stored if place.node in nodes_m}
        self._stored_s = -math.inf
        for place in self._stored.values():
            self._map.hear(Placed(place.node, _point(place), place.frame, range_offset_m=_offset_m(place)))

    def hear(self, placed: Placed) -> None:
        if placed.frame.isprintable():
            self._map.hear(placed)

    def news(self, now_s: float, *, is_last: bool) -> list[StoredPlace]:
        """Return the whole map if it should be stored now, or else nothing. A smaller map never replaces a larger."""
        (frame, placed), offsets_m = self._map.best(), self._map.range_offsets_m()
        places = {
            node: StoredPlace(node, x_m, y_m, self._nodes_m[node][2], sigma_m, frame, offsets_m.get(node))
            for node, (x_m, y_m, sigma_m) in placed.items()
        }
        if not self._map.reports or len(places) < max(MIN_NODES, len(self._stored)):
            return []
        is_due = is_last or now_s - self._stored_s >= REFINING_PERIOD_S
        is_refined = is_due and any(map(self._has_changed, places.values()))
        if places.keys() == self._stored.keys() and not is_refined:
            return []
        self._stored = places
        self._stored_s = now_s
        return list(places.values())

    def remembered(self) -> list[RememberedPlace]:
        marks_m = {node: (one.x_m, one.y_m) for node in self._landmarks if (one := self._stored.get(node))}
        return [
            RememberedPlace(one.node, _point(one), one.frame, marks_m, _offset_m(one)) for one in self._stored.values()
        ]

    def _has_changed(self, place: StoredPlace) -> bool:
        old = self._stored.get(place.node)
        return (
            old is None
            or old.frame != place.frame
            or math.dist((*_point(old), old.offset_m or 0.0), (*_point(place), place.offset_m or 0.0))
            > max(SMALL_MOVE_M, place.sigma_m / 2)
        )


def _point(place: StoredPlace) -> tuple[float, float, float]:
    return place.x_m, place.y_m, place.sigma_m


def _offset_m(place: StoredPlace) -> float | UnsetType:
    return UNSET if place.offset_m is None else place.offset_m
