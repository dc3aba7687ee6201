"""The command `experiment`, which runs a sweep of trials and writes its report."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from typer import Argument, Option

from dopplernet.experiments.sweep.definition import load_experiment
from dopplernet.experiments.sweep.runner import read_journal, run_trials
from dopplernet.formats.output import locked_folder

JOURNAL = "trials.jsonl"
PLAIN_REPORTS = 10


def experiment(
    name: Annotated[
        str,
        Argument(metavar="NAME|FILE", help="An experiment file, or a bundled one: scheduling, driving, papers, rooms."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="For the report. Trials that are already there are kept.")],
    study: Annotated[list[str] | None, Option(metavar="NAME", help="Run only this one. May be repeated.")] = None,
    seeds: Annotated[int | None, Option(metavar="N", min=1, help="Default: as each study says.")] = None,
    jobs: Annotated[int | None, Option(metavar="N", min=1, help="Processes. Default: one for each core.")] = None,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")] = None,
) -> int:
    """Example: dopplernet experiment scheduling --study mix --out runs/mix"""
    sweep = load_experiment(name, seeds, study)
    keys = {trial.key() for _, trial in sweep.trials()}
    console = Console(stderr=True, markup=False, highlight=False)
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
                done = run_trials(sweep.trials(), out / JOURNAL, jobs, cluster, report)
            except KeyboardInterrupt:
                # Not through the console, which may have been interrupted in the middle of a line.
                print("interrupted; the same command carries on from here", file=sys.stderr)
                raise
        from dopplernet.experiments.sweep.report import write_report  # Matplotlib is slow to load

        write_report(sweep, done, out)
    if failed := len(keys - done.keys()):
        print(f"error: {failed} of {len(keys)} trials failed; the same command tries them again", file=sys.stderr)
    print(f"The report is {out / 'report.html'}, and the figures are in {out / 'results.csv'}")
    return 1 if failed else 0
