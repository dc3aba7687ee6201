"""What `auto` keeps and passes around, as arrays that both Python and the compiled code can read and write."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator.models.state import SPATIAL
from dopplernet.estimator.records import Array

# Compiled code names a record's fields as attributes, which no type checker can follow.
Record = Any
Records = Any

# In place of the number of a state or a channel.
NONE = -1


def record_type(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


# One kind of reading, from its model.
KIND = record_type(
    predictor=int,  # its number among the `predict` functions
    is_rate=bool,
    has_echoes=bool,
    has_mirror=bool,  # a target and its mirror image in a line through the node read the same
    shares_offset=bool,
    unit=float,
    period=float,
    sigma=float,
    bias_ratio=float,  # the variance of a node's bias over that of the noise, where the readings cannot show it
    calibration_sigmas=(float, 2),  # of its gain and its offset
)
# The scalars of one hypothesis.
TRACK = record_type(
    log_weight=float,
    time_s=float,
    born_s=float,
    size=int,  # how many states are in use
    channel_count=int,
    is_lost=bool,  # it says too little of the position to linearise at
    is_located=bool,  # it has had a reading of position, and not only rates
    is_suspect=bool,  # a rival may do better
    was_alarmed=bool,  # since the last search began
    knows_side=bool,  # of the line that its nodes lie on, if they do
    # For the integrity stage:
    recent_count=float,  # of readings
    rejected_fraction=float,  # of those
    velocities_mps=(float, (2, 2)),  # in its last two rounds of rates
    reversal_count=float,  # of such rounds, of late
    reversal_fraction=float,  # of those, in which its velocity jumped back
    max_rejected_fraction=float,  # beyond which the good nodes cannot outvote the bad ones
)
# What one hypothesis has learnt of one kind.
NOISE = record_type(
    time_s=float,
    variance=float,
    count=float,  # how many readings that rests on
    outlier_fractions=(float, 2),  # of readings that are far too small, and far too large
    lasting_variance=float,  # of the part of a typical node's error that does not average out
    readings_per_s=float,  # of a typical node
    # Of its gain and its offset:
    calibration_states=(int, 2),
    calibration_sigmas=(float, 2),
    calibration_variances=(float, 2),  # the priors that the belief now rests on
)
# What one hypothesis has learnt of one kind from one node.
CHANNEL = record_type(
    kind=int,
    node=int,
    heard_s=float,
    period_s=float,
    jacobian=(float, 3),  # of its last reading, by position
    correction=float,  # what the gain and the offset added to its last reading
    outlier_fractions=(float, 2),
    recent_error=float,
    lasting_variance=float,
    lasting_count=float,
    fresh_variance=float,  # of an error that has only just begun to last
    mean_error=float,
    mean_count=float,
    bias=float,  # as much of the mean error as chance does not explain
)
# One reading while its round is fused, in the unit of its model's prediction.
READING = record_type(
    at=int,  # in the batch
    kind=int,
    node=int,
    group=int,
    predictor=int,
    is_rate=bool,
    period=float,
    legs=int,  # 2 if it is bistatic
    nodes_m=(float, (2, 3)),
    value=float,
    # From the hypothesis:
    channel=int,
    gain_state=int,
    offset_state=int,
    bias=float,
    noise_variance=float,
    outlier_fractions=(float, 2),
    # From the linearisation:
    curvature_variance=float,
    expected=float,  # without gain, offset or bias
    correction=float,  # what the gain and the offset add to that
    jacobian=(float, SPATIAL),
    innovation=float,
    # From the update. The residual is against what the prediction and the other readings say.
    used_variance=float,
    residual=float,
    predicted_variance=float,
    good=float,  # the probability that it is no outlier
)


class Setup(NamedTuple):
    """What stays the same while one target is tracked."""

    tuning: Record
    kinds: Records
    nodes_m: Array
    box_m: tuple[tuple[float, float], tuple[float, float]]  # the span of the nodes in x, and in y
    margin_m: float  # how far outside that box a target may well be
    kinematic_size: int  # 4 in the plane, and 6 in space
    height_m: float  # from which z counts
    height_sigma_m: float  # of that, as a first guess
    mirror_m: float  # the z of level nodes, which the target is taken not to cross


class Mixture(NamedTuple):
    """Hypotheses of one target. Each array has a row for each of them."""

    tracks: Records
    probabilities: Array  # by motion mode
    means: Array  # by mode and state
    covariances: Array
    noises: Records  # by kind
    channels: Records


class Hypothesis(NamedTuple):
    """One row of a mixture."""

    track: Record
    probabilities: Array
    means: Array
    covariances: Array
    noises: Records
    channels: Records
