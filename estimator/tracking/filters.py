"""The filters by name."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.tracking.auto.tuning import Tuning
from dopplernet.estimator.tracking.batch import Bank
from dopplernet.estimator.tracking.layout import Layout
from dopplernet.estimator.tracking.papers.dtrack import DtrackFilter, Variant
from dopplernet.estimator.tracking.papers.radar import NewtonRaphson, RadarFilter, RadarVariant
from dopplernet.estimator.tracking.single import NewFilter, SingleBank

DEFAULT_FILTER = "auto"
_PAPERS: dict[str, NewFilter] = {
    "ekf": partial(DtrackFilter, Variant(offset_as_state=False, cnls=False)),
    "cnls-ekf": partial(DtrackFilter, Variant(offset_as_state=False, cnls=True)),
    "ekf-2007": partial(DtrackFilter, Variant(offset_as_state=True, cnls=False)),
    "cnls-ekf-2007": partial(DtrackFilter, Variant(offset_as_state=True, cnls=True)),
    "newton-raphson": NewtonRaphson,
    "ekf-radar": partial(RadarFilter, RadarVariant(velocity_correction=False)),
    "ekf-vc": partial(RadarFilter, RadarVariant(velocity_correction=True)),
    "laplace": partial(RadarFilter, RadarVariant(velocity_correction=False, iterations=3)),
    "laplace-vc": partial(RadarFilter, RadarVariant(velocity_correction=True, iterations=3)),
}
FILTERS = (DEFAULT_FILTER, *_PAPERS)


def prepare_filter(name: str, own_models: Sequence[Model] = ()) -> None:
    """Loads its compiled code, if it has any, so that no round waits for that. The first time ever, it is compiled."""
    if name == DEFAULT_FILTER:
        from dopplernet.estimator.tracking.auto import bank

        bank.load(tuple(models_with(own_models).values()))


def make_bank(choice: str | NewFilter | Tuning, layout: Layout, models: Sequence[Model], dimensions: int) -> Bank:
    """A `Tuning` stands for `auto` with other constants, as in the ablation benchmark."""
    if choice == DEFAULT_FILTER or isinstance(choice, Tuning):
        from dopplernet.estimator.tracking.auto import bank  # it needs Numba, which small nodes never load

        bank.load(tuple(models))
        return bank.AutoBank(layout, models, dimensions, choice if isinstance(choice, Tuning) else Tuning())
    if isinstance(choice, str) and choice not in _PAPERS:
        raise ValueError(f"there is no filter {choice!r}; use one of {', '.join(FILTERS)}")
    if dimensions != 2:
        raise ValueError(f"only the filter {DEFAULT_FILTER} tracks in three dimensions")
    if isinstance(choice, str):
        return SingleBank(_PAPERS[choice], layout, models, taken=(BEAT, RANGE_RATE, RANGE))
    return SingleBank(choice, layout, models, taken=models)
