"""Tells when one id holds the readings of two targets."""

from __future__ import annotations

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.diagnosis.recent import RecentReadings

MIN_RETURNS = 4
# In typical steps of one target's readings. White noise gives that once in a million.
JUMP_STEPS = 10.0


def has_two_strands(own: RecentReadings, model: Model) -> bool:
    """Whether most nodes' values, of one track and kind, keep jumping between two curves. Garbage never comes back."""
    if model.shares_offset:
        rounds = np.unique(own.times_s, return_inverse=True)[1]
        own = own._replace(values=own.values - (np.bincount(rounds, own.values) / np.bincount(rounds))[rounds])
    # One target's rates jump too, at each turn as it paces up and down.
    nodes = np.unique(own.nodes)[:12]
    within_s = SETTINGS.shortest_leg_s if model.is_rate else np.inf
    return 2 * sum(_keeps_returning(own.where(own.nodes == node), within_s) for node in nodes) > len(nodes)


def _keeps_returning(own: RecentReadings, within_s: float) -> bool:
    values = own.values
    steps = np.abs(np.diff(own.values))
    if np.count_nonzero(steps) < 4 * MIN_RETURNS:
        return False
    strides = np.abs(values[2:] - values[:-2])
    if np.median(strides) < np.median(steps) / 2:  # they take turns, which shows even if they are close
        return True
    typical = np.median(np.minimum(steps[1:], strides))
    jumps = np.flatnonzero(steps > JUMP_STEPS * max(float(typical), steps[steps > 0].min()))
    is_back = np.abs(values[jumps[1:] + 1] - values[jumps[:-1]]) < steps[jumps[1:]] / 2
    is_back &= np.diff(own.times_s[jumps]) < within_s
    # An echo also goes and comes back, but the next is of another length.
    return bool((is_back[1:] & is_back[:-1]).sum() >= max(MIN_RETURNS, len(jumps) / 2))
