"""What each mechanism of `auto` is worth: the errors with it switched off, on emulated scenes and on recordings.

Each argument is a folder with nodes.csv, log.csv, truth.csv and perhaps start.csv. Another log, or numbers for the
tracker, may follow it, as in `walk,log=bearings.csv,dimensions=3,height_m=1`. The default height is the truth's.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dopplernet.analysis.truth_gaps import is_in_gap
from dopplernet.estimator import Start, Tracker
from dopplernet.estimator.records import AnyReading, Array
from dopplernet.estimator.tracking.auto.tuning import Tuning
from dopplernet.experiments.bench.measure import print_table
from dopplernet.experiments.scenes.mishaps import WRONG_M, WRONG_SIGMAS, MishapLog, MishapResult, damaged
from dopplernet.formats.logs.log_table import read_log
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.places.tables import read_nodes, read_starts, read_truth

SEEDS = 8
FULL = "nothing"
# Some constants serve two ends, and the comments say what else goes. Rest and the test for stuck nodes have no switch.
WITHOUT = {
    FULL: Tuning(),
    # A new track's velocity is then taken to be zero, too.
    "turn modes": Tuning(slight_turn_mps=1e-6, wide_turn_mps=1e-6),
    # Turns stay, but are as rare as any other change of mode.
    "frequent turns": Tuning(turns_per_s=0, turn_again=0),
    "curve modes": Tuning(gentlest_curve_m2ps3=0),
    # Beyond that, a good reading's density is below the floor that keeps the arithmetic finite.
    "rejection within 11 sigmas": Tuning(outlier_sigmas=1e30),
    "learning of outliers": Tuning(node_outlier_part=0, kind_outlier_part=0),
    "prior of echoes": Tuning(echo_fraction=Tuning().rare / 2),
    # The alarms' counts start from the same prior, so they never rise.
    "learning of noise, and alarms": Tuning(prior_readings=1e9),
    # A short memory would take the last error for the bias. A negative one gives the first guess infinite weight.
    "learning of bias": Tuning(bias_memory_s=-1e-9),
    "thinning": Tuning(thinning_s=0),
    "prior of being among the nodes": Tuning(site_prior_s=math.inf),
    # A lost target is still sought, and one with a given start gets one search. A resting one may move in any gap.
    "rivals": Tuning(first_wait_s=1e9, longest_wait_s=1e9),
}


class Case(NamedTuple):
    nodes_m: Mapping[str, Sequence[float]]
    readings: Sequence[AnyReading]
    truth: Mapping[str, Array]  # each target's rows of time, x and y
    starts: Mapping[str, Start]
    settings: Mapping[str, Any]


class Score(NamedTuple):
    rms_m: float
    wrong: float  # the fraction of fixes that are confidently wrong


def _add_echoes(trial: MishapLog) -> None:
    shape = trial.values.shape
    trial.values += (trial.draws.random(shape) < 0.2) * trial.draws.exponential(1.0, shape)


def _bias_a_node(trial: MishapLog) -> None:
    trial.values[:, trial.any_node()] += 3 * trial.setup.noise / trial.unit


def emulated(setup: str, *mishaps: str, spoil: Callable[[MishapLog], None] = lambda _: None) -> list[Case]:
    cases = []
    for seed in range(SEEDS):
        trial = damaged(setup, mishaps, seed)
        spoil(trial)
        truth = {"cart": np.column_stack([trial.stamps_s, trial.truth_m])}
        settings = {"wave_speed_mps": trial.wave.speed_mps, "height_m": trial.told_height_m}
        cases.append(Case(trial.settings().nodes_m, trial.readings(), truth, {}, settings))
    return cases


def recorded(argument: str) -> Case:
    name, *pairs = argument.split(",")
    folder = Path(name)
    given = dict(pair.split("=") for pair in pairs)
    nodes_m, frame = read_nodes(folder / "nodes.csv")
    (readings,) = read_log(folder / given.pop("log", "log.csv"), Known(nodes=nodes_m))
    truth = {target: rows[rows[:, 0].argsort()] for target, rows in read_truth(folder / "truth.csv", frame).items()}
    starts = read_starts(folder / "start.csv", frame) if (folder / "start.csv").exists() else {}
    height_m = float(np.median(np.nan_to_num(np.concatenate(list(truth.values()))[:, 3])))
    settings = {key: int(value) if key == "dimensions" else float(value) for key, value in given.items()}
    return Case(nodes_m, readings, truth, starts, {"height_m": height_m} | settings)


def score(cases: Iterable[Case], tuning: Tuning) -> Score:
    """Of the horizontal errors of all fixes that the truth covers, whatever their status."""
    errors_m, wrong = list[float](), list[bool]()
    for case in cases:
        tracker = Tracker(case.nodes_m, filter_name=tuning, **case.settings)
        for target, start in case.starts.items():
            tracker.place(target, start)
        fixes = tracker.track(case.readings, may_rewind=False)
        for target, path in case.truth.items():
            own = [fix for fix in fixes if fix.target == target]
            times_s, *found_m = np.reshape([(fix.time_s, fix.x_m, fix.y_m) for fix in own], (-1, 3)).T
            true_m = [np.interp(times_s, path[:, 0], path[:, axis], np.nan, np.nan) for axis in (1, 2)]
            result = MishapResult(own, np.hypot(*np.subtract(found_m, true_m)), [])
            is_scored = np.isfinite(true_m[0]) & ~is_in_gap(times_s, path)
            errors_m += result.errors_m[is_scored].tolist()
            wrong += result.confidently_wrong[is_scored].tolist() if own else []
    return Score(math.sqrt(np.mean(np.square(errors_m))), float(np.mean(wrong)))


def print_scores(scenes: Mapping[str, list[Case]]) -> dict[str, list[Score]]:
    scores = {name: [score(cases, tuning) for cases in scenes.values()] for name, tuning in WITHOUT.items()}
    rows = [
        {"Without": name} | {scene: f"{s.rms_m:.3f} ({s.wrong:.1%})" for scene, s in zip(scenes, row, strict=True)}
        for name, row in scores.items()
    ]
    print_table(rows)
    return scores


def print_ratios(names: Sequence[str], scores: Mapping[str, list[Score]]) -> None:
    rows = []
    for mechanism, row in scores.items():
        ratios = np.array([one.rms_m / full.rms_m for one, full in zip(row, scores[FULL], strict=True)])
        rows.append(
            {
                "Without": mechanism,
                "Error ratio, geometric mean": f"{np.exp(np.log(ratios).mean()):.3f}",
                "Worst ratio": f"{ratios.max():.2f}",
                "Worst recording": names[int(ratios.argmax())] if (ratios != 1).any() else "",
                "Confidently wrong, mean": f"{np.mean([one.wrong for one in row]):.1%}",
            }
        )
    print_table(rows)


def main(arguments: Sequence[str]) -> None:
    recordings = {Path(argument).name: [recorded(argument)] for argument in arguments}
    if len(recordings) < len(arguments):
        raise SystemExit("two recordings have the same name; rename one folder")
    print(f"RMS error in metres (trusted fixes that are off by over {WRONG_M:g} m and {WRONG_SIGMAS:g} sigmas)\n")
    print_scores(
        {
            "8 beats": emulated("8 beats"),
            "4 radars": emulated("4 radars"),
            "5 ranges in turn": emulated("5 ranges in turn"),
            "8 ranges, echoes": emulated("8 ranges", spoil=_add_echoes),
            "8 beats, one biased": emulated("8 beats", spoil=_bias_a_node),
            "4 ranges, garbage": emulated("4 ranges", "garbage later"),
        }
    )
    if recordings:
        print_ratios(list(recordings), print_scores(recordings))


if __name__ == "__main__":
    main(sys.argv[1:])
