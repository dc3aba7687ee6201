"""Looks up filters and models of readings by name, including those that users wrote."""

from __future__ import annotations

from collections.abc import Iterable

from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER, FILTERS
from dopplernet.estimator.tracking.single import NewFilter
from dopplernet.formats.plugins.own_code import load_user_code
from dopplernet.formats.text import InputError, suggest


def load_models(names: Iterable[str], setting: str) -> list[Model]:
    models: list[Model] = []
    for name in names:
        if not isinstance(model := load_user_code(name, setting), Model):
            raise InputError(f"{setting}: {name} is no model; name a dopplernet.estimator.models.Model as module:NAME")
        try:
            models_with([*models, model])
        except ValueError as error:
            raise InputError(f"{setting}: {name}: {error}") from error
        models.append(model)
    return models


def load_filter(name: str, setting: str, dimensions: int) -> str | NewFilter:
    if ":" not in name and name not in FILTERS:
        raise InputError(f"{setting}: there is no {name!r}; {suggest(name, FILTERS)}")
    if dimensions == 3 and name != DEFAULT_FILTER:
        raise InputError(f"{setting}: {name} tracks only in the plane; use {DEFAULT_FILTER} for three dimensions")
    if ":" not in name:
        return name
    kind = load_user_code(name, setting)
    if not (isinstance(kind, type) and callable(getattr(kind, "step", None))):
        raise InputError(f"{setting}: {name} is no filter; make it a class with the method step(self, observation)")
    return kind
