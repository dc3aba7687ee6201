"""Converts between degrees of latitude and longitude, and metres on a plane tangent to the Earth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dopplernet.estimator.records import Array


class EarthFrame(NamedTuple):
    """A site's frame on the Earth: its origin, and the compass bearing of its x axis."""

    latitude_deg: float
    longitude_deg: float
    x_bearing_deg: float = 90.0  # x is east, and y north

    def metres(self, latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> tuple[Array, Array]:
        """Return x and y for the given latitudes and longitudes. Heights are not converted."""
        from pymap3d import geodetic2enu

        east_m, north_m, _ = geodetic2enu(np.asarray(latitudes_deg), np.asarray(longitudes_deg), 0.0, *self[:2], 0.0)
        places_m = (east_m + 1j * north_m) / self._turn()
        return places_m.real, places_m.imag

    def degrees(self, x_m: ArrayLike, y_m: ArrayLike) -> tuple[Array, Array]:
        """Return latitudes and longitudes for the given x and y. A NaN position gives NaN angles."""
        from pymap3d import enu2geodetic

        places_m = (np.asarray(x_m) + 1j * np.asarray(y_m)) * self._turn()
        is_blank, places_m = np.isnan(places_m), np.nan_to_num(places_m)
        latitudes_deg, longitudes_deg, _ = enu2geodetic(places_m.real, places_m.imag, 0.0, *self[:2], 0.0)
        return np.where(is_blank, np.nan, latitudes_deg), np.where(is_blank, np.nan, longitudes_deg)

    def _turn(self) -> complex:
        return complex(np.exp(1j * np.radians(90 - self.x_bearing_deg)))
