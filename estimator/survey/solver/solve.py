"""The mode of the posterior over nodes and events, and Laplace's approximation with the events marginalised out.

The unknowns are the events' x and y, the nodes' x and y, and the ranges' offset, in that order. Each Newton-Raphson
step factorises one sparse matrix without reordering it. So the events are eliminated first, and what is left of the
factors is the Schur complement: the information on the nodes alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dopplernet.estimator.models.model import STILL
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges

OFFSET_SIGMA_M = 0.3
# In sigmas of a range: nodes that move less than this in a step have settled.
SETTLED = 0.004
MIN_DAMPING, FIRST_DAMPING = 1e-7, 1e-3
# A motion prior ties events no further apart than this. Among many nodes it is also cut now and then, because all the
# nodes along one unbroken path become coupled.
LONGEST_TIE_S = 10.0
LONGEST_CHAIN, FEW_NODES = 200, 50
FIRST_ACCELERATION_NOISE_M2PS3 = 0.3
TURN_TAIL = 8.0


class Prior(NamedTuple):
    """What earlier batches said of the first nodes, and of the offset, which comes last."""

    mean: Array
    information: sparse.csr_array


@dataclass(frozen=True)
class Map:
    """Nodes and events that are not placed are NaN."""

    nodes_m: Array
    events_m: Array
    noise: RangeNoise
    offset_m: float = 0.0
    acceleration_noise_m2ps3: float = FIRST_ACCELERATION_NOISE_M2PS3
    cost: float = math.inf  # for each range

    def residuals_m(self, ranges: Ranges) -> Array:
        x_m, y_m = (self.events_m[ranges.events] - self.nodes_m[ranges.nodes]).T
        return np.asarray(ranges.values_m - self.offset_m - RANGE.predict((x_m, y_m, -ranges.rises_m), STILL)[0])


class Problem:
    """The ranges between placed events and placed nodes. `order` lists those nodes, the prior's first."""

    def __init__(self, ranges: Ranges, start: Map, order: list[int], prior: Prior | None = None, *, tied: bool = False):
        self._start, self._order = start, order
        columns = np.full(len(start.nodes_m), -1)
        columns[order] = np.arange(len(order))
        self.ranges = ranges = ranges.where((columns[ranges.nodes] >= 0) & ~np.isnan(start.events_m[ranges.events, 0]))
        self._events, event_columns = np.unique(ranges.events, return_inverse=True)
        self._split = 2 * len(self._events)
        self._size = self._split + 2 * len(order) + 1
        self._x = np.r_[start.events_m[self._events].ravel(), start.nodes_m[order].ravel(), start.offset_m]
        of_event, of_node = 2 * event_columns, self._split + 2 * columns[ranges.nodes]
        self._cells = np.column_stack(
            [of_event, of_event + 1, of_node, of_node + 1, np.full_like(of_node, self._size - 1)]
        )
        self._mean, self._information = self._widen(prior)
        self._turns = self._turn_rows() if tied else sparse.csr_array((0, self._size))
        self._noise, self._acceleration_noise = start.noise, start.acceleration_noise_m2ps3
        # Residuals are smaller than errors, by the fraction of each that the fit absorbs.
        self._stretch = 1.0

    def solve(self, max_steps: int) -> Map:
        damping, draws = FIRST_DAMPING, np.random.default_rng(0)
        for _ in range(max_steps if len(self._cells) else 0):
            J, weights, hessian, gradient = self._expand()
            cost = self._cost(self._x)
            while damping < 1e3:
                factors = self._factorise(hessian, damping)
                step = factors.solve(gradient)
                if self._cost(self._x + step) <= cost:
                    break
                damping = max(10 * damping, FIRST_DAMPING)
            else:
                break
            self._x, damping = self._x + step, max(damping / 10, MIN_DAMPING)
            before_m = self._noise.sigma_m
            self._learn(J, weights, factors, draws)
            moved = math.sqrt(np.mean(step[self._split :] ** 2)) / before_m
            if moved < SETTLED and abs(self._noise.sigma_m / before_m - 1) < 0.01:
                break
        nodes_m, events_m = self._start.nodes_m.copy(), self._start.events_m.copy()
        events_m[self._events] = self._x[: self._split].reshape(-1, 2)
        nodes_m[self._order] = self._x[self._split : -1].reshape(-1, 2)
        cost = self._noise.judge(self._stretch * self._residuals(self._x)[0]).cost / max(len(self._cells), 1)
        learnt = {"noise": self._noise, "acceleration_noise_m2ps3": self._acceleration_noise, "cost": cost}
        return replace(self._start, nodes_m=nodes_m, events_m=events_m, offset_m=float(self._x[-1]), **learnt)  # type: ignore[arg-type]

    def posterior(self) -> Prior:
        # A little on the nodes' diagonal stands in for the frame, which ranges leave open.
        factors = self._factorise(self._expand()[2], MIN_DAMPING / 100)
        rest = slice(self._split, None)
        information = sparse.csr_array(factors.L[rest, rest] @ factors.U[rest, rest])
        return Prior(self._x[rest], sparse.csr_array(information + information.T) * 0.5)

    def _residuals(self, x: Array) -> tuple[Array, Array]:
        x_m, y_m = (x[self._cells[:, :2]] - x[self._cells[:, 2:4]]).T
        ranges_m, sights, _ = RANGE.predict((x_m, y_m, -self.ranges.rises_m), STILL)
        return self.ranges.values_m - x[-1] - ranges_m, np.column_stack(sights[:2])

    def _turn_squares(self, x: Array) -> Array:
        return np.asarray((np.asarray(self._turns @ x).reshape(-1, 2) ** 2).sum(axis=1) / self._acceleration_noise)

    def _cost(self, x: Array) -> float:
        of_ranges = self._noise.judge(self._stretch * self._residuals(x)[0]).cost / self._stretch**2
        of_turns = TURN_TAIL / 2 * np.log1p(self._turn_squares(x) / TURN_TAIL).sum()
        return float(of_ranges + of_turns + (x - self._mean) @ (self._information @ (x - self._mean)) / 2)

    def _expand(self) -> tuple[sparse.csr_array, Array, sparse.csr_array, Array]:
        """The ranges' Jacobian and weights, and the whole cost's Gauss-Newton Hessian and downhill gradient."""
        residuals_m, sights = self._residuals(self._x)
        weights = self._noise.judge(self._stretch * residuals_m).weights
        slopes = np.column_stack([sights, -sights, np.ones(len(sights))]) * np.sqrt(weights)[:, None]
        starts = np.arange(0, slopes.size + 1, slopes.shape[1])
        J = sparse.csr_array((slopes.ravel(), self._cells.ravel(), starts), shape=(len(slopes), self._size))
        hessian = J.T @ J + self._information
        gradient = J.T @ (residuals_m * np.sqrt(weights)) - self._information @ (self._x - self._mean)
        if self._turns.shape[0]:
            turn_weights = np.repeat(1 / (1 + self._turn_squares(self._x) / TURN_TAIL), 2) / self._acceleration_noise
            smoothing = self._turns.T @ sparse.diags_array(turn_weights) @ self._turns
            hessian, gradient = hessian + smoothing, gradient - smoothing @ self._x
        return J, weights, hessian, gradient

    def _factorise(self, hessian: sparse.csr_array, damping: float) -> SuperLU[np.float64]:
        damped = hessian + sparse.eye_array(self._size, format="csc") * (damping / self._noise.sigma_m**2)
        return splu(damped.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _learn(
        self, J: sparse.csr_array, weights: Array, factors: SuperLU[np.float64], draws: np.random.Generator
    ) -> None:
        """Fit the noise and the motion to what is left, allowing for the number of unknowns that the ranges pay for."""
        unknowns = float(self._size)
        if self._turns.shape[0]:  # Hutchinson's estimate of the hat matrix's trace, and MacKay's update
            probe = J.T @ draws.choice([-1.0, 1.0], J.shape[0])
            unknowns = float(probe @ factors.solve(probe))
            squares = self._turn_squares(self._x)
            gain = (squares / (1 + squares / TURN_TAIL)).sum() / max(unknowns, 1)
            self._acceleration_noise = float(np.clip(self._acceleration_noise * np.clip(gain, 0.5, 2), 1e-3, 1e2))
        counted = float(weights.sum()) * self._noise.sigma_m**2
        self._stretch = 1 / math.sqrt(max(1 - unknowns / counted, 0.1))
        residuals_m = self._stretch * self._residuals(self._x)[0]
        self._noise = self._noise.refit(residuals_m).refit(residuals_m)

    def _widen(self, prior: Prior | None) -> tuple[Array, sparse.csr_array]:
        """The prior, over all of this problem's unknowns."""
        known = prior or Prior(np.zeros(1), sparse.eye_array(1, format="csr") * OFFSET_SIGMA_M**-2)
        places = np.r_[self._split + np.arange(len(known.mean) - 1), self._size - 1]
        mean, entries = np.zeros(self._size), known.information.tocoo()
        mean[places] = known.mean
        return mean, sparse.csr_array(
            (entries.data, (places[entries.row], places[entries.col])), shape=(self._size,) * 2
        )

    def _turn_rows(self) -> sparse.csr_array:
        """The change in velocity at each event, scaled to unit variance for a white acceleration of 1 m^2/s^3."""
        gaps_s = np.maximum(np.diff(self.ranges.times_s[self._events]), 1e-3)
        tied = (gaps_s < LONGEST_TIE_S) & (np.diff(self.ranges.targets[self._events]) == 0)
        if len(self._order) > FEW_NODES:
            tied[LONGEST_CHAIN::LONGEST_CHAIN] = False
        first = np.flatnonzero(tied[:-1] & tied[1:])
        before_s, after_s = gaps_s[first], gaps_s[first + 1]
        terms = (
            np.column_stack([1 / before_s, -1 / before_s - 1 / after_s, 1 / after_s])
            / np.sqrt((before_s + after_s) / 2)[:, None]
        )
        cells = 2 * (first[:, None, None] + np.arange(3)) + np.arange(2)[:, None]
        entries = (np.repeat(terms, 2, axis=0).ravel(), cells.ravel(), np.arange(0, cells.size + 1, 3))
        return sparse.csr_array(entries, shape=(2 * len(first), self._size))
