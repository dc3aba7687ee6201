"""The kinds of value that a site file's sections share."""

from typing import Annotated

from msgspec import Meta, Struct

Metres = Annotated[float, Meta(ge=-1e7, le=1e7)]
Positive = Annotated[float, Meta(gt=0, le=1e12)]
Amount = Annotated[float, Meta(ge=0, le=1e6)]
Delay = Annotated[float, Meta(ge=0, le=10)]
Speed = Annotated[float, Meta(ge=0.001, le=100)]
Size = Annotated[float, Meta(ge=0.001, le=1000)]
Power = Annotated[int, Meta(ge=-2, le=13)]
Weight = Annotated[float, Meta(ge=0.001, le=1000)]
RangingPeriod = Annotated[float, Meta(ge=0.1, le=600)]
Position = Annotated[list[Metres], Meta(min_length=2, max_length=3)]
Waypoint = Annotated[list[Metres], Meta(min_length=2, max_length=2)]


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The base class of a TOML section. It refuses unknown keys."""
