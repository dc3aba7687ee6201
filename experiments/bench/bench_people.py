"""Measures how well and how fast people are tracked in synthetic yards, against Stone Soup's JPDA on the same logs.

python -m dopplernet.experiments.bench.bench_people [--seeds N] [--tune]
"""

from __future__ import annotations

import argparse
import functools
import itertools
import statistics
import time
from collections.abc import Sequence
from typing import NamedTuple

from dopplernet.analysis.people_score import PeopleScore, score_people
from dopplernet.estimator.records import Estimate
from dopplernet.estimator.tracking.people.tracker import PeopleTracker
from dopplernet.experiments.bench.measure import print_table, with_one_thread
from dopplernet.experiments.scenes.people import Lists, Yard, yard

SEEDS = 3
DURATION_S = 60.0
# Each tuning of Stone Soup is an acceleration noise, and a factor on the true noise of the speeds. The factor allows
# for merged speeds, which are further off.
TUNINGS = tuple(itertools.product((0.1, 0.3, 1.0, 3.0), (1.0, 2.0)))
TUNING_SEEDS = (100, 101)


class Case(NamedTuple):
    """One kind of yard to test: its numbers of people and radars, and its conditions."""

    people: int
    radars: int
    remark: str = ""
    lists: Lists = Lists()
    size_m: tuple[float, float] = (10.0, 10.0)
    pause_s: float = 0.0

    def name(self) -> str:
        return ", ".join(filter(None, [f"{self.people} on {self.radars}", self.remark]))

    def yard(self, seed: int, duration_s: float = DURATION_S) -> Yard:
        people, radars, _, lists, size_m, pause_s = self
        return yard(seed, people, radars, lists=lists, size_m=size_m, duration_s=duration_s, pause_s=pause_s)


ROUGH = Lists(noise_mps=0.1, missed_fraction=0.25, false_speeds=0.5, merge_mps=0.2)
# Each case has Stone Soup's best tuning on TUNING_SEEDS, as `--tune` finds it.
COMPARED = {Case(1, 4): (0.3, 2.0), Case(2, 4): (1.0, 1.0), Case(3, 8): (0.3, 1.0)}
CASES = (
    *(Case(people, radars) for radars in (4, 6, 8) for people in (1, 2, 3)),
    Case(3, 8, "who stop for 4 s", Lists(min_speed_mps=0.1), pause_s=4.0),
    Case(3, 8, "rough radars", ROUGH),
    Case(5, 8),
    Case(3, 8, "30 x 20 m", size_m=(30.0, 20.0)),
)


class PeopleResult(NamedTuple):
    score: PeopleScore
    span_s: float
    cpu_s: float
    warned: bool = False


@functools.cache
def ours(case: Case, seed: int, duration_s: float = DURATION_S) -> PeopleResult:
    scene = case.yard(seed, duration_s)
    scans = {time_s: list(own) for time_s, own in itertools.groupby(scene.readings, lambda one: one.time_s)}
    began_s = time.process_time()
    tracker = PeopleTracker(scene.nodes_m)
    fixes = [fix for time_s in scene.times_s.round(6).tolist() for fix in tracker.update(time_s, scans.get(time_s, ()))]
    return _trial(scene, fixes, time.process_time() - began_s)._replace(warned=bool(tracker.warnings()))


def peer(case: Case, seed: int, tuning: tuple[float, float] | None = None) -> PeopleResult:
    from dopplernet.experiments.bench.stone_soup_people import follow  # only the `bench` extra has Stone Soup

    tuning = tuning or COMPARED[case]
    scene = case.yard(seed)
    began_s = time.process_time()
    fixes = list(follow(scene, case.lists, tuning[0], tuning[1] * case.lists.noise_mps))
    return _trial(scene, fixes, time.process_time() - began_s)


def _trial(scene: Yard, fixes: Sequence[Estimate], cpu_s: float) -> PeopleResult:
    score = score_people(fixes, dict(zip(scene.times_s.round(6).tolist(), scene.true_m, strict=True)))
    return PeopleResult(score, float(scene.times_s[-1] - scene.times_s[0]), cpu_s)


def figures(trials: Sequence[PeopleResult]) -> dict[str, str]:
    scores = [trial.score for trial in trials]
    return {
        "OSPA, m": f"{statistics.fmean(one.ospa_m for one in scores):.2f}",
        "Worst seed, m": f"{max(one.ospa_m for one in scores):.2f}",
        "Switches a run": f"{statistics.fmean(one.switches for one in scores):.1f}",
        "`ok` of nobody": f"{sum(one.of_nobody for one in scores) / max(sum(one.ok_fixes for one in scores), 1):.1%}",
        "Times real time": f"{sum(one.span_s for one in trials) / sum(one.cpu_s for one in trials):.1f}",
    }


def own_row(case: Case, trials: Sequence[PeopleResult]) -> dict[str, str]:
    sigmas = [trial.score.sigmas for trial in trials if trial.score.ok_fixes > trial.score.of_nobody]
    return {
        "People on radars": case.name(),
        **figures(trials),
        "Error in sigmas": f"{statistics.fmean(sigmas):.2f}" if sigmas else "",
        "Warned": f"{sum(trial.warned for trial in trials)} of {len(trials)}",
    }


def tune() -> None:
    rows = []
    for tuning in TUNINGS:
        row = {"Acceleration noise, m²/s³": f"{tuning[0]:g}", "Noise over the true": f"{tuning[1]:g}"}
        for case in COMPARED:
            ospa_m = statistics.fmean(peer(case, seed, tuning).score.ospa_m for seed in TUNING_SEEDS)
            row[f"OSPA of {case.name()}, m"] = f"{ospa_m:.2f}"
        rows.append(row)
    print_table(rows)


def compare(seeds: range) -> None:
    ours(Case(2, 8), 0, 5.0)  # a warm-up, so that no row's time includes loading
    print_table(
        [
            {"People on radars": case.name(), "Tracker": name, **figures([run(case, seed) for seed in seeds])}
            for case in COMPARED
            for name, run in (("Stone Soup's JPDA, told the starts", peer), ("Ours", ours))
        ]
    )
    print_table([own_row(case, [ours(case, seed) for seed in seeds]) for case in CASES])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=SEEDS, help="how many, from 0")
    parser.add_argument("--tune", action="store_true", help="only try the peer's settings, on other seeds")
    flags = parser.parse_args()
    if not (seeds := range(flags.seeds)):
        parser.error("--seeds must be 1 or more")
    with_one_thread(__spec__.name)
    if flags.tune:
        tune()
    else:
        compare(seeds)


if __name__ == "__main__":
    main()
