"""Hands a tag's ranges to the anchors that survey themselves."""

from __future__ import annotations

from collections.abc import Iterable

from dopplernet.broker.messages import Sighting

# In the bundle that a tag sends to one anchor.
MAX_RANGES = 512


def sightings(target: str, ranges: Iterable[tuple[float, str, float]]) -> list[Sighting]:
    """A tag's ranges (time, node, metres) of one moment or so, for each node among them."""
    bundle = tuple(ranges)[:MAX_RANGES]
    return [Sighting(node, target, bundle) for node in dict.fromkeys(node for _, node, _ in bundle)]
