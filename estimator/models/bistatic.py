"""A bistatic range rate in m/s: how fast the path from the reference, by way of the target, to the node grows.

It is the sum of the target's range rates from the two nodes. Wi-Fi sensing and passive radar measure it.
"""

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.range_rate import distance_rate

BISTATIC = Model("bistatic_mps", distance_rate, Noise(0.2), nodes_needed=3, has_reference=True, is_bistatic=True)
