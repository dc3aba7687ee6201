"""What each target learns of its sensors from its own readings: noise, outliers, echoes and biases.

A *channel* is one kind of reading from one node. Nothing is shared between targets, so that one target's fixes never
depend on another's readings.
"""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.records import Index
from dopplernet.estimator.tracking.auto import echoes
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import LEARNT, READING, FilterArrays, Record, Records
from dopplernet.estimator.tracking.auto.update import DISTANCE_RATE, remove_medians
from dopplernet.estimator.tracking.batch import Batch
from dopplernet.jit.compiler import compiled


def forget(store: FilterArrays, slot: int) -> None:
    """All but what the raw values have shown."""
    noises, sigmas = store.noises[slot], store.kinds["sigma"]
    noises[:] = store.channels[slot][LEARNT] = 0
    noises["variances"], noises["freedoms"] = sigmas[:, None] ** 2, SETTINGS.first_freedom
    noises["echo_scale"], noises["jitter"] = 3 * sigmas, sigmas**2
    noises["outlier_fraction"] = 3 * SETTINGS.min_outlier_fraction
    noises["echo_fraction"] = 5 * SETTINGS.min_echo_fraction * store.kinds["has_echoes"]


def distrust(store: FilterArrays, slot: int) -> None:
    """A track has diverged, and its residuals have been mistaken for noise and biases."""
    noises, channels = store.noises[slot], store.channels[slot]
    learnt, assumed = noises["variances"], store.kinds["sigma"][:, None] ** 2
    noises["variances"] = np.minimum(learnt, np.maximum(assumed, learnt / 4))
    noises["freedoms"] = np.minimum(noises["freedoms"], 4 * SETTINGS.first_freedom)
    channels["count"] = np.minimum(channels["count"], 1)
    channels["bias"] = channels["mean"] = channels["scatter"] = 0


@compiled
def readings_of(store: FilterArrays, batch: Batch, row: int, flaws: Index) -> Records:
    """A round's readings but the flawed, with what its target knows of their noise."""
    slot, count = batch.slots[row], 0
    readings: Records = np.zeros(batch.bounds[row + 1] - batch.bounds[row], READING)
    for at in range(batch.bounds[row], batch.bounds[row + 1]):
        if not flaws[at]:
            reading, count = readings[count], count + 1
            reading.at, reading.node, reading.kind = at, batch.nodes[at], batch.kinds[at]
            reading.residual = batch.values[at]
    readings = readings[:count]
    for at in range(count - 1, -1, -1):
        group = batch.groups[readings[at].at]
        if group:
            goes_on = at + 1 < count and batch.groups[readings[at + 1].at] == group
            readings[at].group_end = readings[at + 1].group_end if goes_on else at + 1
    remove_medians(readings)  # before the unit, in which a large offset would swallow the digits
    for reading in readings:
        kind, noise = store.kinds[reading.kind], store.noises[slot, reading.kind]
        channel = store.channels[slot, reading.kind, reading.node]
        reading.predictor, reading.is_rate, reading.period = kind.predictor, kind.is_rate, kind.period
        for axis in range(3):
            reading.node_m[axis] = store.nodes_m[reading.node, axis]
        reading.node_m[2] -= store.tracks[slot].height_m
        reading.value = reading.residual * kind.unit - channel.bias
        reading.kind_variances[0], reading.kind_variances[1] = _variances(noise)
        # Half from the kind and half from the node, scaled so that some readings are always taken to be good.
        outliers = (noise.outlier_fraction + channel.outlier_fraction) / 2
        reading.outlier_fraction = SETTINGS.min_outlier_fraction + 0.7 * outliers
        if kind.has_echoes:
            reading.echo_fraction = (
                SETTINGS.min_echo_fraction + 0.2 * noise.echo_fraction + 0.38 * channel.echo_fraction
            )
            reading.echo_scale = noise.echo_scale
        else:  # a node is noisier than its kind only by as much as two sigmas of chance cannot explain
            chance = 1 + 2 * math.sqrt(2 / (min(channel.count, SETTINGS.short_memory) + 0.1))
            reading.node_variance = 2 * max(channel.scatter - chance * channel.expected, 0.0)
        if kind.predictor == DISTANCE_RATE:
            echoes.expect(store.tracks[slot], noise, channel, reading)
    return readings


@compiled
def _variances(noise: Record) -> tuple[float, float]:
    """At rest and at speed. They are pooled as far as chance explains the difference."""
    (rest, fast), (of_rest, of_fast) = noise.variances, noise.freedoms
    chi2 = math.log(max(fast / rest, 1.0)) ** 2 * of_rest * of_fast / (of_rest + of_fast)
    apart = chi2**2 / (chi2**2 + 9)
    freedom = of_rest + of_fast - 2 * SETTINGS.first_freedom + 1e-9
    pooled = rest + (fast - rest) * (of_fast - SETTINGS.first_freedom) / freedom
    pooled *= (1 - apart) * (1 + 2 / (freedom + SETTINGS.first_freedom))
    return pooled + apart * rest * (1 + 2 / of_rest), pooled + apart * fast * (1 + 2 / of_fast)


@compiled
def sigmas_off(reading: Record) -> float:
    variance = reading.predicted_variance + reading.kind_variance + reading.node_variance
    return float(reading.surprise / math.sqrt(variance))


@compiled
def learn_noise(noise: Record, kind: Record, reading: Record) -> None:
    # What it can tell of the noise: the fraction of its surprise that is not owed to anything else.
    part = reading.kind_variance / (reading.kind_variance + reading.node_variance + reading.predicted_variance)
    of_speed = reading.pace * noise.variances[1]
    variance = (1 - reading.pace) * noise.variances[0] + of_speed
    # Only a slow target tells of the noise at rest, or a room's echoes would be put down to that.
    shares = ((1 - of_speed / variance) * (1 - reading.pace) ** 2, of_speed / variance)
    for pace in range(2):
        freedom = reading.good * part * shares[pace]
        # Twice the gain of a plain average, so that the first guess fades with the square of the count.
        noise.freedoms[pace] = min(noise.freedoms[pace] + freedom / 2, SETTINGS.long_memory)
        noise.variances[pace] *= 1 + freedom * (part * reading.surprise**2 / variance - 1) / noise.freedoms[pace]
        noise.variances[pace] = max(noise.variances[pace], (SETTINGS.min_sigma_fraction * kind.sigma) ** 2)


@compiled
def learn_errors(noise: Record, channel: Record, reading: Record) -> None:
    noise.outlier_fraction += (1 - reading.good - reading.echo - noise.outlier_fraction) / (4 * SETTINGS.short_memory)
    if reading.is_rate:  # at rest, an echo has the rate of the direct path. A room must be learnt within seconds
        noise.paces = min(noise.paces + reading.pace / 2, 4 * SETTINGS.short_memory)
        noise.echo_fraction += reading.pace * (reading.echo - noise.echo_fraction) / (noise.paces + 10)
    else:
        noise.echo_fraction += (reading.echo - noise.echo_fraction) / (4 * SETTINGS.short_memory)
    noise.echo_scale += reading.echo * (max(reading.surprise, 0.0) - noise.echo_scale) / SETTINGS.short_memory
    sigmas = reading.good * sigmas_off(reading)
    noise.correlation += (sigmas * channel.last_sigmas - noise.correlation) / SETTINGS.long_memory
    noise.readings += 1
    noise.nodes += not channel.is_heard
    channel.last_sigmas, channel.is_heard = sigmas, True


@compiled
def learn_channel(channel: Record, reading: Record) -> None:
    channel.outlier_fraction += (1 - reading.good - reading.echo - channel.outlier_fraction) / SETTINGS.short_memory
    channel.echo_fraction += (reading.echo - channel.echo_fraction) / SETTINGS.echo_memory
    expected = reading.kind_variance + reading.predicted_variance
    worth = min(2 * reading.kind_variance / expected, 1.0) * (1 - reading.echo)
    reach = 3 * math.sqrt(max(expected, channel.scatter))
    miss = min(max(reading.surprise + channel.bias - channel.mean, -reach), reach)
    channel.count = min(channel.count + worth, SETTINGS.long_memory)
    channel.mean += 1.5 * worth * miss / (channel.count + 2)
    gain = worth / min(channel.count + 1, SETTINGS.short_memory)
    channel.scatter += gain * ((miss + channel.mean - channel.bias) ** 2 - channel.scatter)
    channel.expected += gain * (expected - channel.expected)


@compiled
def believable_bias(channel: Record, kind: Record, noise_variance: float, rounds_per_witness: float) -> float:
    """Its posterior mean, when most nodes have none. Correcting one that is not there would cost accuracy."""
    doubt = 2 * rounds_per_witness * max(channel.scatter, noise_variance) / (channel.count + 1e-9)
    spread = max(kind.bias_sigmas**2 * noise_variance, channel.mean**2) + doubt
    log_odds = math.log(kind.biased_fraction / (1 - kind.biased_fraction))
    log_odds += (math.log(doubt / spread) + channel.mean**2 * (1 / doubt - 1 / spread)) / 2
    bias = channel.mean * (1 - doubt / spread) / (1 + math.exp(-log_odds))
    return float(min(max(bias, -kind.max_bias), kind.max_bias))


@compiled
def disagreement(channel: Record, kind: Record, reading: Record) -> float:
    """Its surprise in sigmas, with no allowance for the node, except for a bias of a kind that commonly has one."""
    surprise = reading.surprise + (channel.bias if kind.max_bias == np.inf else 0.0)
    return float(surprise / math.sqrt(reading.predicted_variance + reading.kind_variance))
