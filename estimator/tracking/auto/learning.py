"""What a hypothesis learns of its sensors: their noise, outliers, biases and calibration.

All but the calibration is forgotten over some seconds, towards what the model assumes. Nothing is shared between
targets or hypotheses, so what was learnt from garbage goes when its hypothesis does.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import POSITIONS, axes_of
from dopplernet.estimator.tracking.auto.algebra import TINY, clear_state, select
from dopplernet.estimator.tracking.auto.motion import pull_to_zero
from dopplernet.estimator.tracking.auto.records import NONE, Hypothesis, Record, Records, Setup
from dopplernet.estimator.tracking.auto.update import residual_variance
from dopplernet.jit.compiler import compiled


@compiled
def expect(setup: Setup, hypothesis: Hypothesis, readings: Records, time_s: float) -> None:
    """Gives each reading the bias, the noise and the outliers that the hypothesis expects of it."""
    tuning, kinds = setup.tuning, setup.kinds
    track, noises, channels = hypothesis.track, hypothesis.noises, hypothesis.channels
    for reading in readings:
        kind, noise = kinds[reading.kind], noises[reading.kind]
        if noise.time_s != time_s or not noise.count:
            _forget(tuning, kind, noise, time_s)
            _add_calibration(hypothesis, noise)
        track.is_located |= not reading.is_rate
        reading.gain_state, reading.offset_state = noise.calibration_states[0], noise.calibration_states[1]
        reading.noise_variance = noise.variance * (1 if kind.is_rate else overcount(noise, tuning.thinning_s))
        reading.channel = _find_channel(track, channels, noise, reading, time_s)
        reading.bias = 0.0 if reading.channel == NONE else channels[reading.channel].bias
        has_echoes = kind.has_echoes and not reading.group
        for side in range(2):
            # A blocked path makes a node's ranges too long for a while, but nothing makes them too short.
            of_node = 0.0 if has_echoes and not side else noise.outlier_fractions[side]
            if reading.channel != NONE and (side or not has_echoes):
                of_node = channels[reading.channel].outlier_fractions[side]
            learnt = tuning.node_outlier_part * of_node + tuning.kind_outlier_part * noise.outlier_fractions[side]
            least = tuning.echo_fraction if has_echoes and side else tuning.rare / 2
            reading.outlier_fractions[side] = least + (1 - least) * learnt


@compiled
def overcount(noise: Record, span_s: float) -> float:
    """Returns by what factor the readings of this long a time seem to say more than they do, as their errors last."""
    return float(1 + span_s * noise["readings_per_s"] * min(noise["lasting_variance"] / noise["variance"], 1.0))


@compiled
def _forget(tuning: Record, kind: Record, noise: Record, time_s: float) -> None:
    kept = math.exp(-abs(time_s - noise.time_s) / tuning.noise_memory_s)
    of_model = (1 - kept) * tuning.prior_readings
    noise.time_s = time_s
    noise.count = max(kept * noise.count + of_model, tuning.prior_readings)
    noise.variance *= (kind.sigma**2 / noise.variance) ** (of_model / noise.count)


@compiled
def _add_calibration(hypothesis: Hypothesis, noise: Record) -> None:
    """Adds a kind's gain and offset to the state when the kind is first heard."""
    for which in range(2):
        if noise.calibration_sigmas[which] and noise.calibration_states[which] == NONE:
            state = noise.calibration_states[which] = hypothesis.track.size
            variance = noise.calibration_variances[which] = noise.calibration_sigmas[which] ** 2
            hypothesis.track.size += 1
            for mode in range(len(hypothesis.means)):
                clear_state(hypothesis.means[mode], hypothesis.covariances[mode], state, variance)


@compiled
def _find_channel(track: Record, channels: Records, noise: Record, reading: Record, time_s: float) -> int:
    """Finds a reading's channel, or adds it. If there is no room, the one that is longest overdue makes way."""
    free = NONE
    longest_s = 0.0
    for number in range(track.channel_count):
        if channels[number].kind == reading.kind and channels[number].node == reading.node:
            return number
        overdue_s = abs(time_s - channels[number].heard_s) - 2 * channels[number].period_s
        if overdue_s > longest_s:
            free, longest_s = number, overdue_s
    if track.channel_count < len(channels):
        free = track.channel_count
        track.channel_count += 1
    if free != NONE:
        channels[free] = np.zeros(1, channels.dtype)[0]
        channels[free].kind = reading.kind
        channels[free].node = reading.node
        channels[free].heard_s = time_s
        channels[free].lasting_variance = noise.lasting_variance / 2
    return free


@compiled
def learn(setup: Setup, hypothesis: Hypothesis, readings: Records) -> None:
    """Learns from a round's readings, as the likeliest mode judged them."""
    tuning, kinds = setup.tuning, setup.kinds
    track, noises, channels = hypothesis.track, hypothesis.noises, hypothesis.channels
    for reading in readings:
        _learn_noise(tuning, kinds[reading.kind], noises[reading.kind], reading)
        if reading.channel != NONE:
            _learn_channel(tuning, kinds[reading.kind], channels[reading.channel], reading, track.time_s)
    for number in range(len(kinds)):
        if noises[number].time_s == track.time_s:
            _pool_channels(setup, hypothesis, number)
            _temper_calibration(tuning, hypothesis, noises[number])


@compiled
def _learn_noise(tuning: Record, kind: Record, noise: Record, reading: Record) -> None:
    """Takes a step of Fisher scoring on a kind's variance, and counts its outliers."""
    variance = noise.variance + reading.curvature_variance + reading.predicted_variance
    part = noise.variance / variance
    as_good = reading.residual**2 / variance
    as_outlier = 2 * reading.residual**2 / (tuning.outlier_sigmas**2 * noise.variance + variance + reading.residual**2)
    score = reading.good * as_good + (1 - reading.good) * as_outlier - 1
    # Half of the count, so that the first guess fades with the square of the number of readings.
    noise.count += part / 2
    noise.variance *= 1 + part * score / noise.count
    # What is further off than any outlier of the model is never taken for noise.
    widest = tuning.gate * tuning.outlier_sigmas * kind.sigma
    noise.variance = min(max(noise.variance, (tuning.min_sigma_fraction * kind.sigma) ** 2), widest**2)
    _count_outlier(noise, reading, 1 / (2 * noise.count + tuning.prior_readings**2))


@compiled
def _count_outlier(learner: Record, reading: Record, gain: float) -> None:
    for side in range(2):
        is_on_side = (reading.residual > 0) == side
        learner.outlier_fractions[side] += gain * ((1 - reading.good) * is_on_side - learner.outlier_fractions[side])


@compiled
def _learn_channel(tuning: Record, kind: Record, channel: Record, reading: Record, time_s: float) -> None:
    elapsed_s = abs(time_s - channel.heard_s)
    channel.heard_s = time_s
    channel.correction = min(abs(reading.correction), abs(reading.expected)) if kind.has_echoes else 0.0
    channel.period_s += (elapsed_s - channel.period_s) / (tuning.prior_readings if channel.period_s else 1)
    for axis in range(3):
        channel.jacobian[axis] = reading.jacobian[POSITIONS[axis]]
    worth = min(elapsed_s / tuning.sample_s, 1.0)
    _count_outlier(channel, reading, worth * tuning.sample_s / tuning.correlation_s)
    worth *= reading.noise_variance / residual_variance(reading)
    reach = tuning.gate * math.sqrt(residual_variance(reading))

    # White errors do not correlate with those before them. The clipping lets a lasting error through, but no outlier.
    error = channel.recent_error + min(max(reading.residual + reading.bias - channel.recent_error, -reach), reach)
    channel.lasting_count = channel.lasting_count * math.exp(-2 * elapsed_s / tuning.noise_memory_s) + worth
    channel.lasting_variance += (
        worth * (error * channel.recent_error - channel.lasting_variance) / (channel.lasting_count + 1)
    )
    gain = worth / 2
    channel.recent_error += gain * (error - channel.recent_error)
    channel.fresh_variance = channel.recent_error**2 - reach**2 * gain / (2 - gain)

    if kind.has_echoes:  # an echo changes with the place, and is no bias
        worth *= reading.good
    channel.mean_count = channel.mean_count * math.exp(-elapsed_s / tuning.bias_memory_s) + worth + TINY
    channel.mean_error += worth * (error - channel.mean_error) / channel.mean_count
    # This is James-Stein shrinkage.
    by_chance = 2 / kind.bias_ratio * reading.noise_variance / channel.mean_count
    channel.bias = channel.mean_error * max(1 - by_chance / (channel.mean_error**2 + TINY), 0.0)


@compiled
def is_recent(tuning: Record, track: Record, channel: Record) -> bool:
    return bool(abs(track.time_s - channel.heard_s) <= tuning.correlation_s + 2 * channel.period_s)


@compiled
def _pool_channels(setup: Setup, hypothesis: Hypothesis, number: int) -> None:
    """Sets a kind's lasting variance from its nodes', leaving out as many bad nodes as the rest can outvote."""
    track, kind, noise = hypothesis.track, setup.kinds[number], hypothesis.noises[number]
    variances = np.empty(track.channel_count)
    count = 0
    total_period_s = 0.0
    for channel in hypothesis.channels[: track.channel_count]:
        if channel.kind == number and is_recent(setup.tuning, track, channel):
            variances[count] = max(channel.lasting_variance, channel.fresh_variance, 0.0)
            total_period_s += channel.period_s
            count += 1
    if not total_period_s:
        return
    noise.readings_per_s = count / total_period_s
    # The track absorbs as many of the nodes' errors as it has unknowns, and the residuals show only the spare ones.
    spare = max(count - axes_of(setup.kinematic_size) - kind.shares_offset, 1)
    track.max_rejected_fraction = (spare + 1 / 2) / 2 / count
    if kind.is_rate:
        noise.lasting_variance = select(variances[:count], count // 2) * count / spare
    else:
        seen = select(variances[:count], count - 1 - spare // 2) * count / spare
        noise.lasting_variance = seen + kind.bias_ratio * noise.variance / spare**2


@compiled
def _temper_calibration(tuning: Record, hypothesis: Hypothesis, noise: Record) -> None:
    """Keeps lasting errors from passing for a gain or an offset, by narrowing the priors of those two.

    A wrong calibration costs more than none. So the priors are narrow, and widen only as the readings call for it.
    """
    means, covariances = hypothesis.means, hypothesis.covariances
    for which in range(2):
        state = noise.calibration_states[which]
        if state == NONE:
            continue
        before = noise.calibration_variances[which]
        wanted = noise.calibration_sigmas[which] ** 2 + 2 * means[np.argmax(hypothesis.probabilities), state] ** 2
        ratio = min(wanted / overcount(noise, tuning.noise_memory_s) / before, 2.0)
        noise.calibration_variances[which] *= ratio
        # A change of the prior is a reading of zero, whose precision may be negative.
        for mode in range(len(means)):
            variance = covariances[mode, state, state]
            precision = (1 / ratio - 1) / max(before, variance)
            pull_to_zero(
                means[mode], covariances[mode], state, precision / (1 + precision * variance), len(means[mode])
            )
