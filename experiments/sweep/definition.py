"""Reads an experiment file, and lists the trials that it asks for. docs/how-to/experiments.md explains each key."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta
from msgspec.structs import replace

from dopplernet.deploy.site.checks import ID_PATTERN
from dopplernet.deploy.site.loading import bundled_sites, site_table
from dopplernet.deploy.site.schema import Section
from dopplernet.experiments.sweep.trials import KINDS, Trial, make_trial
from dopplernet.formats.settings.aliases import ALIASES
from dopplernet.formats.settings.toml import check_version, convert, read_toml, toml_text
from dopplernet.formats.text import InputError, suggest

FORMAT_VERSION = 1
MAX_TRIALS = 100_000
DEFAULT_SEEDS = 3


class Study(Section, frozen=True, kw_only=True):
    """One [[study]] section of an experiment file."""

    name: str
    about: str = ""
    kind: Literal["network", "dtrack", "radar", "slat"] = "network"
    site: str = "crowd"
    duration_s: Annotated[float, Meta(gt=0, le=86_400)] = 60.0
    seeds: Annotated[int, Meta(ge=1, le=MAX_TRIALS)] = DEFAULT_SEEDS
    set: dict[str, Any] = {}  # noqa: RUF012 (msgspec copies these)
    sweep: dict[str, Any] = {}  # noqa: RUF012
    show: list[str] = []  # noqa: RUF012
    limits: dict[str, float] = {}  # noqa: RUF012
    published: list[dict[str, Any]] = []  # noqa: RUF012


class _File(Section, frozen=True, kw_only=True):
    version: int = FORMAT_VERSION
    title: str = ""
    study: Annotated[tuple[Study, ...], Meta(min_length=1)]


class SweepPoint(NamedTuple):
    """One combination of a study's swept values, with a trial for each seed."""

    values: dict[str, Any]
    trials: list[Trial]


class Experiment(NamedTuple):
    title: str
    studies: list[tuple[Study, list[SweepPoint]]]

    def trials(self) -> list[tuple[str, Trial]]:
        """Return every trial with its description."""
        return [
            (
                ", ".join([study.name, *(f"{key} = {value}" for key, value in values.items()), f"seed {trial.seed}"]),
                trial,
            )
            for study, points in self.studies
            for values, trials in points
            for trial in trials
        ]


def load_experiment(name: str, seeds: int | None = None, only: str | Sequence[str] | None = None) -> Experiment:
    """Load an experiment, and check every trial's settings so that a mistake shows before the work starts."""
    text = toml_text(resources.files("dopplernet.experiments.bundled"), name, "experiment")
    chosen = [only] if isinstance(only, str) else only or ()
    table = read_toml(name, text)
    try:
        check_version(table, FORMAT_VERSION)
        file = convert(table, _File)
        names = Counter(study.name for study in file.study)
        for study_name, uses in names.items():
            if not ID_PATTERN.fullmatch(study_name) or uses > 1:
                raise InputError(
                    f"study {study_name!r}: name must be its own, and of letters, digits or _ . -; rename it"
                )
        for study_name in chosen:
            if study_name not in names:
                raise InputError(f"--study: there is no {study_name!r}; {suggest(study_name, names)}")
        studies = [_respelled(study) for study in file.study if not chosen or study.name in chosen]
        count = sum((seeds or study.seeds) * math.prod(map(len, _grid(study).values())) for study in studies)
        if count > MAX_TRIALS:
            raise InputError(_too_many(count))
        return Experiment(
            file.title or Path(name).stem, [(study, _points(study, seeds, Path(name).parent)) for study in studies]
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _too_many(count: int) -> str:
    # Python refuses to print a number of thousands of digits.
    amount = f"{count} trials" if count < 10**18 else "over 10^18 trials"
    return f"it has {amount}, and the limit is {MAX_TRIALS}; sweep fewer values, or split it"


def _respelled(study: Study) -> Study:
    def respelled(table: Mapping[str, Any]) -> dict[str, Any]:
        return {ALIASES.get(key, key): value for key, value in table.items()}

    show = [ALIASES.get(metric, metric) for metric in study.show]
    published = list(map(respelled, study.published))
    return replace(study, show=show, limits=respelled(study.limits), published=published)


def flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield a nested table's values under dotted keys, so that `a.b = 1` and `"a.b" = 1` mean the same."""
    for key, value in table.items():
        yield from flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _grid(study: Study) -> dict[str, list[Any]]:
    grid = dict(flatten(study.sweep))
    for key, values in grid.items():
        if not (isinstance(values, list) and values) or len(set(map(repr, values))) < len(values):
            raise InputError(f"study {study.name!r}: sweep.{key} must be a list of different values, such as [1, 2]")
    return grid


def _points(study: Study, seeds: int | None, folder: Path) -> list[SweepPoint]:
    grid = _grid(study)
    metrics = KINDS[study.kind].metrics
    points = []
    try:
        for metric in (*study.show, *study.limits):
            if metric not in metrics:
                raise InputError(f"there is no metric {metric!r}; {suggest(metric, metrics)}")
        if study.limits and not all(type(value) in (int, float) for value in next(iter(grid.values()), [""])):
            raise InputError("limits say how far along the x axis a line holds; sweep a key of numbers first")
        for key, value in (item for row in study.published for item in flatten(row)):
            if not (key in grid or (key in metrics and isinstance(value, int | float))):
                raise InputError(
                    f"published: {key!r} is neither swept nor a metric with a number; {suggest(key, [*grid, *metrics])}"
                )
        site = study.site if study.site in bundled_sites() else str(folder / study.site)
        base = site_table(site) if study.kind == "network" else {}
        for values in (dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())):
            first = make_trial(study.kind, base, dict(flatten(study.set)) | values, study.duration_s)
            points.append(SweepPoint(values, [first._replace(seed=seed) for seed in range(seeds or study.seeds)]))
    except InputError as error:
        raise InputError(f"study {study.name!r}: {error}") from error
    return points
