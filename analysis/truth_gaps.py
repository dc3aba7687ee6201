"""Finds the gaps in a true path, across which it must not be interpolated. A path's rows begin with time, x and y."""

from __future__ import annotations

import numpy as np

from dopplernet.estimator.records import Array, Mask

# A step is a gap if it takes over this many times the path's median step.
GAP_STEPS = 3.0
# Whatever the median, a straight line is good enough for the first of these times, and too poor beyond the second.
MIN_GAP_S = 1.0
MAX_GAP_S = 5.0


def gaps_of(path: Array) -> Mask:
    """Return whether each step from one row to the next is a gap. Two rows at one place mean a stop, and are no gap."""
    steps_s = np.diff(path[:, 0]).round(3)
    if not steps_s.any():
        return np.zeros(len(steps_s), dtype=bool)
    longest_s = np.clip(GAP_STEPS * np.median(steps_s[steps_s > 0]), MIN_GAP_S, MAX_GAP_S)
    has_moved = np.nan_to_num(np.diff(path[:, 1:], axis=0)).any(axis=1)
    return np.asarray((steps_s > longest_s) & has_moved)


def lone_points(path: Array) -> Array:
    """Return the rows that are joined to no row of another time."""
    pieces = np.split(path, np.flatnonzero(gaps_of(path)) + 1)
    return np.reshape([piece[0] for piece in pieces if piece[0, 0] == piece[-1, 0]], (-1, path.shape[1]))


def is_in_gap(times_s: Array, path: Array) -> Mask:
    """Return whether each time lies inside a gap. A gap's two ends do not."""
    follows_gap = np.array([False, *gaps_of(path), False])
    return np.asarray(follows_gap[np.searchsorted(path[:, 0], times_s)] & ~np.isin(times_s, path[:, 0]))


def broken_at_gaps(path: Array) -> Array:
    """Return the path with a row of NaN in each gap, where a plotted line then breaks."""
    return np.insert(path, np.flatnonzero(gaps_of(path)) + 1, np.nan, axis=0)
