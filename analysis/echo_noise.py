"""Estimates the noise that a room's echoes add to Doppler readings, by ray-tracing short legs through the room.

A leg is one straight stretch of a target's route. Echoes fill a room about evenly, so a reading's error depends on how
weak its direct path is. The legs are therefore pooled by the loss on their direct paths.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from dopplernet.deploy.site.schema import Site
from dopplernet.estimator.records import Array
from dopplernet.hardware.emulated.air import path_loss_db
from dopplernet.hardware.emulated.fading import spectral_peaks
from dopplernet.hardware.emulated.room import NEAREST_M, Room, Tracer

LEGS = 1200
READINGS_A_LEG = 6
POOLS = 6
# At a scale of this many median errors, Cauchy weights are 95% efficient on Gaussian noise.
CAUCHY_MEDIANS = 3.5
LEAST_MPS = 1e-3

Mask = NDArray[np.bool_]


class EchoNoise:
    """The noise of Doppler readings in one room, as a function of the loss on the direct path."""

    def __init__(
        self, site: Site, room: Room, places_m: Array, speed_mps: float, leg_m: float, sigma_mps: float
    ) -> None:
        """`places_m` has rows of x, y and z. `sigma_mps` is the noise of the receivers alone."""
        self._tracer = Tracer(room, site.site.carrier_hz)
        draws = np.random.default_rng(0)
        anchors_m = np.array([node.true_position_m for node in site.anchor])
        distances_m = np.linalg.norm(places_m[:, None] - anchors_m, axis=2)
        links = np.argwhere(distances_m <= max(site.emulation.radio_range_m, distances_m.min()))
        place, anchor = draws.choice(links, LEGS).T

        angles_rad = draws.uniform(0, math.tau, (LEGS, 1))
        headings = np.stack([np.cos(angles_rad), np.sin(angles_rad), 0 * angles_rad], axis=2)
        along_m = leg_m * draws.uniform(-0.5, 0.5, (LEGS, READINGS_A_LEG, 1))
        middles_m = places_m[place, None] + along_m * headings
        is_inside = ((room.low_m <= middles_m) & (middles_m <= room.high_m)).all(axis=2)
        middles_m = middles_m.clip(room.low_m, room.high_m)
        errors_mps = np.zeros(is_inside.shape)
        is_heard = is_inside.copy()
        for number in np.unique(anchor):
            chosen = (anchor == number)[:, None] & is_inside
            velocities_mps = np.broadcast_to(speed_mps * headings, middles_m.shape)[chosen]
            if chosen.any():
                errors_mps[chosen], is_heard[chosen] = self._read(
                    site, middles_m[chosen], velocities_mps, anchors_m[number]
                )
        errors_mps += draws.normal(0, sigma_mps, errors_mps.shape)

        losses_db = self._direct_losses_db(places_m[place], anchors_m[anchor])
        pools = np.array_split(np.argsort(losses_db), POOLS)
        self._losses_db = [losses_db[pool].mean() for pool in pools]
        self._heard = [is_heard[pool].sum() / max(is_inside[pool].sum(), 1) for pool in pools]
        self._variances = np.array([_variances(errors_mps[pool], is_heard[pool]) for pool in pools])

    def weights(self, places_m: Array, anchors_m: Array, rounds_a_leg: float) -> Array:
        """Return a weight for each place and anchor.

        The weight is the inverse variance of a white noise that is as harmful as the echoes, to a target that moves
        in a straight line for `rounds_a_leg` rounds.
        """
        losses_db = self._direct_losses_db(places_m[:, None], anchors_m)
        whole, lasting = self._variances.T
        weights = self._heard / (whole + lasting * np.maximum(rounds_a_leg * np.array(self._heard) - 1, 0))
        return np.asarray(np.exp(np.interp(losses_db, self._losses_db, np.log(weights + 1e-12))))

    def _direct_losses_db(self, places_m: Array, anchors_m: Array) -> Array:
        distances_m = np.maximum(np.linalg.norm(places_m - anchors_m, axis=-1), NEAREST_M)
        return np.asarray(20 * np.log10(distances_m) + self._tracer.barriers.toll(places_m, anchors_m)[0])

    def _read(self, site: Site, middles_m: Array, velocities_mps: Array, anchor_m: Array) -> tuple[Array, Mask]:
        """Return each reading's error in m/s, and whether its carrier is strong enough to be heard."""
        window_s = site.schedule.window_s
        wavelength_m = site.site.wave_speed_mps / site.site.carrier_hz
        starts_m = middles_m - velocities_mps * window_s / 2
        ends_m = middles_m + velocities_mps * window_s / 2
        true_m = np.linalg.norm(ends_m - anchor_m, axis=1) - np.linalg.norm(starts_m - anchor_m, axis=1)
        peaks = spectral_peaks(self._tracer, starts_m, ends_m, tuple(anchor_m), np.full(len(true_m), wavelength_m))
        least_db = path_loss_db(1.0, wavelength_m) - path_loss_db(site.emulation.radio_range_m, wavelength_m)
        return (peaks.receded_m - true_m) / window_s, peaks.gains_db >= least_db


def _variances(errors_mps: Array, is_heard: Mask) -> tuple[float, float]:
    """Return the variance of one reading, and the variance of the part that all readings of a leg share.

    The tracker gives outliers little weight, so these are the asymptotic variances of an M-estimator: the moments of
    the influence function, divided by the square of its mean derivative.
    """
    if not is_heard.any():
        return math.inf, 0.0
    scale_mps = CAUCHY_MEDIANS * max(float(np.median(np.abs(errors_mps[is_heard]))), LEAST_MPS)
    weights = is_heard / (1 + (errors_mps / scale_mps) ** 2)
    influences_mps = weights * errors_mps
    counts = is_heard.sum(axis=1)
    derivative = (2 * weights**2 - weights).sum() / counts.sum()
    squares = (influences_mps**2).sum()
    shared = ((influences_mps.sum(axis=1) ** 2).sum() - squares) / max((counts * (counts - 1)).sum(), 1)
    return max(squares / counts.sum() / derivative**2, LEAST_MPS**2), max(shared, 0.0) / derivative**2
