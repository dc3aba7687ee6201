"""Hands a tag's ranges to the anchors that survey themselves."""

from __future__ import annotations

from collections.abc import Iterable

from dopplernet.broker.messages import Sighting

# The most ranges in one sighting.
MAX_RANGES = 512


def sightings(target: str, ranges: Iterable[tuple[float, str, float]]) -> list[Sighting]:
    """Return one sighting for each node in `ranges`, which are a tag's (time, node, metres) of about one moment."""
    bundle = tuple(ranges)[:MAX_RANGES]
    return [Sighting(node, target, bundle) for node in dict.fromkeys(node for _, node, _ in bundle)]
