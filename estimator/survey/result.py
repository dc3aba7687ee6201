"""The results of a survey."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple


class Placement(NamedTuple):
    x_m: float
    y_m: float
    sigma_m: float  # the expected RMS horizontal error; zero for a position that was given


class PathPoint(NamedTuple):
    time_s: float
    target: str
    x_m: float
    y_m: float
    z_m: float


class Height(NamedTuple):
    z_m: float
    sigma_z_m: float


@dataclass(frozen=True)
class Survey:
    placed: dict[str, Placement]
    unplaced: dict[str, str]  # the reason, and where to walk next
    warnings: list[str] = field(default_factory=list)
    # A range reads as scale x distance + offset, with this noise. None where that was not worked out.
    range_scale: float | None = None
    range_offset_m: float | None = None
    range_noise_m: float | None = None
    offsets_m: dict[str, float] = field(default_factory=dict)  # by node; `range_offset_m` is their mean
    heights: dict[str, Height] = field(default_factory=dict)  # those that were estimated
