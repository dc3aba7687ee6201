"""Fixes per CPU second of `dopplernet track`, beside Stone Soup's EKF on the same made-up log.

python -m dopplernet.experiments.bench.bench_track
"""

from __future__ import annotations

import csv
import itertools
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dopplernet.estimator.models.measurement import doppler_shifts
from dopplernet.experiments.bench.measure import measure_command, print_table, with_one_thread, write_rows
from dopplernet.experiments.scenes.tracking import WAVELENGTH_M, Scenario, observe, zigzag

TAGS, ROUNDS, PERIOD_S = 100, 200, 1.7
# Stone Soup gets the best of these.
ACCELERATION_NOISES_M2PS3 = (0.03, 0.1, 0.3, 1.0)

Row = tuple[float, str, float, float]


def make_scene(tags: int, rounds: int) -> Scenario:
    draws = np.random.default_rng(0)
    return observe([zigzag(draws) for _ in range(tags)], 1 + PERIOD_S * np.arange(rounds), draws)


def run_command(scene: Scenario, *, with_starts: bool = True) -> tuple[list[Row], float, float]:
    """The fixes, and the whole command's CPU seconds and peak megabytes."""
    tables: dict[str, list[Any]] = {
        "log": [("time", "target", "node", "kind", "value"), *((*r[:4], f"{r.value:.4f}") for r in scene.readings)],
        "nodes": [("node", "x", "y"), *((node, *place) for node, place in scene.nodes_m.items())],
        "start": [("target", "x", "y"), *((target, s.x_m, s.y_m) for target, s in scene.starts().items())],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, rows in tables.items():
            write_rows(Path(folder, f"{name}.csv"), rows)
        words = ["track", "log.csv", "--nodes", "nodes.csv", "-o", "fixes.csv", *["--start", "start.csv"] * with_starts]
        cpu_s, peak_mb, _ = measure_command(words, Path(folder))
        with Path(folder, "fixes.csv").open() as file:
            fixes = [
                (float(row["time"]), row["target"], float(row["x"]), float(row["y"])) for row in csv.DictReader(file)
            ]
    return fixes, cpu_s, peak_mb


def run_stone_soup(scene: Scenario, acceleration_noise_m2ps3: float) -> tuple[list[Row], float]:
    """The fixes, and the CPU seconds of its predictions and updates alone. It is told the noise and the starts."""
    from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import ExtendedKalmanUpdater

    nodes_m = np.array([[*place, 0.0] for place in scene.nodes_m.values()])
    D, ours = np.diff(np.eye(len(nodes_m)), axis=0), [0, 2, 1, 3]  # its order is x, vx, y, vy

    class BeatDifferences(NonLinearGaussianMeasurement):  # type: ignore[misc]
        ndim_meas = len(D)

        def function(self, state: Any, **_: object) -> Any:
            return D @ doppler_shifts(np.asarray(state.state_vector)[ours, 0], nodes_m, WAVELENGTH_M)[0][:, None]

        def jacobian(self, state: Any, **_: object) -> Any:
            return D @ doppler_shifts(np.asarray(state.state_vector)[ours, 0], nodes_m, WAVELENGTH_M)[1][:, ours]

    model = BeatDifferences(ndim_state=4, mapping=(0, 2), noise_covar=0.21**2 * D @ D.T)
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(acceleration_noise_m2ps3)] * 2))
    updater, epoch = ExtendedKalmanUpdater(model), datetime(2000, 1, 1)
    first = epoch + timedelta(seconds=scene.times_s[0])
    states = {
        target: GaussianState([start.x_m, 0, start.y_m, 0], np.diag([0.05, 4, 0.05, 4]), first)
        for target, start in scene.starts().items()
    }
    rounds = [
        (time_s, target, Detection(D @ [reading.value for reading in readings], epoch + timedelta(seconds=time_s)))
        for (time_s, target), readings in itertools.groupby(scene.readings, key=lambda reading: reading[:2])
    ]
    fixes, began_s = [], time.process_time()
    for time_s, target, detection in rounds:
        prediction = predictor.predict(states[target], detection.timestamp)
        state = states[target] = updater.update(SingleHypothesis(prediction, detection))
        fixes.append((time_s, target, state.state_vector[0, 0], state.state_vector[2, 0]))
    return fixes, time.process_time() - began_s


def _row(name: str, scene: Scenario, fixes: list[Row], cpu_s: float, peak_mb: float | None = None) -> dict[str, str]:
    return {
        "Tracker": name,
        "Tags x rounds": f"{len(scene.paths)} x {len(scene.times_s)}",
        "Fixes per CPU s": f"{len(fixes) / cpu_s:.0f}",
        "Mean error m": f"{scene.mean_error_m(fixes):.2f}",
        "Peak MB": f"{peak_mb:.0f}" if peak_mb else "",
    }


def main() -> None:
    with_one_thread(__spec__.name)
    scene, few = make_scene(TAGS, ROUNDS), make_scene(TAGS // 10, ROUNDS)
    best = min(ACCELERATION_NOISES_M2PS3, key=lambda noise: few.mean_error_m(run_stone_soup(few, noise)[0]))
    rows = [
        _row("Stone Soup's EKF, tuned", scene, *run_stone_soup(scene, best)),
        _row("`auto`", scene, *run_command(scene)),
        _row("`auto`, with no starts", scene, *run_command(scene, with_starts=False)),
    ]
    for other in (make_scene(10 * TAGS, ROUNDS), make_scene(TAGS, 10 * ROUNDS), make_scene(1, 10 * ROUNDS)):
        rows.append(_row("`auto`", other, *run_command(other)))
    print_table(rows)


if __name__ == "__main__":
    main()
