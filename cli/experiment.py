"""`dopplernet experiment`."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from dopplernet.experiments.sweep.definition import Experiment, load_experiment
from dopplernet.experiments.sweep.runner import read_journal, run_trials
from dopplernet.experiments.sweep.trials import Figures
from dopplernet.formats.output import Cell, locked_folder, move_aside, whole_file, write_table

JOURNAL = "trials.jsonl"
PLAIN_REPORTS = 10


def run_experiment(
    name: str, out: Path, seeds: int | None, study: str | None, jobs: int | None, cluster: str | None
) -> int:
    """Returns the exit status: 1 if a trial failed."""
    experiment = load_experiment(name, seeds, study)
    keys, console = (
        {trial.key() for _, trial in experiment.trials()},
        Console(stderr=True, markup=False, highlight=False),
    )
    with locked_folder(out):
        if kept := len(keys & read_journal(out / JOURNAL).keys()):
            console.print(f"{kept} of {len(keys)} trials are taken from {out / JOURNAL}", soft_wrap=True)
        with Progress(
            *Progress.get_default_columns(), MofNCompleteColumn(), console=console, disable=not console.is_terminal
        ) as progress:
            bar = progress.add_task("trials", total=len(keys))

            def report(count: int) -> None:
                progress.update(bar, completed=count)
                if not console.is_terminal and count % math.ceil(len(keys) / PLAIN_REPORTS) == 0:
                    console.print(f"{count} of {len(keys)} trials are done")

            try:
                done = run_trials(experiment.trials(), out / JOURNAL, jobs, cluster, report)
            except KeyboardInterrupt:
                console.print("interrupted; the same command carries on from here")
                raise
        _write_results(experiment, done, out)
    if failed := len(keys - done.keys()):
        print(f"error: {failed} of {len(keys)} trials failed; the same command tries them again", file=sys.stderr)
    print(f"The report is {out / 'report.html'}, and the figures are in {out / 'results.csv'}")
    return 1 if failed else 0


def _write_results(experiment: Experiment, done: Mapping[str, Figures], out: Path) -> None:
    from dopplernet.experiments.sweep import page, pictures, results

    swept = list(dict.fromkeys(key for _, points in experiment.studies for key in points[0].values))

    def tidy() -> Iterator[list[Cell]]:
        for study, points in experiment.studies:
            for values, trials in points:
                cells = (values.get(key, "") for key in swept)
                setting = [cell if type(cell) in (int, float) else results.spell(cell) for cell in cells]
                for trial in trials:
                    figures = done.get(trial.key(), {}).items()
                    yield from (
                        [study.name, *setting, trial.seed, name, value] for name, value in figures if value is not None
                    )

    with whole_file(out / "results.csv") as partial:
        write_table(partial, ["study", *swept, "seed", "metric", "value"], tidy())
        _keep_other_results(out, partial)
    sections = []
    for study, points in experiment.studies:
        rows, picture_png = results.pool(study, points, done), b""
        if metrics := results.shown(study, rows):
            with whole_file(out / f"{study.name}.png") as partial:
                pictures.draw_study(rows, metrics).savefig(partial, dpi=100)
                picture_png = partial.read_bytes()
        sections.append(page.section(study, rows, len(points[0].trials), picture_png))
    with whole_file(out / "report.html") as partial:
        partial.write_text(page.whole_page(experiment.title, sections), encoding="utf-8")


def _keep_other_results(out: Path, new: Path) -> None:
    """Unless the new table holds all that the old one did."""
    old = out / "results.csv"
    lines = set(old.read_bytes().splitlines()) if old.is_file() else set()
    if not lines <= set(new.read_bytes().splitlines()):
        studies = {line.partition(b",")[0].decode(errors="replace") for line in lines}
        move_aside(out, [old, out / "report.html", *(path for path in out.glob("*.png") if path.stem in studies)])
