"""What `auto` keeps, as NumPy records, which Python and the compiled code can both read and write."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.models.state import CALIBRATED
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.modes import MODES

# Compiled code names their fields as attributes, which no type checker can follow.
Record = Any
Records = Any


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


# One kind of reading, from its model.
KIND = _record(
    predictor=int,  # its number among the `predict` functions
    is_rate=bool,
    has_echoes=bool,
    unit=float,
    period=float,
    sigma=float,
    biased_fraction=float,
    bias_sigmas=float,
    max_bias=float,
)
# One target.
TRACK = _record(
    time_s=float,
    size=int,  # of its state
    probabilities=(float, MODES),
    means=(float, (MODES, CALIBRATED)),
    covariances=(float, (MODES, CALIBRATED, CALIBRATED)),
    height_m=float,  # from which z counts
    height_sigma_m=float,  # of that as a first guess; 0 in the plane
    mirror_m=float,  # the z of level nodes, which it does not cross
    is_located=bool,  # it has had a reading of position, and not only rates
    is_lost=bool,
    mean_nis=float,
    score=(float, 2),
    score_information=(float, (2, 2)),
)
# What one target has learnt of one kind.
NOISE = _record(
    variance=float,
    freedom=float,
    outlier_fraction=float,
    echo_fraction=float,
    echo_scale=float,
    readings=int,
    nodes=int,  # that it has heard
    correlation=float,  # of each channel's residual with its last
)
# What one target has learnt of one kind from one node.
CHANNEL = _record(
    count=float,
    mean=float,  # of its residuals
    bias=float,  # as much of that mean as is believed
    scatter=float,  # the variance of its residuals about the mean
    expected=float,  # what that variance would be for a node as good as its kind
    outlier_fraction=float,
    echo_fraction=float,
    last_sigmas=float,
    is_heard=bool,
)
# One reading while its round is fused, in the unit of its model's prediction.
READING = _record(
    node=int,
    kind=int,
    predictor=int,
    is_rate=bool,
    period=float,
    node_m=(float, 3),
    group_end=int,  # where the readings end that share its offset; 0 if it has none
    value=float,  # less its channel's bias
    kind_variance=float,
    node_variance=float,  # on top of that
    variance=float,  # both, and what linearising leaves out
    outlier_fraction=float,
    echo_fraction=float,
    echo_scale=float,
    # Of the last update:
    weight=float,
    slopes=(float, CALIBRATED),
    residual=float,
    offset_variance=float,
    # Of the last judgement, which is against what the prior and the other readings predict:
    surprise=float,
    predicted_variance=float,
    good=float,  # the chance that it is neither an echo nor an outlier
    echo=float,
    deserved_weight=float,
)


class Store(NamedTuple):
    nodes_m: Array
    centre_m: Array
    radius_m: float
    kinds: Records
    tracks: Records  # by slot
    noises: Records  # by slot and kind
    channels: Records  # by slot, kind and node
