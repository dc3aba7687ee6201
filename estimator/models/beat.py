"""A beat in hertz: f = f0 - (dr/dt) / wavelength. Approaching a receiver raises it.

f0, the gap between the tag's carrier and the assistant's, is unknown and shared by the round.
"""

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.range_rate import distance_rate

# The papers' 0.21 Hz at 433 MHz is 0.15 m/s.
BEAT = Model(
    "beat_hz", distance_rate, Noise(0.15), nodes_needed=5, unit=lambda wave: -wave.length_m, shares_offset=True
)
