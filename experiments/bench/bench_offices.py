"""Surveys synthetic offices with walls, and compares the result with GTSAM's from a cold start and from the truth.

python -m dopplernet.experiments.bench.bench_offices [FIRST_SEED [OFFICES]]
"""

from __future__ import annotations

import itertools
import math
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.frame import Tape
from dopplernet.estimator.survey.solver.seed import scale
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.bench.measure import print_table, with_one_thread
from dopplernet.experiments.scenes.offices import Office, office

SEARCH_SEEDS = 3
HONEST_SIGMAS = 2.5
# GTSAM's random walk assumes that the tag moves at about this speed between bursts.
SPEED_MPS = 1.0

Placed = Mapping[str, Sequence[float]]  # x, y and, if it is stated, sigma
Solver = Callable[[Office, list[Tape]], Placed]


class OfficeResult(NamedTuple):
    mean_m: float
    rms_m: float
    sigma_m: float
    placed_fraction: float
    cpu_s: float


def tapes_of(field: Office, seed: int) -> list[Tape]:
    """Return a tape between the two farthest nodes for an odd seed, and no tape for an even seed."""
    pairs = itertools.combinations(field.true_m, 2)
    tapes = [Tape(one, other, math.dist(field.true_m[one], field.true_m[other])) for one, other in pairs]
    return [max(tapes, key=lambda tape: tape.length_m)] if seed % 2 else []


def run_survey(field: Office, tapes: list[Tape], *, seed: int = 0, is_patient: bool = True) -> Placed:
    surveyor = Surveyor(field.unsurveyed(), tapes=tapes, is_patient=is_patient, seed=seed)
    surveyor.add(field.readings)
    return surveyor.result().placed


def run_gtsam(field: Office, tapes: list[Tape], *, is_cold: bool) -> Placed:
    """Survey with GTSAM, using range factors with Huber's loss and then Cauchy's.

    The graph has one point for each burst, joined by a random walk, and one more factor for a tape. GTSAM is told the
    noise and which ranges form a burst.
    """
    import gtsam

    names = list(field.true_m)
    times_s = np.array([one.time_s for one in field.readings])
    heard, bursts = np.unique(np.searchsorted(field.bursts_s, times_s, "right") - 1, return_inverse=True)
    bursts_s = field.bursts_s[heard]
    table_m = np.full((len(bursts_s), len(names)), np.nan)
    table_m[bursts, [names.index(one.node) for one in field.readings]] = [one.value for one in field.readings]
    true_m = np.array(list(field.true_m.values())), field.events_m[heard]
    values = gtsam.Values()
    models = gtsam.noiseModel
    first = len(names)
    for key, point_m in enumerate(np.vstack(_cold_start(table_m) if is_cold else true_m)):
        values.insert(key, point_m)
    for loss in (models.mEstimator.Huber.Create(1.345), models.mEstimator.Cauchy.Create(2.385)):
        graph = gtsam.NonlinearFactorGraph()
        noise = models.Robust.Create(loss, models.Isotropic.Sigma(1, field.noise_m))
        for burst, node in np.argwhere(np.isfinite(table_m)).tolist():
            graph.add(gtsam.RangeFactor2(first + burst, node, table_m[burst, node], noise))
        for key, gap_s in enumerate(np.diff(bursts_s), first):
            graph.add(
                gtsam.BetweenFactorPoint2(key, key + 1, np.zeros(2), models.Isotropic.Sigma(2, SPEED_MPS * gap_s))
            )
        for one, other, length_m in tapes:
            graph.add(
                gtsam.RangeFactor2(names.index(one), names.index(other), length_m, models.Isotropic.Sigma(1, 0.01))
            )
        values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    return {node: tuple(values.atPoint2(key)) for key, node in enumerate(names)}


def _cold_start(table_m: Array) -> tuple[Array, Array]:
    """Return first guesses of the nodes and of the tag's path.

    The nodes come from multidimensional scaling of each pair's smallest sum of ranges, and the tag is put among its
    nearest nodes.
    """
    sums_m = np.sort(table_m[:, :, None] + table_m[:, None], axis=0)
    least_m = np.take_along_axis(sums_m, np.isfinite(sums_m).sum(axis=0)[None] // 50, axis=0)[0]
    nodes_m = scale(shortest_path(np.nan_to_num(np.maximum(least_m, 0.1))))
    weights = np.nan_to_num(1 / (1 + table_m**2))
    events_m = weights @ nodes_m / weights.sum(axis=1, keepdims=True)
    return nodes_m, np.random.default_rng(0).normal(events_m, 0.1)


def judge(solver: Solver, field: Office, tapes: list[Tape]) -> OfficeResult:
    """Run and score a solver. If it places fewer than three nodes, both its error and its sigma are infinite."""
    began_s = time.process_time()
    placed = solver(field, tapes)
    cpu_s = time.process_time() - began_s
    if len(placed) < 3:
        return OfficeResult(math.inf, math.inf, math.inf, 0.0, cpu_s)
    errors_m = field.errors_m(placed)
    sigmas_m = np.array([(*place, math.nan)[2] for place in placed.values()])
    rms_m, sigma_m = (math.sqrt(np.mean(lengths_m**2)) for lengths_m in (errors_m, sigmas_m))
    return OfficeResult(float(errors_m.mean()), rms_m, sigma_m, len(placed) / len(field.true_m), cpu_s)


def summary(outcomes: Sequence[OfficeResult]) -> dict[str, str]:
    means_m, rms_m, sigmas_m, fractions, cpu_s = np.array(outcomes).T
    stated = np.isfinite(sigmas_m)
    ratios = sigmas_m[stated] / rms_m[stated]
    return {
        "Median error m": f"{np.median(means_m):.2f}",
        "90th percentile m": f"{np.quantile(means_m, 0.9, method='nearest'):.2f}",
        "Placed": f"{fractions.mean():.0%}",
        "Within 2.5 sigma": f"{np.mean(HONEST_SIGMAS * ratios >= 1):.0%}" if stated.any() else "",
        "Sigma / error": f"{np.median(ratios):.2f}" if stated.any() else "",
        "CPU s": f"{np.median(cpu_s):.1f}",
    }


def main(first: int = 0, count: int = 30) -> None:
    with_one_thread(__spec__.name)
    solvers: dict[str, list[Solver]] = {
        "`survey`": [partial(run_survey, seed=seed) for seed in range(SEARCH_SEEDS)],
        "`survey`, as a patch": [partial(run_survey, is_patient=False)],
        "GTSAM, cold": [partial(run_gtsam, is_cold=True)],
        "GTSAM, from the truth": [partial(run_gtsam, is_cold=False)],
    }
    fields = {seed: office(seed) for seed in range(first, first + count)}
    rows = []
    for name, runs in solvers.items():
        got = [(one.device, judge(run, one, tapes_of(one, seed))) for seed, one in fields.items() for run in runs]
        for device in ("All", *sorted({device for device, _ in got})):
            rows.append(
                {"Solver": name, "Offices": device} | summary([one for kind, one in got if device in ("All", kind)])
            )
    print_table(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
