"""The integrity monitor: whether the readings, the layout and the motion agree well enough to believe a fix.

A filter that learns its noise will in the end explain anything. So the monitor measures against what a fault cannot
raise: the readings that there are to spare, and the *jitter* of residuals from one round to the next. A round that
fails is *refused*. What fails for longer becomes *doubt*, which is added to the fix's covariance.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import CALIBRATED, OFFSET, SCALE, VX, VY, Gaussian, X, Y
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.algebra import TINY, select, speed_change2, spread_m2
from dopplernet.estimator.tracking.auto.echoes import outside_m, rounds_per_witness
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import FilterArrays, Record, Records
from dopplernet.estimator.tracking.auto.update import DISTANCE
from dopplernet.jit.compiler import compiled


@compiled
def lacks_consensus(readings: Records) -> bool:
    """As many readings as there are unknowns always agree. Those beyond them must outweigh the ones that do not."""
    spare = rejected = against = usual = 0.0
    unknowns = 0
    for reading in readings:
        spare += reading.good * reading.variance / (reading.variance + reading.predicted_variance)
        rejected += 1 - reading.good
        against += 1 - reading.good - reading.echo / 2
        usual += reading.outlier_fraction + reading.echo_fraction * reading.is_rate
        unknowns = max(unknowns, reading.is_rate * (2 + (reading.group_end > 0)))
    return len(readings) >= unknowns + 2 and rejected > 1.5 + 3 * usual and spare < SETTINGS.consensus * against


@compiled
def has_leapt(track: Record, prior: Gaussian, elapsed_s: float) -> bool:
    """Whether rates have moved the track further than their turn could have. Near a node, one outlier can."""
    fused = np.zeros(track.size)
    for mode in range(len(track.means)):
        for i in range(track.size):
            fused[i] += track.probabilities[mode] * track.means[mode, i]
    moved_m2 = (fused[X] - prior.mean[X]) ** 2 + (fused[Y] - prior.mean[Y]) ** 2
    return bool(moved_m2 > 12 * spread_m2(prior.covariance) + 2 * speed_change2(fused, prior.mean) * elapsed_s**2 + 1)


@compiled
def watch(store: FilterArrays, slot: int, readings: Records, belief: Gaussian, is_refused: bool) -> None:
    """Updates the track's doubt from a judged round."""
    track, noises = store.tracks[slot], store.noises[slot]
    slopes2, counts = np.zeros(len(noises)), np.zeros(len(noises))
    for reading in readings:
        channel = store.channels[slot, reading.kind, reading.node]
        _note_residual(noises[reading.kind], store.kinds[reading.kind], channel, reading)
        counts[reading.kind] += 1
        slopes2[reading.kind] += reading.slopes[X] ** 2 + reading.slopes[Y] ** 2
    misfit_m2 = unexplained_m2 = 0.0
    for kind in range(len(counts)):
        if counts[kind]:
            # At rest, rates do not depend on position at all.
            slope2 = max(slopes2[kind] / counts[kind], (SETTINGS.turn_sigmas_mps[0] / store.radius_m) ** 2)
            misfit_m2 += SETTINGS.protection**2 * _misfit2(store, slot, kind, counts[kind]) / slope2
            if store.kinds[kind].predictor == DISTANCE:
                unexplained_m2 += _unexplained_m2(noises[kind], store.kinds[kind], belief.mean, store.radius_m)
            else:
                lasting = max(noises[kind].lasting - SETTINGS.chance_lasting * rounds_per_witness(track), 0.0)
                unexplained_m2 += SETTINGS.protection**2 * lasting * noises[kind].jitter / slope2
    if not track.is_located and readings[0].group_end:  # from afar, a change of speed passes for one of the offset
        unexplained_m2 += (outside_m(store, belief.mean) / 4) ** 2
    track.misfit_m2 = min(max(misfit_m2, track.misfit_m2 * (1 - 1 / SETTINGS.doubt_memory)), store.radius_m**2)
    track.doubt_m2 = min(track.misfit_m2 + unexplained_m2, store.radius_m**2)

    # Where readings come one at a time, one that no echo explains stands for a refused round.
    upset = 1 - readings[0].good - readings[0].echo if len(readings) == 1 else 0.0
    track.discord += ((1.0 if is_refused else 1.5 * upset) - track.discord) / SETTINGS.doubt_memory
    returns = 0.0 if is_refused else _turns_back(track, belief) / rounds_per_witness(track)
    track.returns = min(track.returns * (1 - 1 / SETTINGS.returns_memory) + returns, 4 * SETTINGS.max_returns)
    allowed = SETTINGS.discords[0] / SETTINGS.discords[1] if track.is_discordant else 1.0
    track.is_discordant = max(track.discord / SETTINGS.discords[1], track.returns / SETTINGS.max_returns) > allowed
    if track.is_discordant or store.is_point:
        track.doubt_m2 = max(track.doubt_m2, (store.radius_m / 2) ** 2 + 2)


@compiled
def _note_residual(noise: Record, kind: Record, channel: Record, reading: Record) -> None:
    allowed = SETTINGS.misfit_sigmas**2 * (min(noise.jitter, reading.kind_variance) + reading.predicted_variance)
    channel.excesses2[channel.watched % len(channel.excesses2)] = max(reading.surprise**2 - allowed, 0.0)
    if channel.watched:
        change2 = min((reading.surprise - channel.last_surprise) ** 2 / 2, 6 * noise.jitter + TINY)
        noise.jitter += (change2 - noise.jitter) / min(4 + noise.watched / 4, SETTINGS.short_memory)

    # Small biases of many ranges can stand in for a wrong place. A rate's bias is one node's own.
    missed = reading.surprise + (0.0 if kind.is_rate else channel.bias)
    sigmas = reading.good * missed / math.sqrt(reading.variance + reading.predicted_variance)
    sigmas = min(max(sigmas, -2.0), 2.0)
    noise.lasting += (sigmas * channel.drift - noise.lasting) / min(10 + noise.watched / 2, SETTINGS.long_memory)
    channel.drift += (channel.delayed[channel.watched % 2] - channel.drift) / 4
    channel.delayed[channel.watched % 2] = sigmas

    # After garbage, rates leave a track anywhere, so their residuals stay large. Only their changes die down.
    variance = noise.variances[0]
    if kind.is_rate:  # and those of echoes die down at any stop
        variance = max(noise.variances[1], noise.jitter / 6) * (reading.pace > 0.05)
    left2 = (reading.surprise - channel.last_surprise) ** 2 / 2 if kind.is_rate else reading.surprise**2
    is_wide = variance > (SETTINGS.garbage_sigmas[1 if kind.is_rate else 0] * kind.sigma) ** 2
    noise.calm = noise.calm + 1 if is_wide and 9 * left2 < max(variance, noise.jitter * kind.is_rate) else 0
    noise.watched += 1
    channel.watched, channel.heard_at, channel.last_surprise = channel.watched + 1, noise.watched, reading.surprise


@compiled
def _misfit2(store: FilterArrays, slot: int, kind: int, count: float) -> float:
    """The least by which a majority of the nodes, with one to spare, have missed in each of their last readings."""
    noise, channels = store.noises[slot, kind], store.channels[slot, kind]
    misfits2, heard = np.full(len(channels), np.inf), 0
    for channel in channels:
        if channel.heard_at > max(noise.watched - 2 * max(count, 10), 0):
            for age in range(1, 1 + SETTINGS.misfit_readings[1 if store.kinds[kind].is_rate else 0]):
                excess2 = channel.excesses2[(channel.watched - age) % len(channel.excesses2)]
                misfits2[heard] = min(misfits2[heard], excess2)
            heard += 1
    needed = 3 + store.kinds[kind].shares_offset + (store.tracks[slot].height_sigma_m > 0)
    return select(misfits2[:heard], min(max(needed, heard // 2 + 1), heard) - 1)


@compiled
def _unexplained_m2(noise: Record, kind: Record, state: Array, radius_m: float) -> float:
    """What lengths seem to have of noise, offset and scale beyond the usual may be a fault that passes for them.

    A large offset or scale is believed once it has been shown to leave nothing but fresh noise.
    """
    lasting, variance = min(max(noise.lasting - SETTINGS.chance_lasting / 2, 0.0), 1.0), noise.variances[0]
    excess_m = state[OFFSET] + state[SCALE] * min(radius_m, SETTINGS.near_m)
    unusual_m2 = max(excess_m**2 - (2 * SETTINGS.offset_sigma_m) ** 2, 0.0)
    unusual_m2 += (
        max(state[SCALE] ** 2 - ((2 if kind.shares_offset else 4) * SETTINGS.scale_sigma) ** 2, 0.0) * radius_m**2
    )
    suspicion = min(4 * lasting + max(1 - noise.watched / SETTINGS.long_memory, 0.0) ** 2, 1.0)
    return float(
        suspicion * unusual_m2 + max(variance - 2 * kind.sigma**2, SETTINGS.protection**2 * lasting * variance)
    )


@compiled
def _turns_back(track: Record, belief: Gaussian) -> bool:
    """Whether the velocity has jumped back to what it was a moment ago. No one target keeps doing that."""
    (mean, P), (last, former) = belief, (track.velocities_mps[0], track.velocities_mps[1])
    jump2 = (mean[VX] - last[X]) ** 2 + (mean[VY] - last[Y]) ** 2
    miss2 = (mean[VX] - former[X]) ** 2 + (mean[VY] - former[Y]) ** 2
    has_jumped = jump2 > SETTINGS.turn_sigmas_mps[0] ** 2 / 2 + 9 * (P[VX, VX] + P[VY, VY])
    is_soon = abs(track.time_s - track.jumped_s) < SETTINGS.shortest_leg_s
    if has_jumped:
        former[X], former[Y], track.jumped_s = last[X], last[Y], track.time_s
    last[X], last[Y] = mean[VX], mean[VY]
    return bool(has_jumped and is_soon and miss2 < jump2 / 4)


@compiled
def has_calmed(store: FilterArrays, slot: int) -> bool:
    """Whether the noise has fallen far below what was learnt, which was then learnt from garbage."""
    calm = 0
    for noise in store.noises[slot]:
        calm = max(calm, noise.calm)
    return calm >= SETTINGS.calm_readings


@compiled
def is_misled(store: FilterArrays, slot: int, state: Array, trusted_m2: float) -> bool:
    """Whether the track keeps missing by far more than jitter. A fault may stay, so each wait is twice the last."""
    track, jitter_m2, lasting = store.tracks[slot], 0.0, 0.0
    for kind in range(len(store.kinds)):
        if store.noises[slot, kind].watched and store.kinds[kind].predictor == DISTANCE:
            jitter_m2 = max(jitter_m2, store.noises[slot, kind].jitter)
        lasting = max(lasting, store.noises[slot, kind].lasting)
    miss_m2 = track.misfit_m2 if track.misfit_m2 > trusted_m2 else 0.0
    if len(state) == CALIBRATED and abs(state[OFFSET]) > 4 * track.offset_sigma_m:
        miss_m2 = max(miss_m2, state[OFFSET] ** 2)
    # Rates alone would never bring back a track that is astray. Echoes would come to explain its residuals.
    is_astray = not track.is_located and (track.is_discordant or lasting > SETTINGS.max_lasting)
    in_doubt = is_astray or miss_m2 > SETTINGS.misled_jitters**2 * jitter_m2
    track.doubted_rounds = track.doubted_rounds + 1 if in_doubt else 0
    track.restarts *= 1.0 if in_doubt else 1 - 1 / SETTINGS.long_memory
    return bool(track.doubted_rounds > SETTINGS.search_rounds[0] * 2.0 ** min(track.restarts, 6.0))
