"""Writes an experiment's table, pictures and page."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

from dopplernet.experiments.sweep import page, pictures, results
from dopplernet.experiments.sweep.definition import Experiment
from dopplernet.experiments.sweep.trials import Figures
from dopplernet.formats.output import Cell, move_aside, whole_file, write_table
from dopplernet.formats.settings.aliases import with_aliases


def write_report(experiment: Experiment, done: Mapping[str, Figures], out: Path) -> None:
    swept = list(dict.fromkeys(key for _, points in experiment.studies for key in points[0].values))

    def tidy() -> Iterator[list[Cell]]:
        for study, points in experiment.studies:
            for values, trials in points:
                cells = (values.get(key, "") for key in swept)
                setting = [cell if type(cell) in (int, float) else results.spell(cell) for cell in cells]
                for trial in trials:
                    figures = with_aliases(done.get(trial.key(), {})).items()
                    yield from (
                        [study.name, *setting, trial.seed, name, value] for name, value in figures if value is not None
                    )

    with whole_file(out / "results.csv") as partial:
        write_table(partial, ["study", *swept, "seed", "metric", "value"], tidy())
        _keep_other_results(out, partial)
    sections = []
    for study, points in experiment.studies:
        rows = results.pool(study, points, done)
        picture_png = b""
        if metrics := results.shown(study, rows):
            with whole_file(out / f"{study.name}.png") as partial:
                pictures.draw_study(rows, metrics).savefig(partial, dpi=100)
                picture_png = partial.read_bytes()
        sections.append(page.section(study, rows, len(points[0].trials), picture_png))
    with whole_file(out / "report.html") as partial:
        partial.write_text(page.whole_page(experiment.title, sections), encoding="utf-8")


def _keep_other_results(out: Path, new: Path) -> None:
    """Move the earlier report aside, unless the new table has every row that the old one had."""
    old = out / "results.csv"
    lines = set(old.read_bytes().splitlines()) if old.is_file() else set()
    if not lines <= set(new.read_bytes().splitlines()):
        studies = {line.partition(b",")[0].decode(errors="replace") for line in lines}
        move_aside(out, [old, out / "report.html", *(path for path in out.glob("*.png") if path.stem in studies)])
