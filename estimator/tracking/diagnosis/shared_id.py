"""Tells when one id holds the readings of two targets."""

from __future__ import annotations

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.diagnosis.recent import Readings

MIN_RETURNS = 4
# In typical steps of one target's readings. White noise gives that once in a million.
JUMP_STEPS = 10.0


def has_two_strands(own: Readings, *, shares_offset: bool) -> bool:
    """Whether most nodes' values, of one track and kind, keep jumping between two curves. Garbage never comes back."""
    values, nodes = own.values, np.unique(own.nodes)[:12]
    if shares_offset:
        rounds = np.unique(own.times_s, return_inverse=True)[1]
        values = values - (np.bincount(rounds, values) / np.bincount(rounds))[rounds]
    return 2 * sum(_returns(values[own.nodes == node]) for node in nodes) > len(nodes)


def _returns(values: Array) -> bool:
    if len(values) < 4 * MIN_RETURNS:
        return False
    steps = np.abs(np.diff(values))
    typical = np.median(np.minimum(steps[1:], np.abs(values[2:] - values[:-2])))
    jumps = np.flatnonzero(steps > JUMP_STEPS * typical)
    # An echo also goes and comes back, but the next is of another length.
    is_back = np.abs(values[jumps[1:] + 1] - values[jumps[:-1]]) < steps[jumps[1:]] / 2
    twice = (is_back[1:] & is_back[:-1]).sum()
    return bool(twice >= max(MIN_RETURNS, len(jumps) / 2))
