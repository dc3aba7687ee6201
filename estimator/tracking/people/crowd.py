"""How people keep a radar from telling each other: one stands before another, or their speeds merge."""

from __future__ import annotations

import math

import numpy as np

from dopplernet.estimator.models.state import POSITION, Gaussian
from dopplernet.estimator.records import Array

HALF_BODY_M = 0.25
# Speeds merge if they are nearer than about this, and the one that is listed lies between them.
MERGE_MPS = 0.1


def unhidden(people: Gaussian, existences: Array, nodes_m: Array) -> Array:
    """(people, radars): the chance that no other is in the line of sight."""
    sights = (people.mean[:, None, POSITION] - nodes_m[:, :2]) @ np.array([1, 1j])
    # Each other's place along that line and across it, as a fraction of its length.
    others = sights / (ranges_m := np.abs(sights) + 1e-9)[:, None] ** 2 * sights.conj()[:, None]
    places_m2 = np.trace(people.covariance[:, POSITION, POSITION], axis1=1, axis2=2)[:, None] / 2
    across_m2 = places_m2 + places_m2[:, None] * others.real**2
    is_before = (others.real > 0) & (others.real < 1)
    return _of_no_other(
        is_before * _within(HALF_BODY_M, others.imag * ranges_m[:, None], across_m2), existences[:, None]
    )


def unmerged(rates_mps: Array, variances_m2ps2: Array, seen: Array) -> Array:
    """(people, radars), as all three are: the chance that no other who is seen has nearly the same speed."""
    return _of_no_other(
        _within(MERGE_MPS, rates_mps[:, None] - rates_mps, variances_m2ps2[:, None] + variances_m2ps2), seen
    )


def _within(limit: float, means: Array, variances: Array) -> Array:
    """The chance that a normal value is within the limit either way, by the logistic curve that is nearest to it."""
    scales = math.sqrt(2 / math.pi) / np.sqrt(variances + 1e-12)
    return np.asarray((np.tanh((limit - means) * scales) + np.tanh((limit + means) * scales)) / 2)


def _of_no_other(chances: Array, present: Array) -> Array:
    """From (people, others, radars)."""
    return np.asarray(np.prod(1 - chances * present * (1 - np.eye(len(chances)))[..., None], axis=1))
