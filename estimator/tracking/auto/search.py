"""Finds a target whose position is unknown or in doubt, with a grid of small filters where it may be."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.state import OFFSET, POSITION, VELOCITIES, VELOCITY, VZ, Gaussian, X, Y, Z, axes_of
from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.auto import kernel
from dopplernet.estimator.tracking.auto.algebra import chi2_of
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import FilterArrays, Records
from dopplernet.estimator.tracking.auto.update import DISTANCE
from dopplernet.estimator.tracking.layout import Layout


class Search(NamedTuple):
    log_probabilities: Array
    cells: Gaussian
    has_begun: bool = False  # until then its cells are already of the coming round
    rounds: int = 0
    motion_chi2: float = SETTINGS.moving_chi2 - 1

    def belief(self) -> Gaussian:
        return kernel.mixture(np.exp(self.log_probabilities), *self.cells, self.cells.mean.shape[1])

    def cell_spread_m2(self) -> float:
        P = self.cells.covariance
        return float(np.exp(self.log_probabilities) @ (P[:, X, X] + P[:, Y, Y]))

    def agrees(self) -> bool:
        """Whether the cells lie closer to each other than each is to the truth, so that one can stand for all."""
        spread_m2 = np.trace(self.belief().covariance[POSITION, POSITION])
        return self.rounds >= SETTINGS.search_rounds[0] and bool(spread_m2 < 1.5 * self.cell_spread_m2())


def placed(known: Gaussian, position_m: Array, covariance_m2: Array) -> Gaussian:
    """Beliefs at these places in the plane, of unknown velocity, which keep what is known of height and lengths."""
    shape, size = position_m.shape[:-1], len(known.mean)
    mean, P = np.tile(known.mean, (*shape, 1)), np.tile(known.covariance, (*shape, 1, 1))
    fresh = [X, Y, *VELOCITIES[: axes_of(size)]]
    mean[..., fresh] = P[..., fresh, :] = P[..., :, fresh] = 0
    mean[..., POSITION], P[..., POSITION, POSITION] = position_m, covariance_m2
    P[..., VELOCITY, VELOCITY] = SETTINGS.speed_sigma_mps**2 * np.eye(2)
    if size > VZ and known.covariance[Z, Z]:
        P[..., VZ, VZ] = SETTINGS.climb_variance_fraction * SETTINGS.speed_sigma_mps**2
    return Gaussian(mean, P)


def can_begin(readings: Records) -> bool:
    """Three beats are used up by their offset and the velocity, and say nothing of position."""
    return len(readings) > 3 or not (readings["is_rate"] & (readings["group_end"] > 0)).all()


def begin(layout: Layout, store: FilterArrays, readings: Records, known: Gaussian, *, with_incumbent: bool) -> Search:
    """Cover the places from which this round could have come. The known belief may join in."""
    low_m, high_m = _region_m(layout, store, readings, known)
    cell_m = math.sqrt((high_m - low_m).prod() / SETTINGS.cells)
    axes_m = [(np.arange(count) - (count - 1) / 2) * cell_m for count in np.ceil((high_m - low_m) / cell_m)]
    points_m = np.stack(np.meshgrid(*axes_m), axis=-1).reshape(-1, 2) + (low_m + high_m) / 2
    grid = placed(known, points_m, (0.6 * cell_m) ** 2 * np.eye(2))  # neighbours overlap

    # Targets are likelier among the nodes than outside them.
    outside_m = np.linalg.norm(points_m - points_m.clip(layout.low_m, layout.high_m), axis=1)
    log_probabilities = _normalised(-3 * np.log1p(outside_m / (SETTINGS.trusted_spacings * layout.radius_m)))
    if not with_incumbent:
        return Search(log_probabilities, grid)
    cells = Gaussian(*(np.concatenate([many, own[None]]) for many, own in zip(grid, known, strict=True)))
    chance = SETTINGS.incumbent_probability
    return Search(np.append(log_probabilities + math.log1p(-chance), math.log(chance)), cells)


def ranges_of(readings: Records) -> Records:
    return readings[(readings["predictor"] == DISTANCE) & (readings["group_end"] == 0)]


def _region_m(layout: Layout, store: FilterArrays, readings: Records, known: Gaussian) -> tuple[Array, Array]:
    if len(ranges := ranges_of(readings)) and known.covariance[OFFSET, OFFSET] < 1:
        # Within the middle range of its node, which one outlying range cannot spoil.
        middle = ranges[np.argsort(ranges["value"])[len(ranges) // 2]]
        reach_m = float(np.clip(1.2 * (middle["value"] - known.mean[OFFSET]), 1, 100 * layout.radius_m))
        return middle["node_m"][:2] - reach_m, middle["node_m"][:2] + reach_m
    hearing_m = readings["node_m"][:, :2]
    reach_m = max(kernel.spacing_at_m(store, x_m, y_m) for x_m, y_m in np.unique(hearing_m, axis=0).tolist())
    square_m = layout.radius_m - (layout.high_m - layout.low_m) / 2
    margin_m = np.maximum(SETTINGS.lost_spacings * layout.radius_m, square_m)
    low_m = np.maximum(hearing_m.min(axis=0) - reach_m, layout.low_m - margin_m)
    return low_m, np.minimum(hearing_m.max(axis=0) + reach_m, layout.high_m + margin_m)


def advance(
    search: Search, store: FilterArrays, slot: int, readings: Records, elapsed_s: float
) -> tuple[Search, Records]:
    """Fuse one round. Also gives the readings as the likeliest cell judged them."""
    cells, limit = Gaussian(*map(np.copy, search.cells)), SETTINGS.max_evidence
    log_likelihoods, judged = kernel.fit_cells(store, slot, cells, readings, elapsed_s, elapsed_s * search.has_begun)
    against = np.nan_to_num(np.fmax.reduce(log_likelihoods) - log_likelihoods, nan=1e9)
    if readings["is_rate"].all():  # a target that barely moves fits best wherever its velocity would show least
        likeliest = int((search.log_probabilities - against).argmax())
        against *= min(_motion_chi2(cells.at(likeliest)) / SETTINGS.telling_chi2, 1.0)
        against /= math.sqrt(kernel.rounds_per_witness(store, slot))  # in part, since wrong cells see more echoes
    log_probabilities = _normalised(search.log_probabilities - limit * np.log1p(0.85 * against / limit))
    best = int(log_probabilities.argmax())

    velocity, P_velocity = cells.mean[best, VELOCITY], cells.covariance[best, VELOCITY, VELOCITY]
    chi2 = min(_motion_chi2(cells.at(best)), 4 * SETTINGS.moving_chi2)
    search = search._replace(has_begun=True, motion_chi2=search.motion_chi2 + (chi2 - search.motion_chi2) / 4)
    if search.motion_chi2 < SETTINGS.moving_chi2 and can_begin(readings) and readings["is_rate"].all():
        # It may still creep, too slowly for one round to show.
        held = Gaussian(*map(np.copy, search.cells))
        held.mean[:, VELOCITIES[: axes_of(held.mean.shape[1])]] = 0
        held.covariance[:, POSITION, POSITION] += (P_velocity + np.outer(velocity, velocity)) * min(elapsed_s**2, 4.0)
        return search._replace(cells=held), judged[best]
    kept = log_probabilities > -3 * limit
    search = search._replace(log_probabilities=log_probabilities[kept], cells=cells.at(kept), rounds=search.rounds + 1)
    return search, judged[best]


def _motion_chi2(cell: Gaussian) -> float:
    (vx, vy), ((xx, xy), (_, yy)) = cell.mean[VELOCITY], cell.covariance[VELOCITY, VELOCITY]
    return chi2_of(vx, vy, xx, xy, yy)


def _normalised(log_probabilities: Array) -> Array:
    return np.asarray(log_probabilities - np.logaddexp.reduce(log_probabilities))
