"""Measures the filters' errors on synthetic paths. The filters in all but the last column are given the start.

A cell is the median of the paths' mean errors, and in brackets the number of paths that were lost, if any.

python -m dopplernet.experiments.bench.bench_accuracy
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import Gaussian, constant_velocity
from dopplernet.estimator.records import AnyEstimate, Array
from dopplernet.estimator.tracking.kalman import correct, predict
from dopplernet.estimator.tracking.session import Session, SessionSettings
from dopplernet.experiments.bench.measure import print_table
from dopplernet.experiments.scenes.tracking import WAVE, YARD_M, Scenario, curve, observe, through, zigzag

PATHS = 20
ROUNDS = 200
ACCELERATION_NOISES_M2PS3 = 10.0 ** np.arange(-3, 1.1, 0.5)
# A path is lost if its mean error is over this fraction of the layout's diagonal.
LOST_FRACTION = 0.1


def tuned_ekf_error_m(scene: Scenario, noise: float) -> float:
    """Return the error of a constant-velocity EKF that knows the noise, with the best process noise for the paths."""
    return min(scene.mean_error_m(_plain_ekf(scene, noise, q)) for q in ACCELERATION_NOISES_M2PS3)


def path_errors_m(scene: Scenario, fixes: Iterable[tuple[float, str, float, float] | AnyEstimate]) -> Array:
    found = list(fixes)
    return np.array([scene.mean_error_m(fix for fix in found if fix[1] == target) for target in scene.paths])


def score(scene: Scenario, errors_m: Array) -> tuple[int, float]:
    """Return the number of paths lost and the median error. One path that diverges would swamp a mean."""
    diagonal_m = np.linalg.norm(np.ptp(list(scene.nodes_m.values()), axis=0))
    return int((errors_m > LOST_FRACTION * diagonal_m).sum()), float(np.median(errors_m))


def tuned_ekf_score(scene: Scenario, noise: float) -> tuple[int, float]:
    """Score the EKF with the process noise that loses the fewest paths, breaking ties by the median error."""
    return min(score(scene, path_errors_m(scene, _plain_ekf(scene, noise, q))) for q in ACCELERATION_NOISES_M2PS3)


def _plain_ekf(
    scene: Scenario, noise: float, acceleration_noise_m2ps3: float
) -> Iterator[tuple[float, str, float, float]]:
    nodes_m = np.array([[*place, 0.0] for place in scene.nodes_m.values()])
    model = MODELS[scene.readings[0].kind]
    values = np.array([reading.value for reading in scene.readings]).reshape(len(scene.paths), -1, len(nodes_m))
    t = scene.times_s[1] - scene.times_s[0]
    F = constant_velocity(t)
    Q = acceleration_noise_m2ps3 * np.kron([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], np.eye(2))
    for (target, start), rounds in zip(scene.starts().items(), values, strict=True):
        belief = Gaussian(np.array([start.x_m, start.y_m, 0, 0]), np.diag([0.045, 0.045, 4, 4]))
        for time_s, row in zip(scene.times_s, rounds, strict=True):
            observation = Observation.of(model, time_s, nodes_m, row, WAVE)
            residual, H = observation.without_offset(belief.mean)
            belief = correct(belief, residual, H, noise**2 * np.eye(len(residual)))
            yield time_s, target, belief.mean[0], belief.mean[1]
            belief = predict(belief, F, Q)


def row(name: str, scene: Scenario, noise: float, filters: tuple[str, ...]) -> dict[str, str]:
    scores = {f"`{name}`": score(scene, path_errors_m(scene, scene.track(name))) for name in filters}
    scores["Tuned EKF"] = tuned_ekf_score(scene, noise)
    scores["`auto`"] = score(scene, path_errors_m(scene, scene.track("auto")))
    scores["`auto`, no start"] = score(
        scene, path_errors_m(scene, Session(SessionSettings(scene.nodes_m)).track(scene.readings))
    )
    return {"Paths": name} | {
        column: f"{error_m:.2f}" + (f" ({lost})" if lost else "") for column, (lost, error_m) in scores.items()
    }


def main() -> None:
    draws = np.random.default_rng(0)
    rows = []
    shapes = {
        "Sudden turns, up to 2 m/s": partial(zigzag, top_speed_mps=2),
        "Sudden turns, up to 5 m/s": partial(zigzag, top_speed_mps=5),
        "Curves, about 1 m/s": partial(curve, lap_s=120),
        "Curves, about 3 m/s": partial(curve, lap_s=40),
    }
    for name, shape in shapes.items():
        for period_s in (0.42, 1.7):
            scene = observe([shape(draws) for _ in range(PATHS)], 1 + period_s * np.arange(ROUNDS), draws)
            rows.append(row(f"{name}, every {period_s} s", scene, 0.21, ("ekf", "cnls-ekf")))
    print_table(rows)

    rows = []
    for name, noise_mps in (("A robot", 0.0113), ("A person", 0.06)):
        paths = [through(draws.uniform(1.5, 8.5, (80, 2)), 0.5) for _ in range(PATHS)]
        scene = observe(
            paths, np.arange(1.0, 81), draws, nodes_m=YARD_M, kind="radial_mps", noise=noise_mps, window_s=0.9
        )
        filters = ("newton-raphson", "ekf-radar", "ekf-vc", "laplace", "laplace-vc")
        rows.append(row(f"{name}, noise {noise_mps} m/s", scene, noise_mps, filters))
    print_table(rows)


if __name__ == "__main__":
    main()
