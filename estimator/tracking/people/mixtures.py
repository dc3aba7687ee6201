"""Where each of several people may be, as one Gaussian mixture for each, and how people move."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.state import PLANAR, POSITION, VELOCITY, Gaussian, constant_velocity
from dopplernet.estimator.records import Array, Index, Mask

STEADY, TURNING, STOPPED = range(3)
ACCELERATION_NOISES_M2PS3 = np.array([0.003, 0.8, 0.0])
# The rate of switching from a row's mode to a column's. A straight leg lasts some seconds, and a turn about one.
CHANGES_PER_S = np.array([[0.0, 0.3, 0.03], [1.0, 0.0, 0.05], [0.0, 0.2, 0.0]])
# A person who has slowed to about `SLOW_MPS` is up to `SLOW_STOPS` times likelier to stop.
SLOW_MPS = 0.4
SLOW_STOPS = 20.0
# The position's random walk in each mode. With no radar to spare, a wrong position can fit for seconds, so old evidence
# must fade, most of all in turns, when speeds get swapped. A person who seems to stand may be creeping too slowly to be
# seen.
SLIPS_M2PS = np.array([0.015, 0.15, 0.005])
# The sigma of a standing person's velocity.
SWAY_MPS = 0.005
# Components of one mode merge if each lies within this chi-square of the other.
SAME_CHI2 = 4.0


class Mixtures(NamedTuple):
    """One Gaussian mixture for each person, as arrays of shape (people, components, ...).

    Each person's weights add up to one. Components that are only padding have no weight.
    """

    weights: Array
    means: Array
    covariances: Array
    modes: Index

    @classmethod
    def empty(cls, size: int) -> Mixtures:
        shape = (0, size)
        return cls(
            np.zeros(shape), np.zeros((*shape, PLANAR)), np.zeros((*shape, PLANAR, PLANAR)), np.zeros(shape, int)
        )

    def where(self, people: Mask | Index) -> Mixtures:
        return Mixtures._make(part[people] for part in self)

    def joined(self, other: Mixtures) -> Mixtures:
        return Mixtures._make(map(np.concatenate, zip(self, other, strict=True)))

    def picked(self, components: Index) -> Mixtures:
        rows = np.arange(len(components))[:, None]
        return Mixtures._make(part[rows, components] for part in self)

    def moments(self) -> Gaussian:
        means = np.einsum("nk,nki->ni", self.weights, self.means)
        gaps = self.means - means[:, None]
        spreads = self.covariances + gaps[..., :, None] * gaps[..., None, :]
        return Gaussian(means, np.einsum("nk,nkij->nij", self.weights, spreads))

    def predicted(self, elapsed_s: float, slip_factors: Array) -> Mixtures:
        """Return the mixtures after `elapsed_s`. Each component splits into one for each mode of motion."""
        rates = CHANGES_PER_S[self.modes]
        speeds_m2ps2 = (self.means[..., VELOCITY] ** 2).sum(axis=2)
        rates[..., STOPPED] *= 1 + SLOW_STOPS * np.exp(-speeds_m2ps2 / SLOW_MPS**2)
        leaving = rates.sum(axis=2, keepdims=True)
        staying = np.exp(-leaving * elapsed_s)
        changes = staying * (self.modes[..., None] == np.arange(len(CHANGES_PER_S))) + (1 - staying) * rates / leaving
        unit_noise = np.kron([[elapsed_s**3 / 3, elapsed_s**2 / 2], [elapsed_s**2 / 2, elapsed_s]], np.eye(2))
        unit_slips = (elapsed_s * slip_factors)[:, None, None, None] * np.diag([1, 1, 0, 0])
        parts = []
        for mode, noise_m2ps3 in enumerate(ACCELERATION_NOISES_M2PS3):
            F = constant_velocity(elapsed_s)
            Q = noise_m2ps3 * unit_noise
            if mode == STOPPED:  # the person is taken to stop halfway through the interval
                F = constant_velocity(elapsed_s / 2) * np.repeat([1, 0], 2)[:, None]
                Q = np.diag(np.repeat([0, SWAY_MPS**2], 2))
            Q = Q + SLIPS_M2PS[mode] * unit_slips
            weights = self.weights * changes[..., mode]
            modes = np.full_like(self.modes, mode)
            parts.append((weights, self.means @ F.T, F @ self.covariances @ F.T + Q, modes))
        return Mixtures._make(np.concatenate(part, axis=1) for part in zip(*parts, strict=True))

    def reduced(self, size: int) -> Mixtures:
        """Return the mixtures cut to `size` components.

        Each component merges into the heaviest that is like it, and the heaviest of the results are kept.
        """
        own = self.picked(np.argsort(-self.weights, axis=1, kind="stable")[:, : 4 * size])
        gaps = own.means[:, None] - own.means[:, :, None]
        chi2 = np.einsum("nabi,nabi->nab", gaps @ np.linalg.inv(own.covariances), gaps)
        is_like = (np.maximum(chi2, chi2.transpose(0, 2, 1)) < SAME_CHI2) & (own.modes[:, None] == own.modes[..., None])
        heads = is_like.argmax(axis=2)
        shares = own.weights[:, None] * (heads[:, None] == np.arange(heads.shape[1])[:, None])
        kept = np.argsort(-shares.sum(axis=2), axis=1, kind="stable")[:, :size]
        shares = np.take_along_axis(shares, kept[..., None], axis=1)
        merged = own.picked(kept)
        weights = shares.sum(axis=2)
        is_used = weights > 1e-12
        shares = shares / np.where(is_used, weights, 1)[..., None]
        means = shares @ own.means
        squares = own.covariances + own.means[..., :, None] * own.means[..., None, :]
        covariances = (shares @ squares.reshape(*heads.shape, -1)).reshape(merged.covariances.shape)
        covariances -= means[..., :, None] * means[..., None, :]
        weights = weights * is_used
        return Mixtures(
            weights / weights.sum(axis=1, keepdims=True),
            np.where(is_used[..., None], means, merged.means),
            np.where(is_used[..., None, None], covariances, merged.covariances),
            merged.modes,
        )


def anywhere(places_m: Array, cell_m: float, speed_sigma_mps: float) -> Mixtures:
    """Return the mixture of one person who may be in any of these cells, walking in any direction."""
    means = np.zeros((1, len(places_m), PLANAR))
    covariance = np.zeros((PLANAR, PLANAR))
    means[..., POSITION] = places_m
    covariance[POSITION, POSITION] = (cell_m / math.sqrt(6)) ** 2 * np.eye(2)
    covariance[VELOCITY, VELOCITY] = speed_sigma_mps**2 * np.eye(2)
    weights = np.full(means.shape[:2], 1 / len(places_m))
    return Mixtures(weights, means, np.tile(covariance, (*weights.shape, 1, 1)), np.full(weights.shape, STEADY))
