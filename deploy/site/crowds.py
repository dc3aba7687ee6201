"""Turns a site's crowds into tags, each on a random route."""

from __future__ import annotations

import random

import msgspec

from dopplernet.deploy.site.schema import CrowdConfig, Site, TagConfig
from dopplernet.formats.text import InputError

LEGS = 24
# By default a crowd walks in the anchors' bounding box, shrunk by this fraction on each side.
INSET_FRACTION = 0.08


def with_crowds(site: Site, seed: int) -> Site:
    tags = [tag for crowd in site.crowd for tag in _tags(crowd, _area_m(site, crowd), seed)]
    return msgspec.structs.replace(site, tag=(*site.tag, *tags), crowd=())


def _area_m(site: Site, crowd: CrowdConfig) -> list[tuple[float, float]]:
    """Return the two limits of x and the two limits of y between which a crowd walks."""
    if crowd.area is not None:
        return list(zip(*crowd.area, strict=True))
    if not (places_m := [place_m[:2] for place_m in site.true_receivers_m().values()]):
        raise InputError(f"crowd {crowd.id!r}: there are no anchors to walk among; add some, or give its area")
    spans_m = [(min(axis_m), max(axis_m)) for axis_m in zip(*places_m, strict=True)]
    return [(low + INSET_FRACTION * (high - low), high - INSET_FRACTION * (high - low)) for low, high in spans_m]


def _tags(crowd: CrowdConfig, area_m: list[tuple[float, float]], seed: int) -> list[TagConfig]:
    tags = []
    for number in range(1, crowd.count + 1):
        draws = random.Random(f"{seed}/crowd/{crowd.id}/{number}")
        tags.append(
            TagConfig(
                id=f"{crowd.id}{number}",
                route=[[draws.uniform(*span_m) for span_m in area_m] for _ in range(LEGS)],
                speed_mps=[draws.uniform(*crowd.speed_mps) for _ in range(LEGS)],
                pause_s=[draws.uniform(*crowd.pause_s) for _ in range(LEGS)],
                height_m=crowd.height_m,
                ranging=crowd.ranging,
                ranging_period_s=crowd.ranging_period_s,
                weight=crowd.weight,
                power_dbm=crowd.power_dbm,
            )
        )
    return tags
