"""Counts how often the survey of a short walk is wrong without saying so.

python -m dopplernet.experiments.bench.bench_short_walks [FIRST_SEED [WALKS]]
"""

from __future__ import annotations

import math
import sys

import numpy as np

from dopplernet.estimator.survey.solver.grow import MIN_NODES
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.bench.measure import print_table, with_one_thread
from dopplernet.experiments.scenes.survey import short_walk

NEAR_M = 0.5
HONEST_SIGMAS = 3.0
VERDICTS = ("No map", "Sharp", "Wide", "Wrong")


def verdict(seed: int) -> str:
    field = short_walk(np.random.default_rng(seed))
    surveyor = Surveyor(field.unsurveyed())
    surveyor.add(field.readings)
    if len(placed := surveyor.result().placed) < MIN_NODES:
        return "No map"
    error_m = math.sqrt(np.mean(field.errors_m(placed) ** 2))
    sigma_m = math.sqrt(np.mean([place.sigma_m**2 for place in placed.values()]))
    if error_m > max(NEAR_M, HONEST_SIGMAS * sigma_m):
        return "Wrong"
    return "Sharp" if max(error_m, sigma_m) < NEAR_M else "Wide"


def main(first_seed: int = 1000, walks: int = 300) -> None:
    with_one_thread(__spec__.name)
    found = [verdict(seed) for seed in range(first_seed, first_seed + walks)]
    print_table([{name: str(found.count(name)) for name in VERDICTS}])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
