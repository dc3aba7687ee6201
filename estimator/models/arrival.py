"""A time of arrival in seconds, on a clock that the nodes share: t = t0 + r / c.

t0, when the round's signal left, is unknown. c is the wave's speed.
"""

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import RANGE, distance

ARRIVAL = Model(
    "arrival_s", distance, RANGE.noise, nodes_needed=4, unit=lambda wave: wave.speed_mps, shares_offset=True
)
