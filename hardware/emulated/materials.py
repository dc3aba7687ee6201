"""What buildings are made of, and what that does to a radio wave. The model and its figures are ITU-R P.2040's."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS, Array

Waves = NDArray[np.complex128]
MaterialName = Literal["concrete", "brick", "plasterboard", "wood", "glass", "steel", "goods", "open"]

VACUUM_FARADS_PER_M = 8.8541878e-12
# Even a steel sheet has seams and edges that let this much by.
MAX_LOSS_DB = 60.0


class Material(NamedTuple):
    """The electrical properties of a building material."""

    permittivity: float
    siemens_per_m: float  # at 1 GHz
    exponent: float  # conductivity grows with the frequency to this power

    def at(self, frequency_hz: float) -> complex:
        """Return the complex relative permittivity at a frequency. The imaginary part stands for loss."""
        siemens_per_m = self.siemens_per_m * (frequency_hz / 1e9) ** self.exponent
        return complex(self.permittivity, -siemens_per_m / (math.tau * frequency_hz * VACUUM_FARADS_PER_M))

    def loss_db(self, thickness_m: float, frequency_hz: float) -> float:
        """Return the loss straight through a slab: what its two faces reflect, and what it absorbs."""
        index = cmath.sqrt(self.at(frequency_hz))
        nepers = -index.imag * math.tau * frequency_hz / SPEED_OF_LIGHT_MPS * thickness_m
        return min(20 * (nepers / math.log(10) - math.log10(abs(4 * index / (1 + index) ** 2))), MAX_LOSS_DB)


MATERIALS: Mapping[MaterialName, Material] = {
    "concrete": Material(5.24, 0.0462, 0.7822),
    "brick": Material(3.91, 0.0238, 0.16),
    "plasterboard": Material(2.73, 0.0085, 0.9395),
    "wood": Material(1.99, 0.0047, 1.0718),
    "glass": Material(6.31, 0.0036, 1.3394),
    "steel": Material(1.0, 1e7, 0.0),
    # Not P.2040's: a loaded rack, taken as half wood and half air.
    "goods": Material(1.5, 0.0024, 1.0718),
    "open": Material(1.0, 0.0, 0.0),
}


def reflection(permittivity: complex, cosines: Array, *, is_level: bool) -> Waves:
    """Fresnel's coefficient for an upright antenna's wave, at these cosines to the normal of a thick surface.

    The wave's electric field lies in the plane of incidence at a level surface, and across it at a wall.
    """
    cosines = np.maximum(cosines, 1e-6)
    inside = np.sqrt(permittivity - 1 + cosines**2)
    outside = permittivity * cosines if is_level else cosines
    return np.asarray((outside - inside) / (outside + inside))
