"""Fixes per CPU second of `dopplernet track`, beside Stone Soup's EKF on the same made-up logs, as whole commands.

python -m dopplernet.experiments.bench.bench_track
"""

from __future__ import annotations

import csv
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dopplernet.experiments.bench.measure import COMMAND, measure_command, print_table, with_one_thread, write_rows
from dopplernet.experiments.scenes.tracking import Scenario, observe, zigzag

PERIOD_S = 1.7
# Stone Soup gets the best of these.
ACCELERATION_NOISES_M2PS3 = (0.03, 0.1, 0.3, 1.0)
STONE_SOUP = (sys.executable, "-m", "dopplernet.experiments.bench.stone_soup")
TRACK = ("track", "log.csv", "--nodes", "nodes.csv", "-o", "fixes.csv")
STARTS = ("--start", "start.csv")


def write_scene(tags: int, rounds: int, folder: Path) -> Scenario:
    draws = np.random.default_rng(0)
    paths = [zigzag(draws, legs=400 + rounds // 4) for _ in range(tags)]
    scene = observe(paths, np.arange(rounds) * PERIOD_S + 1, draws)
    rows = ((*reading[:4], f"{reading.value:.4f}") for reading in sorted(scene.readings))
    write_rows(folder / "log.csv", [("time", "target", "node", "kind", "value"), *rows])
    write_rows(folder / "nodes.csv", [("node", "x", "y"), *((node, *place) for node, place in scene.nodes_m.items())])
    write_rows(folder / "start.csv", [("target", "x", "y"), *((t, s.x_m, s.y_m) for t, s in scene.starts().items())])
    return scene


def run(
    name: str, scene: Scenario, folder: Path, words: Sequence[str], program: Sequence[str] = COMMAND
) -> dict[str, str]:
    cpu_s, peak_mb, _ = measure_command(words, folder, program)
    with (folder / "fixes.csv").open() as file:
        fixes = [(float(row["time"]), row["target"], float(row["x"]), float(row["y"])) for row in csv.DictReader(file)]
    return {
        "Tracker": name,
        "Tags x rounds": f"{len(scene.paths)} x {len(scene.times_s)}",
        "Fixes per CPU s": f"{len(fixes) / cpu_s:.0f}",
        "Mean error m": f"{scene.mean_error_m(fixes):.2f}",
        "Peak MB": f"{peak_mb:.0f}",
    }


def main() -> None:
    with_one_thread(__spec__.name)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = []
        measure_command(["prepare"], folder)
        few = write_scene(10, 200, folder)
        noises = [str(noise) for noise in ACCELERATION_NOISES_M2PS3]
        best = min(noises, key=lambda noise: float(run("", few, folder, [noise], STONE_SOUP)["Mean error m"]))
        for tags, rounds in ((1, 20_000), (100, 200), (100, 2000)):
            scene = write_scene(tags, rounds, folder)
            rows.append(run("Stone Soup's EKF, tuned", scene, folder, [best], STONE_SOUP))
            rows.append(run("`auto`", scene, folder, [*TRACK, *STARTS]))
            if rounds == 200:
                rows.append(run("`auto`, with no starts", scene, folder, TRACK))
                rows.append(run("`auto --smooth`", scene, folder, [*TRACK, *STARTS, "--smooth"]))
        rows.append(run("`auto`", write_scene(1, 200_000, folder), folder, [*TRACK, *STARTS]))
    print_table(rows)


if __name__ == "__main__":
    main()
