"""Measures the time, memory and error of `dopplernet survey`, central and distributed, against GTSAM on the same logs.

python -m dopplernet.experiments.bench.bench_survey
"""

from __future__ import annotations

import csv
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.bench.measure import measure_command, print_table, with_one_thread, write_rows
from dopplernet.experiments.scenes.survey import FLOORS, NOISE_M, Field, block, scatter

BLOCKS = {60: block(10, 6), 240: block(20, 12), 600: block(30, 20), 6000: block(100, 60)}
# GTSAM cannot start from nothing, so it starts from the truth plus this much noise.
START_SIGMA_M = 0.2
TRAFFIC_HEADINGS = ("Steps", "Messages", "Bytes", "State kB")
TRAFFIC = re.compile(r"in (\d+) steps.* sends ([\d.]+) messages and (\d+) bytes a step, and holds (\d+) kB")


def run_command(field: Field, *flags: str) -> tuple[dict[str, str], str]:
    """Run the whole `survey` command, and return its figures and its error output."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_rows(folder / "log.csv", [("time", "target", "node", "kind", "value"), *field.readings])
        used = measure_command(["survey", "log.csv", "-o", "map.csv", *flags], folder)
        with (folder / "map.csv").open() as file:
            placed = {row["node"]: (float(row["x"]), float(row["y"])) for row in csv.DictReader(file) if row["x"]}
    return _figures(field, placed, used.cpu_s) | {"Peak MB": f"{used.peak_mb:.0f}"}, used.said


def run_surveyor(field: Field) -> dict[str, str]:
    """Time the survey from readings in memory, as GTSAM is timed. Unlike GTSAM, it also computes sigmas."""
    began_s = time.process_time()
    surveyor = Surveyor(field.unsurveyed())
    surveyor.add(field.readings)
    placed = {node: place[:2] for node, place in surveyor.result().placed.items()}
    return _figures(field, placed, time.process_time() - began_s) | {"Peak MB": ""}


def run_gtsam(field: Field, draws: np.random.Generator) -> dict[str, str]:
    """Solve with Levenberg-Marquardt on range factors. The time covers building the graph and solving it."""
    import gtsam

    def near(point_m: Array) -> Array:
        return draws.normal(point_m, START_SIGMA_M)

    nodes = {node: gtsam.symbol("n", number) for number, node in enumerate(field.true_m)}
    began_s = time.process_time()
    graph = gtsam.NonlinearFactorGraph()
    start = gtsam.Values()
    noise = gtsam.noiseModel.Isotropic.Sigma(1, NOISE_M)
    for node, key in nodes.items():
        start.insert(key, near(field.true_m[node]))
    for event, place_m in enumerate(field.events_m):
        start.insert(gtsam.symbol("e", event), near(place_m))
    for reading in field.readings:
        graph.add(gtsam.RangeFactor2(gtsam.symbol("e", int(reading.time_s)), nodes[reading.node], reading.value, noise))
    solved = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
    placed = {node: tuple(solved.atPoint2(key)) for node, key in nodes.items()}
    return _figures(field, placed, time.process_time() - began_s) | {"Peak MB": ""}


def _figures(field: Field, placed: dict[str, tuple[float, float]], cpu_s: float) -> dict[str, str]:
    return {
        "Placed": f"{len(placed)} of {len(field.true_m)}",
        "Mean error cm": f"{100 * field.errors_m(placed).mean():.1f}",
        "CPU s": f"{cpu_s:.2f}",
    }


def main() -> None:
    with_one_thread(__spec__.name)
    draws = np.random.default_rng(0)
    fields = {count: scatter(cells, draws) for count, cells in BLOCKS.items()}
    rows = []
    for count in (600, 6000):
        rows.append({"Solver": "Ours, from nothing", **run_surveyor(fields[count])})
        rows.append({"Solver": "The whole command", **run_command(fields[count])[0]})
        if count == 600:
            rows.append({"Solver": "GTSAM, from near the truth", **run_gtsam(fields[count], draws)})
    print_table(rows)

    rows = [{"Batch": "All", "Events": "600", **run_command(fields[60])[0]}]
    rows += [{"Batch": n, "Events": "600", **run_command(fields[60], "--batch", n)[0]} for n in ("50", "10", "5", "1")]
    for events in (6000, 24_000):
        field = scatter(BLOCKS[60], draws, events_a_node=events // 60)
        rows.append({"Batch": "50", "Events": f"{events}", **run_command(field, "--batch", "50")[0]})
    print_table(rows)

    rows = []
    for count, loss in ((60, "0"), (60, "0.2"), (240, "0")):
        figures, said = run_command(fields[count], "--distributed", "--loss", loss)
        (traffic,) = TRAFFIC.findall(said)
        rows.append({"Loss": loss, **figures, **dict(zip(TRAFFIC_HEADINGS, traffic, strict=True))})
    print_table(rows)

    rows = []
    for name, cells in FLOORS.items():
        field = scatter(cells, draws)
        central = run_command(field)[0]
        distributed = run_command(field, "--distributed")[0]
        ways = {"Central": central, "Distributed": distributed}
        rows.append({"Floor": name} | {way: f"{got['Mean error cm']} cm, {got['Placed']}" for way, got in ways.items()})
    print_table(rows)


if __name__ == "__main__":
    main()
