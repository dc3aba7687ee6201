"""What `auto` keeps, as NumPy records, which Python and the compiled code can both read and write."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.models.state import CALIBRATED
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto.modes import MODES
from dopplernet.estimator.tracking.auto.settings import SETTINGS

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
    shares_offset=bool,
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
    offset_sigma_m=float,  # what the offset of its lengths was first taken to be
    echo_fraction=float,  # of its rates
    has_rates=bool,
    range_miss_m2=float,  # of its last range, if that was rejected
    slip_s=float,  # times its speed squared, the variance that its position gains in a second
    # Of the monitor:
    doubt_m2=float,  # on top of the filter's own spread
    misfit_m2=float,  # the part of that which comes from readings that keep missing
    discord=float,  # how many of its recent rounds were refused
    returns=float,  # how often its velocity has jumped back of late
    jumped_s=float,
    is_discordant=bool,
    velocities_mps=(float, (2, 2)),  # its last, and that before its last jump
    doubted_rounds=int,
    restarts=float,
)
# What one target has learnt of one kind.
NOISE = _record(
    variances=(float, 2),  # at rest, and at speed. Only rates have use for the second
    freedoms=(float, 2),
    outlier_fraction=float,
    echo_fraction=float,
    echo_scale=float,
    paces=float,  # of the rates that its echo fraction rests on
    readings=int,
    nodes=int,  # that it has heard
    correlation=float,  # of each channel's residual with its last
    # Of the monitor:
    jitter=float,  # the part of the variance that is fresh in each reading
    watched=int,
    lasting=float,  # the correlation of each residual with those of a while ago
    calm=int,  # readings in a row that were far better than the variance says
)
# What one target has seen of one kind's raw values. It holds wherever the target is, so it outlives a restart.
SEEN = _record(
    changes=int,
    repeats=float,
    resolution=float,
    rejected=(float, 8),  # the last values that were, and their nodes
    rejected_from=(int, 8),
    rejections=int,
    sentinel=float,
    has_sentinel=bool,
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
    # Of the monitor:
    last_surprise=float,
    excesses2=(np.float32, max(SETTINGS.misfit_readings)),  # of its last residuals over their jitter
    delayed=(np.float32, 2),  # its last residuals, in sigmas
    drift=float,  # the mean of those before
    watched=int,
    heard_at=int,  # in its kind's count of watched readings
    # Of its raw values:
    last_value=float,
    has_value=bool,
    run=int,  # of repeats
    run_surprise=float,  # minus the log of that run's chance
)
LEARNT = list(itertools.takewhile("last_value".__ne__, CHANNEL.names or ()))
# One reading while its round is fused, in the unit of its model's prediction.
READING = _record(
    at=int,  # in the batch
    node=int,
    kind=int,
    predictor=int,
    is_rate=bool,
    period=float,
    node_m=(float, 3),
    group_end=int,  # where the readings end that share its offset; 0 if it has none
    value=float,  # less its channel's bias
    kind_variances=(float, 2),
    pace=float,  # from 0 at rest towards 1 at speed
    speed2=float,
    slowing=float,  # the fraction of a rate that echoes take
    kind_variance=float,  # at that pace
    node_variance=float,  # on top of that
    variance=float,  # both, and what linearising leaves out
    outlier_fraction=float,
    echo_fraction=float,
    echo_scale=float,
    # Of the last update:
    weight=float,
    expected=float,  # without any offset or slowing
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


class FilterArrays(NamedTuple):
    nodes_m: Array
    low_m: Array
    high_m: Array
    centre_m: Array
    radius_m: float
    is_point: bool
    kinds: Records
    tracks: Records  # by slot
    noises: Records  # by slot and kind
    seen: Records  # by slot and kind
    channels: Records  # by slot, kind and node
