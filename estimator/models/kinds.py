"""The kinds of reading that are built in."""

from __future__ import annotations

import re
from collections.abc import Iterable

from dopplernet.estimator.models.arrival import ARRIVAL
from dopplernet.estimator.models.bearing import BEARING
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.bistatic import BISTATIC
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.models.range_difference import RANGE_DIFFERENCE
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.models.rssi import RSSI

MODELS = {model.kind: model for model in (BEAT, RANGE_RATE, RANGE, RANGE_DIFFERENCE, ARRIVAL, BISTATIC, BEARING, RSSI)}
# Users could name their own models so before these were built in. Theirs then take the place of ours.
REPLACEABLE = (BISTATIC, BEARING, RSSI)


def models_with(own: Iterable[Model]) -> dict[str, Model]:
    models = dict(MODELS)
    for model in own:
        if not re.fullmatch("[a-z][a-z0-9_]{0,63}", model.kind):
            raise ValueError(f"a kind is named {model.kind!r}; use up to 64 of a-z, 0-9 and _, as in bearing_rad")
        if models.get(model.kind) in REPLACEABLE:
            models[model.kind] = model
        if models.setdefault(model.kind, model) is not model:
            raise ValueError(f"there is a kind {model.kind!r} already; give yours another name")
        if not 0 < model.noise.sigma < 1e9:
            raise ValueError(f"the noise of {model.kind!r} is {model.noise.sigma}; give a sigma above 0")
        if not (0 <= model.noise.gain_sigma < 1e9 and 0 <= model.noise.offset_sigma < 1e9):
            raise ValueError(f"the gain_sigma and offset_sigma of {model.kind!r} must be finite, and 0 or more")
        if model.is_bistatic and not model.has_reference:
            raise ValueError(f"{model.kind!r} is bistatic, so it needs a second node; set has_reference too")
        model.try_out()
    return models
