"""A signal's strength at the node in dBm, by the log-distance law: P = P1 - 10 n log10(r / 1 m).

The prediction is that of free space, where n is 2. The tracker learns the true P1 and n as an offset and a gain.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.model import Model, Prediction, Vector
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.range import distance

# A typical Bluetooth beacon, heard at one metre.
AT_ONE_METRE_DBM = -60.0
LOSS_PER_DECADE_DB = 20.0


def strength(offset_m: Vector, velocity_mps: Vector) -> Prediction:
    range_m, (x, y, z), _ = distance(offset_m, velocity_mps)
    dbm_per_m = -LOSS_PER_DECADE_DB / (math.log(10) * range_m)
    power_dbm = AT_ONE_METRE_DBM - LOSS_PER_DECADE_DB * np.log10(range_m)
    return power_dbm, (dbm_per_m * x, dbm_per_m * y, dbm_per_m * z), (0.0, 0.0, 0.0)


# The gain multiplies the power at one metre too, so the offset's sigma must be wide enough to undo that.
RSSI = Model("rssi_dbm", strength, Noise(5.0, biased_fraction=1.0, bias_sigmas=1.0, gain_sigma=0.25, offset_sigma=30.0))
