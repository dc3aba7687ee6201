"""How people hide each other from a radar: one stands in front of another, or their speeds merge."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import POSITION, Gaussian
from dopplernet.estimator.records import Array

HALF_BODY_M = 0.25
# Speeds merge if they are nearer than about this, and the one that is listed lies between them.
MERGE_MPS = 0.1


def unhidden(people: Gaussian, existences: Array, nodes_m: Array) -> Array:
    """Return the probability (people, radars) that no other person is in the line of sight."""
    sights = (people.mean[:, None, POSITION] - nodes_m[:, :2]) @ np.array([1, 1j])
    ranges_m = np.abs(sights) + 1e-9
    # Each other person's position along the line of sight (real) and across it, as a fraction of its length.
    others = sights / ranges_m[:, None] ** 2 * sights.conj()[:, None]
    places_m2 = np.trace(people.covariance[:, POSITION, POSITION], axis1=1, axis2=2)[:, None] / 2
    across_m2 = places_m2 + places_m2[:, None] * others.real**2
    is_before = (others.real > 0) & (others.real < 1)
    return _of_no_other(
        is_before * _within(HALF_BODY_M, others.imag * ranges_m[:, None], across_m2), existences[:, None]
    )


def unmerged(rates_mps: Array, variances_m2ps2: Array, seen: Array) -> Array:
    """Return the probability that no other person who is seen has nearly the same speed.

    The arguments and the result all have the shape (people, radars).
    """
    return _of_no_other(
        _within(MERGE_MPS, rates_mps[:, None] - rates_mps, variances_m2ps2[:, None] + variances_m2ps2), seen
    )


def _within(limit: float, means: Array, variances: Array) -> Array:
    """Return the probability that a normal value lies within ±`limit`, by a logistic approximation."""
    scales = math.sqrt(2 / math.pi) / np.sqrt(variances + 1e-12)
    return np.asarray((np.tanh((limit - means) * scales) + np.tanh((limit + means) * scales)) / 2)


def _of_no_other(chances: Array, present: Array) -> Array:
    """Return the probability (people, radars) that no other person who is present causes an event.

    `chances` (people, others, radars) is the probability that each other person would cause it.
    """
    return np.asarray(np.prod(1 - chances * present * (1 - np.eye(len(chances)))[..., None], axis=1))
