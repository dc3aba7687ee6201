"""How many fixes are confidently wrong when something has gone wrong."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from dopplernet.experiments.bench.measure import print_table
from dopplernet.experiments.scenes.mishaps import MIRRORING, MISHAPS, SETUPS, MishapLog, damaged, mixtures

SEEDS = 8
MIXTURES = 40


def wrong_per_cent(trials: Iterable[MishapLog]) -> str:
    """The mean over the logs, and the worst log's."""
    wrong = [100 * trial.track().confidently_wrong.mean() for trial in trials]
    return f"{np.mean(wrong):.0f} ({max(wrong):.0f})"


def main() -> None:
    rows = [
        {"Mishap": name or "none"}
        | {setup: wrong_per_cent(damaged(setup, [name], seed) for seed in range(SEEDS)) for setup in SETUPS}
        for name in ("", *MISHAPS, *MIRRORING)
    ]
    print_table([*rows, {"Mishap": "any two"} | {setup: wrong_per_cent(mixtures(setup, MIXTURES)) for setup in SETUPS}])


if __name__ == "__main__":
    main()
