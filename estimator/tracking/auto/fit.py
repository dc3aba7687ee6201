"""Fits a belief to a round in which some readings are echoes or outliers.

A reading is judged by its leave-one-out residual, against what the prior and the round's other readings predict for it.
So a sharp turn, which moves all readings together, is not mistaken for a fault.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from dopplernet.estimator.models.noise import cauchy, densities
from dopplernet.estimator.models.state import VELOCITIES, VX, VY, Gaussian, X, Y, Z, axes_of
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import echoes
from dopplernet.estimator.tracking.auto.algebra import (
    TINY,
    add_motion,
    speed_change2,
    spread_m2,
    variance_along,
)
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import Record, Records
from dopplernet.estimator.tracking.auto.update import DISTANCE_RATE, linearize, remove_medians, update
from dopplernet.jit.compiler import compiled

compiled(cauchy)
compiled(densities)


class RoundFit(NamedTuple):
    belief: Gaussian
    log_likelihood: float
    # What a Gaussian update with the deserved weights must add to its log likelihood, to compare with other weights.
    evidence: float


@compiled
def are_rates(readings: Records) -> bool:
    rates = 0
    for reading in readings:
        rates += reading.is_rate
    return rates == len(readings)


@compiled
def fit_robustly(prior: Gaussian, readings: Records, elapsed_s: float) -> RoundFit:
    """It leaves each reading judged, and with the weight that it deserves."""
    judge_by_prior(prior, readings)
    for reading in readings:
        if reading.is_rate:  # the prior says little of it, since the target may have turned
            reading.weight = 1 / (reading.variance * (1 + (reading.residual / SETTINGS.widest_turn_mps) ** 4))
    rough, _ = update(prior, prior.mean, readings)
    _allow_for_speed(rough, readings)
    turn_s = elapsed_s if are_rates(readings) else 0.0
    _allow_for_curvature(rough, speed_change2(rough.mean, prior.mean) * turn_s**2 / 48, readings)
    prior = _allowing_turn(prior, rough.mean, turn_s)
    fit = judge(prior, rough.mean, readings)
    # One outlier makes the others look like outliers too. So drop the worst, and look again.
    for _ in range(min(len(readings) - 1, 3)):
        worst = _worst_suspect(readings)
        if worst < 0:
            break
        readings[worst].weight = readings[worst].deserved_weight
        fit = judge(prior, fit.belief.mean, readings)
    for reading in readings:
        reading.weight = reading.deserved_weight
    return fit


@compiled
def judge_by_prior(prior: Gaussian, readings: Records) -> None:
    linearize(readings, prior.mean)
    remove_medians(readings)
    _allow_for_speed(prior, readings)
    for reading in readings:
        of_median = reading.variance / 2 if reading.group_end else 0.0
        _weigh(reading, reading.residual, variance_along(reading.slopes, prior.covariance) + of_median)
        reading.weight = reading.deserved_weight


@compiled
def judge(prior: Gaussian, around: Array, readings: Records) -> RoundFit:
    belief, log_likelihood = update(prior, around, readings)
    evidence = 0.0
    for reading in readings:
        fitted_variance = abs(variance_along(reading.slopes, belief.covariance)) + reading.offset_variance
        freedom = max(1 - reading.weight * fitted_variance, 1e-6)
        log_density = math.log(_weigh(reading, reading.residual / freedom, fitted_variance / freedom))
        # As in expectation propagation: each reading's Gaussian stand-in is swapped for its true distribution.
        log_likelihood += log_density + _stand_in_cost(reading, reading.weight)
        evidence += log_density + _stand_in_cost(reading, reading.deserved_weight)
    return RoundFit(belief, log_likelihood, evidence)


@compiled
def _stand_in_cost(reading: Record, weight: float) -> float:
    widening = 1 + weight * reading.predicted_variance
    return float(weight * reading.surprise**2 / widening + math.log(widening)) / 2


@compiled
def _weigh(reading: Record, surprise: float, predicted_variance: float) -> float:
    """Returns its probability density."""
    variance = predicted_variance + reading.variance
    width = math.sqrt(SETTINGS.outlier_sigmas**2 * reading.variance + predicted_variance)
    echo_scale = reading.echo_scale + math.sqrt(variance)
    exponential = math.exp(-max(surprise, 0.0) / echo_scale) / echo_scale
    good, echo, outlier = densities(
        surprise, variance, reading.outlier_fraction, width, reading.echo_fraction, exponential
    )
    if reading.predictor == DISTANCE_RATE:
        echo = reading.echo_fraction * echoes.density(reading)
    density = good + echo + outlier + TINY
    reading.surprise, reading.predicted_variance = surprise, predicted_variance
    reading.good, reading.echo = good / density, echo / density
    # This moves the estimate `good` times as far as a good reading would.
    reading.deserved_weight = reading.good / (reading.variance + (1 - reading.good) * predicted_variance)
    return float(density)


@compiled
def _worst_suspect(readings: Records) -> int:
    """Of those that still count, and deserve far less."""
    worst, worst_chi2 = -1, -1.0
    for at in range(len(readings)):
        reading = readings[at]
        chi2 = reading.surprise**2 / (reading.predicted_variance + reading.variance)
        counts = reading.weight * reading.variance > 0.05
        if counts and reading.deserved_weight < reading.weight / 4 and chi2 > worst_chi2:
            worst, worst_chi2 = at, chi2
    return worst


@compiled
def _allowing_turn(prior: Gaussian, rough: Array, t: float) -> Gaussian:
    """Turns have no greatest size. So widen the prior until the one that the round suggests is within 3.5 sigmas."""
    P, axes = prior.covariance.copy(), axes_of(len(rough)) if t else 0
    for one in range(axes):
        for other in range(axes):
            i, j = VELOCITIES[one], VELOCITIES[other]
            turn = (rough[i] - prior.mean[i]) * (rough[j] - prior.mean[j]) / 3.5**2
            add_motion(P, one, other, turn * t**2 / 3, turn * t / 2, turn)
    return Gaussian(prior.mean, P)


@compiled
def _allow_for_speed(belief: Gaussian, readings: Records) -> None:
    """Echoes that a window cannot tell from the direct path pull its rate, by more the faster the target is."""
    mean, P = belief
    speed2 = mean[VX] ** 2 + mean[VY] ** 2 + min(P[VX, VX] + P[VY, VY], SETTINGS.resolved_speed_mps**2)
    for reading in readings:
        before = reading.variance
        reading.speed2, reading.pace = speed2, reading.is_rate * speed2 / (speed2 + SETTINGS.resolved_speed_mps**2)
        reading.kind_variance = (1 - reading.pace) * reading.kind_variances[0] + reading.pace * reading.kind_variances[
            1
        ]
        reading.variance = reading.kind_variance + reading.node_variance
        reading.weight *= before / reading.variance


@compiled
def _allow_for_curvature(rough: Gaussian, blur_m2: float, readings: Records) -> None:
    """What linearising leaves out. It matters when a node is not much further away than the target is uncertain."""
    mean, P = rough
    axis_m2, speed2 = (spread_m2(P) + blur_m2) / 2, mean[VX] ** 2 + mean[VY] ** 2
    linearize(readings, mean)
    for reading in readings:
        x_m, y_m, z_m = mean[X] - reading.node_m[0], mean[Y] - reading.node_m[1], reading.node_m[2]
        angle2 = axis_m2 / (x_m**2 + y_m**2 + z_m**2 + axis_m2)
        if reading.is_rate:
            left_out = angle2 * (4 * angle2 * speed2 + (P[VX, VX] + P[VY, VY]) / 2)
        else:
            left_out = angle2 * axis_m2 * (reading.slopes[X] ** 2 + reading.slopes[Y] ** 2 + reading.slopes[Z] ** 2)
        reading.weight *= reading.variance / (reading.variance + left_out)
        reading.variance += left_out
