"""The ways in to the compiled code. Numba compiles them once, and keeps the result on disk."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import CALIBRATED, VELOCITIES, Gaussian, X, Y
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import echoes, follow, monitor, motion, screen, sensors
from dopplernet.estimator.tracking.auto.algebra import collapse, put, select, spread_m2
from dopplernet.estimator.tracking.auto.fit import are_rates, fit_robustly
from dopplernet.estimator.tracking.auto.modes import MODES, REST
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.smoother import smooth
from dopplernet.estimator.tracking.auto.stated import state
from dopplernet.estimator.tracking.auto.storage import FilterArrays, Record, Records
from dopplernet.estimator.tracking.auto.update import DISTANCE
from dopplernet.estimator.tracking.batch import COASTING, DOUBTED, OK, REFUSED, RESTING, SEARCHING, Batch, Fixes
from dopplernet.jit.compiler import compiled, entry, uses_constants_of

# Why `follow_rounds` came back.
DONE, LOST, DIVERGED, MISLED, SPOILT = range(5)
LONGEST_GAP_S, MAX_SPEED_MPS, MAX_VARIANCE = 1e3, 1e3, 1e10

uses_constants_of(
    "dopplernet.estimator.tracking.auto.modes",
    "dopplernet.estimator.tracking.auto.settings",
    "dopplernet.estimator.tracking.auto.storage",
    "dopplernet.estimator.tracking.batch",
)


@compiled
def spacing_m(store: FilterArrays, x_m: float, y_m: float) -> float:
    """The scale of the layout near a place: the distance to the fifth node, at most the radius."""
    squares = np.zeros(len(store.nodes_m))
    for node in range(len(squares)):
        squares[node] = (store.nodes_m[node, 0] - x_m) ** 2 + (store.nodes_m[node, 1] - y_m) ** 2
    return min(max(math.sqrt(select(squares, min(4, len(squares) - 1))), 1.0), store.radius_m)


@compiled
def lost_spread_m2(spacing: float) -> float:
    return (SETTINGS.lost_spacings * spacing) ** 2 + 4


@compiled
def _open(store: FilterArrays, batch: Batch, row: int, fixes: Fixes) -> tuple[Records, float, float]:
    """The round's readings, the time since its target's last, and the nodes' spacing where that was."""
    track, readings = store.tracks[batch.slots[row]], sensors.readings_of(store, batch, row, fixes.flaws)
    track.is_located |= not are_rates(readings)
    for reading in readings:
        track.size = CALIBRATED if reading.predictor == DISTANCE else track.size
    elapsed_s = min(max(batch.times_s[row] - track.time_s, -LONGEST_GAP_S), LONGEST_GAP_S)
    return readings, elapsed_s, spacing_m(store, track.means[REST, X], track.means[REST, Y])


@compiled
def trusted_spread_m2(spacing: float) -> float:
    return (SETTINGS.trusted_spacings * spacing) ** 2 + 1


@compiled
def _learn(store: FilterArrays, batch: Batch, row: int, readings: Records, fixes: Fixes, is_followed: bool) -> None:
    slot, fixes.readings_used[row] = batch.slots[row], 0
    axes = 3 if store.tracks[slot].height_sigma_m else 2
    for reading in readings:
        kind, channel = store.kinds[reading.kind], store.channels[slot, reading.kind, reading.node]
        noise = store.noises[slot, reading.kind]
        if reading.good > 0.5:
            fixes.readings_used[row] += not fixes.alarms[row]
        else:
            screen.note_rejected(store.seen[slot, reading.kind], reading.node, batch.values[reading.at])
        sensors.learn_noise(noise, kind, reading)
        if not is_followed and not reading.is_rate and noise.watched > SETTINGS.short_memory:
            # The likeliest of many cells fits better than it should, which adds up if each round is searched anew.
            noise.variances[0] = max(noise.variances[0], min(noise.jitter / 2, kind.sigma**2))
        if fixes.alarms[row]:
            continue
        sensors.learn_errors(noise, channel, reading)
        sensors.learn_channel(channel, reading)
        if is_followed:
            fixes.disagreements[reading.at] = sensors.disagreement(channel, kind, reading)
            if kind.max_bias == np.inf or noise.nodes >= axes + 3:
                witness = echoes.rounds_per_witness(store.tracks[slot]) if reading.is_rate else 1.0
                channel.bias = sensors.believable_bias(channel, kind, reading.kind_variance, witness)


@compiled
def _report(store: FilterArrays, slot: int, row: int, readings: Records, spacing: float, fixes: Fixes) -> int:
    """Returns DONE if the track can go on. Absurd readings can break its arithmetic."""
    track, trusted_m2 = store.tracks[slot], trusted_spread_m2(spacing)
    mean, P = belief = collapse(track.probabilities, track.means, track.covariances, track.size)
    if len(readings):
        monitor.watch(store, slot, readings, belief, fixes.alarms[row] == REFUSED)
    state(belief, track, store.noises[slot], fixes.states[row], fixes.covariances[row])
    fixes.echo_fractions[row] = track.echo_fraction
    if track.doubt_m2 > trusted_m2:
        fixes.statuses[row], fixes.alarms[row] = SEARCHING, DOUBTED
    elif spread_m2(P) > (0.5 if track.is_lost else 1.5) * (trusted_m2 - 1) + 1:
        fixes.statuses[row] = SEARCHING
    elif fixes.readings_used[row]:
        fixes.statuses[row] = RESTING if track.probabilities[REST] > SETTINGS.resting_probability else OK
    else:
        fixes.statuses[row] = COASTING
    radii = math.hypot(mean[X] - store.centre_m[0], mean[Y] - store.centre_m[1]) / store.radius_m
    is_sound = radii < (1e3 if track.is_located else SETTINGS.runaway_radii)
    for i in range(len(mean)):
        is_sound &= -1e-9 < P[i, i] < MAX_VARIANCE
    for i in VELOCITIES:
        is_sound &= abs(fixes.states[row, i]) < MAX_SPEED_MPS
    for noise in store.noises[slot]:
        is_sound &= noise.variances[0] + noise.variances[1] < np.inf
    if not is_sound or monitor.has_calmed(store, slot):
        return SPOILT
    return MISLED if len(readings) and monitor.is_misled(store, slot, mean, trusted_m2) else DONE


@compiled
def _keep_forecast(track: Record, chances: Array, modes: Gaussian) -> None:
    for mode in range(MODES):
        track.probabilities[mode] = chances[mode]
        put(Gaussian(modes.mean[mode], modes.covariance[mode]), track.means[mode], track.covariances[mode])


@entry
def follow_rounds(
    store: FilterArrays, batch: Batch, first: int, end: int, stride: int, fixes: Fixes, forward: Fixes
) -> tuple[int, int]:
    """Fuses rounds until one needs more than following, and says which and why. A lost one is only screened.

    Going backwards, it smooths the `forward` fixes too.
    """
    for row in range(first, end, stride):
        slot = batch.slots[row]
        if stride > 0:
            screen.screen(store, batch, row, fixes)
        track, (readings, elapsed_s, spacing) = store.tracks[slot], _open(store, batch, row, fixes)
        if track.is_lost:
            return row, LOST
        chances, modes = motion.forecast(track, elapsed_s)
        overall = collapse(chances, modes.mean, modes.covariance, track.size)
        if follow.spread_to_come_m2(overall.covariance, readings) > lost_spread_m2(spacing):
            return row, LOST
        if stride < 0 and forward.statuses[row] != SEARCHING:
            fix = Gaussian(forward.states[row], forward.covariances[row])
            smooth(fix, chances, modes, track, store.noises[slot], elapsed_s)
        fit = follow.first_fit(chances, modes, overall, readings, elapsed_s)
        is_refused = monitor.lacks_consensus(readings)
        if not is_refused:
            follow.fuse(track, chances, modes, overall, fit, readings, elapsed_s)
        if is_refused or (are_rates(readings) and monitor.has_leapt(track, overall, elapsed_s)):
            fixes.alarms[row] = REFUSED
            _keep_forecast(track, chances, modes)
        track.time_s, track.is_lost = batch.times_s[row], follow.has_diverged(track, readings, fit.belief.covariance)
        if not fixes.alarms[row]:
            echoes.heed_ranges(track, readings)
        track.is_lost |= echoes.is_mirrored(store, slot, fit.belief.mean)
        _learn(store, batch, row, readings, fixes, True)
        verdict = _report(store, slot, row, readings, spacing, fixes)
        if verdict != DONE or track.is_lost:
            return row, DIVERGED if verdict == DONE else verdict
    return end, DONE


@entry
def coast(store: FilterArrays, batch: Batch, row: int, fixes: Fixes) -> tuple[Records, float, float]:
    """Moves a lost track on to a round, and returns what `_open` does."""
    track, opened = store.tracks[batch.slots[row]], _open(store, batch, row, fixes)
    chances, modes = motion.forecast(track, opened[1])
    track.time_s, track.is_lost = batch.times_s[row], True
    _keep_forecast(track, chances, modes)
    return opened


@entry
def fit_cells(
    store: FilterArrays, slot: int, cells: Gaussian, readings: Records, elapsed_s: float, moved_s: float
) -> tuple[Array, Records]:
    """Moves each cell's belief on and fuses the round, in place. Returns each one's log likelihood and readings."""
    log_likelihoods, judged = np.zeros(len(cells.mean)), np.zeros((len(cells.mean), len(readings)), readings.dtype)
    for cell in range(len(cells.mean)):
        mean, P = cells.mean[cell], cells.covariance[cell]
        for at in range(len(readings)):
            judged[cell, at] = readings[at]
        motion.move(store.tracks[slot], mean, P, moved_s, SETTINGS.search_noise_m2ps3, (0.0, 0.0))
        fit = fit_robustly(Gaussian(mean, P), judged[cell], elapsed_s)
        put(fit.belief, mean, P)
        motion.keep_side(mean, P, store.tracks[slot].mirror_m)
        log_likelihoods[cell] = fit.log_likelihood
    return log_likelihoods, judged


@entry
def conclude(store: FilterArrays, batch: Batch, row: int, readings: Records, spacing: float, fixes: Fixes) -> int:
    """Ends a round of the search, with the readings as its likeliest cell judged them. Returns what `_report` does."""
    _learn(store, batch, row, readings, fixes, False)
    return _report(store, batch.slots[row], row, readings, spacing, fixes)


@entry
def is_mirrored(store: FilterArrays, slot: int, mean: Array) -> bool:
    return echoes.is_mirrored(store, slot, mean)


@entry
def rounds_per_witness(store: FilterArrays, slot: int) -> float:
    return echoes.rounds_per_witness(store.tracks[slot])


@entry
def lacks_consensus(readings: Records) -> bool:
    return monitor.lacks_consensus(readings)


@entry
def spacing_at_m(store: FilterArrays, x_m: float, y_m: float) -> float:
    return spacing_m(store, x_m, y_m)


@entry
def mixture(weights: Array, means: Array, covariances: Array, size: int) -> Gaussian:
    return collapse(weights, means, covariances, size)
