"""What echoes do to rates.

An echo arrives from any side, so its rate is any up to the target's speed, and zero on average. A window that tells it
from the direct path may report it instead. One that cannot reports a blend of the two, which is too slow. Either way
the error lasts for as long as the target keeps its course, so it does not average out, and the position slips.
"""

from __future__ import annotations

import math

from dopplernet.estimator.models.state import VX, VY, X, Y
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import FilterArrays, Record, Records
from dopplernet.estimator.tracking.auto.update import DISTANCE
from dopplernet.jit.compiler import compiled

MAX_SLIP_M2 = 4.0


@compiled
def expect(track: Record, noise: Record, channel: Record, reading: Record) -> None:
    """More are expected than were found: some pass for the direct path, for outliers or for lasting noise."""
    lasting = max(noise.correlation - SETTINGS.correlations[0], 0.0)
    found = SETTINGS.echoes_per_found * noise.echo_fraction + noise.outlier_fraction
    found += channel.echo_fraction / 10 + lasting / 2
    least, most = SETTINGS.rate_echo_fractions
    reading.echo_fraction = min(max(found - 4 * SETTINGS.min_outlier_fraction, 0.0) + least, most)
    reading.slowing = SETTINGS.slowing * noise.echo_fraction
    track.echo_fraction = noise.echo_fraction
    track.slip_s = SETTINGS.slip_s * (noise.echo_fraction + lasting) ** 3


@compiled
def density(reading: Record) -> float:
    """Of its value, if it is an echo's."""
    variance = reading.speed2 / 2 + reading.variance + reading.offset_variance
    return math.exp(-((reading.residual + reading.expected) ** 2) / (2 * variance)) / math.sqrt(math.tau * variance)


@compiled
def add_slip(track: Record, mean: Array, P: Array, t: float) -> None:
    """A random walk of the position, mostly along the course. This is what gives a rare range its due weight."""
    seconds2, across = track.slip_s * abs(t), (mean[VX] ** 2 + mean[VY] ** 2) / 3
    P[X, X] += seconds2 * (mean[VX] ** 2 + across)
    P[Y, Y] += seconds2 * (mean[VY] ** 2 + across)
    P[X, Y] = P[Y, X] = P[X, Y] + seconds2 * mean[VX] * mean[VY]


@compiled
def heed_ranges(track: Record, readings: Records) -> None:
    """If a track of rates rejects a round's ranges, they may be echoes. Twice in a row, the track has slipped."""
    miss_m2 = math.inf
    for reading in readings:
        track.has_rates |= reading.is_rate
        if reading.predictor == DISTANCE and not reading.group_end:
            miss_m2 = min(miss_m2, reading.surprise**2 * (reading.good < 0.5))
    if track.has_rates and miss_m2 < math.inf:
        for mode in range(len(track.covariances)):
            for axis in range(2):
                track.covariances[mode, axis, axis] += min(miss_m2, track.range_miss_m2, MAX_SLIP_M2)
        track.range_miss_m2 = miss_m2


@compiled
def rounds_per_witness(track: Record) -> float:
    """How many rounds it takes to say as much as one would without echoes."""
    return float(1 + (track.echo_fraction / SETTINGS.telling_echo_fraction) ** 2)


@compiled
def outside_m(store: FilterArrays, mean: Array) -> float:
    """How far a place is beyond the box round the nodes, and a margin."""
    beyond_m = 0.0
    for axis in range(2):
        beyond_m = max(beyond_m, store.low_m[axis] - mean[axis], mean[axis] - store.high_m[axis])
    return max(beyond_m - SETTINGS.trusted_spacings * store.radius_m, 0.0)


@compiled
def is_mirrored(store: FilterArrays, slot: int, mean: Array) -> bool:
    """Among strong echoes, a track well outside the nodes is more likely the target's image in a wall."""
    return rounds_per_witness(store.tracks[slot]) > 4 and outside_m(store, mean) > 0
