"""Between latitude and longitude, and metres on the plane that touches the Earth at an origin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dopplernet.estimator.records import Array


class EarthFrame(NamedTuple):
    latitude_deg: float
    longitude_deg: float
    x_bearing_deg: float = 90.0  # x is east, and y north

    def metres(self, latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> tuple[Array, Array]:
        """x and y. Heights are no part of it: they stay as they are given."""
        from pymap3d import geodetic2enu

        east_m, north_m, _ = geodetic2enu(np.asarray(latitudes_deg), np.asarray(longitudes_deg), 0.0, *self[:2], 0.0)
        places_m = (east_m + 1j * north_m) / self._turn()
        return places_m.real, places_m.imag

    def degrees(self, x_m: ArrayLike, y_m: ArrayLike) -> tuple[Array, Array]:
        """Latitudes and longitudes, which are NaN where the metres are."""
        from pymap3d import enu2geodetic

        places_m = (np.asarray(x_m) + 1j * np.asarray(y_m)) * self._turn()
        is_blank, places_m = np.isnan(places_m), np.nan_to_num(places_m)
        latitudes_deg, longitudes_deg, _ = enu2geodetic(places_m.real, places_m.imag, 0.0, *self[:2], 0.0)
        return np.where(is_blank, np.nan, latitudes_deg), np.where(is_blank, np.nan, longitudes_deg)

    def _turn(self) -> complex:
        return complex(np.exp(1j * np.radians(90 - self.x_bearing_deg)))
