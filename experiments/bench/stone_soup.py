"""A peer for `bench_track`: Stone Soup's EKF as a whole command, from the same tables to a table of fixes.

python -m dopplernet.experiments.bench.stone_soup ACCELERATION_NOISE_M2PS3
"""

from __future__ import annotations

import csv
import itertools
import sys
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from dopplernet.estimator.models.beat import BEAT
from dopplernet.experiments.scenes.tracking import WAVE

NOISE_HZ = 0.21
EPOCH = datetime(2000, 1, 1)
OURS = [0, 2, 1, 3]  # Stone Soup orders its state as x, vx, y, vy


def _places(name: str) -> dict[str, tuple[float, float]]:
    with Path(name).open() as file:
        return {key: (float(x_m), float(y_m)) for key, x_m, y_m in list(csv.reader(file))[1:]}


def main(acceleration_noise_m2ps3: float) -> None:
    """Track the log. The filter is told the noise and the starts, and assumes every node in order in each round."""
    nodes_m = np.array([[*place, 0.0] for place in _places("nodes.csv").values()])
    starts_m = _places("start.csv")
    differences = np.diff(np.eye(len(nodes_m)), axis=0)
    D = differences / BEAT.unit(WAVE)

    class BeatDifferences(NonLinearGaussianMeasurement):  # type: ignore[misc]
        ndim_meas = len(D)

        def function(self, state: Any, **_: object) -> Any:
            return D @ BEAT.linearize(np.asarray(state.state_vector)[OURS, 0], nodes_m)[0][:, None]

        def jacobian(self, state: Any, **_: object) -> Any:
            return D @ BEAT.linearize(np.asarray(state.state_vector)[OURS, 0], nodes_m)[1][:, OURS]

    model = BeatDifferences(ndim_state=4, mapping=(0, 2), noise_covar=NOISE_HZ**2 * differences @ differences.T)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(acceleration_noise_m2ps3)] * 2))
    updater = ExtendedKalmanUpdater(model)
    states = dict[str, Any]()
    with Path("log.csv").open() as log, Path("fixes.csv").open("w") as fixes:
        print("time,target,x,y", file=fixes)
        for (time_s, target), rows in itertools.groupby(
            itertools.islice(csv.reader(log), 1, None), lambda row: row[:2]
        ):
            moment = EPOCH + timedelta(seconds=float(time_s))
            (x_m, y_m) = starts_m[target]
            if target not in states:
                states[target] = GaussianState([x_m, 0, y_m, 0], np.diag([0.05, 4, 0.05, 4]), moment)
            detection = Detection(differences @ [float(row[4]) for row in rows], moment)
            state = updater.update(SingleHypothesis(predictor.predict(states[target], moment), detection))
            # Copy the state without its history, which would take ever more memory.
            states[target] = GaussianState(state.state_vector, state.covar, moment)
            print(time_s, target, state.state_vector[0, 0], state.state_vector[2, 0], sep=",", file=fixes)


if __name__ == "__main__":
    main(float(sys.argv[1]))
