"""What goes into a tracker and what comes out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Status = Literal["ok", "resting", "coasting", "searching", "ended"]

# The target's name for a radar's speed that is not assigned to anyone.
NOBODY = ""

SPEED_OF_LIGHT_MPS = 299_792_458.0
DEFAULT_CARRIER_HZ = 433.92e6
DEFAULT_RADAR_HZ = 24.125e9
# The sigma of a start in a table or a site file. It allows for measuring a place, and then standing on it.
START_SIGMA_M = 0.2


class Reading(NamedTuple):
    """One node's measurement of one target, stamped at the middle of its window."""

    time_s: float
    target: str
    node: str
    kind: str
    value: float

    @property
    def reference(self) -> str:
        return ""


class Difference(NamedTuple):
    """A reading of one node's value minus that of the node `reference`, or their sum if its kind is bistatic."""

    time_s: float
    target: str
    node: str
    kind: str
    value: float
    reference: str


AnyReading = Reading | Difference


@dataclass(frozen=True, slots=True)
class Round:
    """The readings that share one time and one target."""

    time_s: float
    target: str
    readings: Sequence[AnyReading]


@dataclass(frozen=True, slots=True)
class Start:
    """Where a target was known to be. Without `time_s`, it was there at its first reading."""

    x_m: float
    y_m: float
    sigma_m: float = 0.3
    time_s: float | None = None
    z_m: float | None = None
    sigma_z_m: float = 0.3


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


class Estimate3d(NamedTuple):
    """An `Estimate` with the height."""

    time_s: float
    target: str
    x_m: float
    y_m: float
    vx_mps: float
    vy_mps: float
    covariance_m2: tuple[float, float, float]
    readings_used: int
    status: Status
    z_m: float
    vz_mps: float
    sigma_z_m: float

    @property
    def sigma_m(self) -> float:
        """The expected RMS horizontal error."""
        return math.sqrt(self.covariance_m2[0] + self.covariance_m2[2])


AnyEstimate = Estimate | Estimate3d


class AnyFix(Protocol):
    """What all fixes have in common, whether they come from a tracker, the bus or the store."""

    @property
    def time_s(self) -> float: ...
    @property
    def target(self) -> str: ...
    @property
    def x_m(self) -> float: ...
    @property
    def y_m(self) -> float: ...
    @property
    def vx_mps(self) -> float: ...
    @property
    def vy_mps(self) -> float: ...
    @property
    def sigma_m(self) -> float: ...
    @property
    def status(self) -> str: ...
