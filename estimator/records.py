"""What goes into a tracker and what comes out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Kind = Literal["beat_hz", "radial_mps", "range_m"]
Status = Literal["ok", "resting", "coasting", "searching"]

KINDS: tuple[Kind, ...] = get_args(Kind)
SPEED_OF_LIGHT_MPS = 299_792_458.0
DEFAULT_CARRIER_HZ = 433.92e6
DEFAULT_RADAR_HZ = 24.125e9


class Reading(NamedTuple):
    """One node's measurement of one target, stamped at the middle of its window."""

    time_s: float
    target: str
    node: str
    kind: Kind
    value: float


@dataclass(frozen=True, slots=True)
class Round:
    """The readings that share one time and one target."""

    time_s: float
    target: str
    readings: Sequence[Reading]


@dataclass(frozen=True, slots=True)
class Start:
    """Where a target was known to be. Without a time, that is at its first reading."""

    x_m: float
    y_m: float
    sigma_m: float = 0.3
    time_s: float | None = None


class Estimate(NamedTuple):
    """A target's state after one round."""

    time_s: float
    target: str
    x_m: float
    y_m: float
    vx_mps: float
    vy_mps: float
    covariance_m2: tuple[float, float, float]  # xx, xy, yy
    readings_used: int
    status: Status

    @property
    def sigma_m(self) -> float:
        """The expected RMS horizontal error."""
        return math.sqrt(self.covariance_m2[0] + self.covariance_m2[2])
