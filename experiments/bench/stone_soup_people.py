"""A peer for `bench_people`: Stone Soup's JPDA with an EKF, which takes one radar's list after another."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.functions import gm_reduce_single
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.records import Array, Estimate
from dopplernet.experiments.scenes.people import Lists, Yard

EPOCH = datetime(2000, 1, 1)
OURS = [0, 2, 1, 3]  # Stone Soup orders its state as x, vx, y, vy
FALSE_SPAN_MPS = 4.0  # the span over which the yard spreads false speeds
GATE = 0.9999
START_SIGMA_M = 0.1
START_SIGMA_MPS = 0.1


def follow(yard: Yard, lists: Lists, acceleration_noise_m2ps3: float, noise_mps: float) -> Iterator[Estimate]:
    """Track a yard's people with JPDA.

    The tracker is told when each person comes and goes, their first position and velocity, and the rates of misses and
    of false speeds.
    """
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(acceleration_noise_m2ps3)] * 2)
    models = {node: _model(np.array([at_m]), noise_mps) for node, at_m in yard.nodes_m.items()}
    predictor = KalmanPredictor(motion)
    updater = ExtendedKalmanUpdater(None)
    hypothesiser = PDAHypothesiser(
        predictor,
        updater,
        clutter_spatial_density=lists.false_speeds / FALSE_SPAN_MPS,
        prob_detect=1 - lists.missed_fraction,
        prob_gate=GATE,
    )
    associator = JPDAwithEHM2(hypothesiser)
    speeds_mps = {key: [one.value for one in own] for key, own in itertools.groupby(yard.readings, lambda r: r[:3:2])}
    states = dict[int, Any]()
    for scan, time_s in enumerate(yard.times_s.round(6).tolist()):
        moment = EPOCH + timedelta(seconds=time_s)
        present = np.flatnonzero(np.isfinite(yard.true_m[scan, :, 0]))
        states = {person: states.get(person) or _start(yard, scan, person, moment) for person in present.tolist()}
        for node, model in models.items():
            detections = {Detection([speed], moment, model) for speed in speeds_mps.get((time_s, node), ())}
            # Make new tracks each time, because a growing history would take ever more time.
            tracks = {person: Track([state]) for person, state in states.items()}
            found = associator.associate(set(tracks.values()), detections, moment)
            for person, track in tracks.items():
                states[person] = _updated(updater, list(found[track]), moment)
        for person, state in states.items():
            x_m, y_m, vx_mps, vy_mps = np.asarray(state.state_vector)[OURS, 0].tolist()
            covariance_m2 = (state.covar[0, 0], state.covar[0, 2], state.covar[2, 2])
            yield Estimate(time_s, f"person-{person}", x_m, y_m, vx_mps, vy_mps, covariance_m2, len(models), "ok")


def _model(node_m: Array, noise_mps: float) -> Any:
    class RangeRate(NonLinearGaussianMeasurement):  # type: ignore[misc]
        ndim_meas = 1

        def function(self, state: Any, **_: object) -> Any:
            return RANGE_RATE.linearize(np.asarray(state.state_vector)[OURS, 0], node_m)[0][:, None]

        def jacobian(self, state: Any, **_: object) -> Any:
            return RANGE_RATE.linearize(np.asarray(state.state_vector)[OURS, 0], node_m)[1][:, OURS]

    return RangeRate(ndim_state=4, mapping=(0, 2), noise_covar=np.array([[noise_mps**2]]))


def _start(yard: Yard, scan: int, person: int, moment: datetime) -> Any:
    now_m, next_m = yard.true_m[scan : scan + 2, person]
    velocity_mps = (next_m - now_m) / (yard.times_s[scan + 1] - yard.times_s[scan])
    covariance = np.diag([START_SIGMA_M**2, START_SIGMA_MPS**2] * 2)
    return GaussianState(np.r_[now_m, velocity_mps][OURS], covariance, moment)


def _updated(updater: Any, hypotheses: list[Any], moment: datetime) -> Any:
    """Merge the hypotheses into one Gaussian, as Stone Soup's `MultiTargetMixtureTracker` does."""
    states = [updater.update(one) if one else one.prediction for one in hypotheses]
    means = StateVectors([one.state_vector for one in states])
    covariances = np.dstack([one.covar for one in states])
    weights = np.array([float(one.probability) for one in hypotheses])
    return GaussianState(*gm_reduce_single(means, covariances, weights), moment)
