"""The integrity stage, which alone decides whether a fix can be believed.

It widens the filter's covariance for what the filter cannot see: errors that last, and a mirror image. It raises an
alarm when more readings are outliers than the rest can outvote. The status follows from those two.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dopplernet.estimator.models.state import POSITIONS, VELOCITIES, VX, VY, Gaussian, X, Y, axes_of
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import TINY, invert, select, spread_m2
from dopplernet.estimator.tracking.auto.learning import is_recent
from dopplernet.estimator.tracking.auto.modes import REST
from dopplernet.estimator.tracking.auto.records import Hypothesis, Record, Records, Setup
from dopplernet.estimator.tracking.auto.update import is_rejected, residual_variance
from dopplernet.estimator.tracking.batch import COASTING, OK, RESTING, SEARCHING, Fixes
from dopplernet.estimator.tracking.layout import MIN_WIDTH
from dopplernet.jit.compiler import compiled

# As many as the kind that needs most.
NEAREST_NODES = 5
# No single target reverses a turn at once in this fraction of its rounds.
MAX_REVERSALS = 0.1


def set_statuses(tuning: Record, fixes: Fixes, rows: slice, *, is_layout_sound: bool) -> None:
    sigmas_m = np.sqrt(fixes.covariances[rows, X, X] + fixes.covariances[rows, Y, Y])
    is_trusted = (sigmas_m <= trusted_sigma_m(tuning, fixes.scales_m[rows])) & ~fixes.alarms[rows] & is_layout_sound
    statuses = np.where(fixes.resting[rows] > 1 / 2, RESTING, OK)
    statuses[fixes.readings_used[rows] == 0] = COASTING
    statuses[~is_trusted] = SEARCHING
    fixes.statuses[rows] = statuses


@compiled
def trusted_sigma_m(tuning: Record, scale_m: Any) -> Any:
    """Returns the widest sigma that is trusted, for one scale of the layout or an array of them."""
    return tuning["trusted_fraction"] * scale_m + tuning["trusted_m"]


@compiled
def scale_m(nodes_m: Array, x_m: float, y_m: float) -> float:
    """Returns the size of the layout as seen from a place: the distance to the last of its nearest few nodes."""
    squares = np.empty(len(nodes_m))
    for node in range(len(squares)):
        squares[node] = (nodes_m[node, 0] - x_m) ** 2 + (nodes_m[node, 1] - y_m) ** 2
    return math.sqrt(select(squares, min(NEAREST_NODES, len(squares)) - 1))


@compiled
def is_alarmed(track: Record) -> bool:
    """True if the readings of late cannot have come from one target in this layout."""
    return bool(
        track["rejected_fraction"] > track["max_rejected_fraction"] or track["reversal_fraction"] > MAX_REVERSALS
    )


@compiled
def _count_reversals(tuning: Record, track: Record, t: float, mean: Array, P: Array) -> None:
    """Notes whether the velocity has jumped, and at once jumped back. The rates of two targets with one id do that."""
    before, last = track.velocities_mps[0], track.velocities_mps[1]
    product = 0.0
    for axis in range(2):
        product += (mean[VELOCITIES[axis]] - last[axis]) * (last[axis] - before[axis])
        before[axis], last[axis] = last[axis], mean[VELOCITIES[axis]]
    by_chance = tuning.slight_turn_mps**2 / 2 + tuning.gate * (P[VX, VX] + P[VY, VY])
    is_reversal = product < -by_chance and abs(t) < tuning.first_wait_s
    track.reversal_count = track.reversal_count * math.exp(-abs(t) / tuning.noise_memory_s) + 1
    track.reversal_fraction += (is_reversal - track.reversal_fraction) / (
        track.reversal_count + tuning.prior_readings**2
    )


@compiled
def watch(setup: Setup, hypothesis: Hypothesis, readings: Records, t: float, belief: Gaussian, scale: float) -> None:
    """Counts a round's outliers, and notes whether a rival might do better than this hypothesis."""
    tuning, track = setup.tuning, hypothesis.track
    mean, P = belief
    if len(readings) and readings[0].is_rate:
        _count_reversals(tuning, track, t, mean, P)
    track.recent_count *= math.exp(-abs(t) / tuning.correlation_s)
    track.is_suspect = spread_m2(P) > trusted_sigma_m(tuning, scale) ** 2
    for reading in readings:
        track.recent_count += 1
        gain = 1 / (track.recent_count + tuning.prior_readings)
        track.rejected_fraction += gain * (is_rejected(tuning, reading) - track.rejected_fraction)
        noise = hypothesis.noises[reading.kind]
        track.is_suspect |= noise.variance > (tuning.gate * setup.kinds[reading.kind].sigma) ** 2
        track.is_suspect |= noise.lasting_variance > noise.variance
    # A search among bad readings may have dropped the true place, so an alarm calls for one more after it.
    track.was_alarmed |= is_alarmed(track)
    track.is_suspect |= track.was_alarmed or track.rejected_fraction > track.max_rejected_fraction / 2


@compiled
def report(setup: Setup, hypothesis: Hypothesis, readings: Records, row: int, fixes: Fixes) -> None:
    """Writes what the likeliest hypothesis made of a round."""
    fixes.alarms[row] = is_alarmed(hypothesis.track)
    fixes.resting[row] = hypothesis.probabilities[REST]
    used = 0
    for reading in readings:
        used += not is_rejected(setup.tuning, reading)
        lasting_variance = hypothesis.noises[reading.kind].lasting_variance
        fixes.misses[reading.at] = (reading.residual + reading.bias) / math.sqrt(
            residual_variance(reading) + lasting_variance
        )
        if reading.is_rate:
            fixes.rate_errors[row] = math.sqrt(lasting_variance) / setup.kinds[reading.kind].sigma
    # A few readings always agree with each other, so they count only if they are the majority.
    fixes.readings_used[row] = used if 2 * used > len(readings) else 0


@compiled
def cover_lasting_errors(setup: Setup, hypothesis: Hypothesis, P: Array) -> None:
    """Widens a fix's covariance for errors that last, which the filter takes to average out.

    At most they cost what one round with such errors would, which is the dilution of precision of the nodes heard.
    """
    axes = axes_of(setup.kinematic_size)
    information = np.zeros((axes, axes))
    readings = widening = 0.0
    channels = hypothesis.channels[: hypothesis.track.channel_count]
    for number in range(len(setup.kinds)):
        kind, noise = setup.kinds[number], hypothesis.noises[number]
        if not noise.lasting_variance:
            continue
        count = 0
        variance = 0.0
        sums = np.zeros(axes)
        products = np.zeros((axes, axes))
        for channel in channels:
            if channel.kind == number and is_recent(setup.tuning, hypothesis.track, channel):
                count += 1
                # A large calibration that leaves lasting errors may stand in for a fault, such as a wrong height.
                lasting_fraction = min(noise.lasting_variance / noise.variance, 1.0)
                variance += noise.lasting_variance + lasting_fraction * (channel.correction / setup.tuning.gate) ** 2
                for i in range(0 if kind.is_rate else axes):
                    sums[i] += channel.jacobian[i]
                    for j in range(axes):
                        products[i, j] += channel.jacobian[i] * channel.jacobian[j]
        if not count:
            continue
        variance /= count
        for i in range(axes):
            for j in range(axes):
                information[i, j] += (products[i, j] - kind.shares_offset * sums[i] * sums[j] / count) / variance
        span_s = setup.tuning.correlation_s if kind.is_rate else setup.tuning.noise_memory_s
        readings += count * noise.readings_per_s
        widening += count * noise.readings_per_s**2 * span_s * variance / noise.variance
    if not widening:
        return
    added = np.empty((axes, axes))
    for i in range(axes):
        for j in range(axes):
            added[i, j] = widening / readings * P[POSITIONS[i], POSITIONS[j]] + TINY * (i == j)
    invert(added, axes)
    for i in range(axes):
        for j in range(axes):
            added[i, j] += information[i, j]
    invert(added, axes)
    for i in range(axes):
        for j in range(axes):
            P[POSITIONS[i], POSITIONS[j]] += added[i, j]


@compiled
def cover_mirror_image(setup: Setup, hypothesis: Hypothesis, mean: Array, P: Array) -> None:
    """If the nodes that are heard lie on one line, this widens a fix to cover its image on the line's other side.

    That is needless while the target has stayed clear of the line since its side was known.
    """
    count = sum_x = sum_y = xx = xy = yy = 0.0
    for channel in hypothesis.channels[: hypothesis.track.channel_count]:
        if is_recent(setup.tuning, hypothesis.track, channel):
            if not setup.kinds[channel.kind].has_mirror:
                hypothesis.track.knows_side = True
                return
            x_m = setup.nodes_m[channel.node, 0] - mean[X]
            y_m = setup.nodes_m[channel.node, 1] - mean[Y]
            count += 1
            sum_x += x_m
            sum_y += y_m
            xx += x_m * x_m
            xy += x_m * y_m
            yy += y_m * y_m
    if count < 2:
        return
    xx -= sum_x * sum_x / count
    xy -= sum_x * sum_y / count
    yy -= sum_y * sum_y / count
    half_gap = math.hypot((xx - yy) / 2, xy)
    if (xx + yy) / 2 - half_gap > MIN_WIDTH**2 * ((xx + yy) / 2 + half_gap):
        hypothesis.track.knows_side = True
        return
    heading_rad = math.atan2(2 * xy, xx - yy) / 2
    normal = (-math.sin(heading_rad), math.cos(heading_rad))
    aside_m = (normal[0] * sum_x + normal[1] * sum_y) / count
    variance_m2 = normal[0] ** 2 * P[X, X] + 2 * normal[0] * normal[1] * P[X, Y] + normal[1] ** 2 * P[Y, Y]
    hypothesis.track.knows_side &= aside_m**2 > setup.tuning.gate**2 * variance_m2
    if not hypothesis.track.knows_side:
        for i in range(2):
            for j in range(2):
                P[i, j] += 2 * aside_m**2 * normal[i] * normal[j]
