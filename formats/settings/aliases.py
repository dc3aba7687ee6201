"""Lists the older spellings of public keys. Files may use either spelling, and results carry both."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

T = TypeVar("T")

ALIASES = {
    "least_magnitude": "min_magnitude",
    "least_speed_mps": "min_speed_mps",
    "most_mb": "max_mb",
    "most_sigma_m": "max_sigma_m",
    "most_speed_kmh": "max_speed_kmh",
    "most_speed_mps": "max_speed_mps",
    "airtime_share": "airtime_fraction",
    "arrived_share": "arrived_fraction",
    "placed_share": "placed_fraction",
    "receiver_on_share": "receiver_on_fraction",
    "tag_on_share": "tag_on_fraction",
}


def spellings_of(key: str) -> list[str]:
    """Return all spellings of a key, the current one first."""
    key = ALIASES.get(key, key)
    return [key, *(old for old, new in ALIASES.items() if new == key)]


def with_aliases(results: Mapping[str, T]) -> dict[str, T]:
    return {spelling: value for key, value in results.items() for spelling in spellings_of(key)}
