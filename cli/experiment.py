"""`dopplernet experiment`."""

from __future__ import annotations

import math
import sys
from pathlib import Path

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from dopplernet.experiments.sweep.definition import load_experiment
from dopplernet.experiments.sweep.runner import read_journal, run_trials
from dopplernet.formats.output import locked_folder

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
        from dopplernet.experiments.sweep.report import write_report  # Matplotlib is slow to load

        write_report(experiment, done, out)
    if failed := len(keys - done.keys()):
        print(f"error: {failed} of {len(keys)} trials failed; the same command tries them again", file=sys.stderr)
    print(f"The report is {out / 'report.html'}, and the figures are in {out / 'results.csv'}")
    return 1 if failed else 0
