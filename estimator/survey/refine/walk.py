"""A piece of one target's path with its readings, and what it says of the nodes once the path is eliminated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.state import PLANAR, POSITION, VELOCITY, VX, VY, X, Y
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.refine.chain import Chain
from dopplernet.estimator.survey.refine.tails import Tails

# States that are closer in time are tied as if they were this far apart, which keeps the matrix well conditioned.
MIN_STEP_S = 0.02
# A weak prior that keeps the path near its present estimate where no reading tells: in metres, and metres a second.
TRUST = 30.0
# A range rate counts as evidence on position only if the speed is this many sigmas from zero.
MOVING_SIGMAS = 4.0
ROUNDING = 1e-14


class WalkReadings(NamedTuple):
    """The readings of one piece of a path, as arrays in order of time."""

    rounds: Index
    nodes: Index
    kinds: Index
    groups: Index  # those with the same number share an unknown offset; -1 for none
    biases: Index  # the index among the unknowns of this node's constant bias for this kind
    values: Array  # in the unit of the model's prediction


class TrackedWalk:
    """One piece of a target's path, with its readings.

    In its methods, `unknowns` are what all walks share: each node's x and y, and then the biases.
    """

    def __init__(
        self, times_s: Array, states: Array, readings: WalkReadings, heights_m: Array, models: Sequence[Model]
    ) -> None:
        """`heights_m` are the nodes' heights above the target."""
        self.states, self.readings, self._heights_m, self._models = states, readings, heights_m, models
        count, shared = len(readings.values), np.flatnonzero(readings.groups >= 0)
        self._by_round = _sums(readings.rounds, np.arange(count), len(states), count)
        self._by_group = _sums(readings.groups[shared], shared, readings.groups.max(initial=0) + 1, count)
        columns = np.column_stack([2 * readings.nodes, 2 * readings.nodes + 1, readings.biases])
        self.columns, inverse = np.unique(columns, return_inverse=True)
        self._own_columns = inverse.ravel()
        self._is_rate = np.array([model.is_rate for model in models])[readings.kinds]
        self._before, self._after = _whitened_steps(np.diff(times_s))
        self.weights, self.step_weights = np.ones(count), np.ones(len(states) - 1)
        # The expected squares of the errors, which count the path's own uncertainty.
        self.squares, self.step_squares = np.zeros(count), np.square(self._steps(states)).sum(axis=1)
        self.residuals, self.is_moving = np.zeros(count), np.ones(len(states), dtype=bool)

    def begin(self, unknowns: Array) -> None:
        """Set the first squared errors. Medians stand in for the shared offsets, as no outlier is known yet."""
        misses = self.readings.values - self._predict(self.states[self.readings.rounds], unknowns)[0]
        groups = self.readings.groups
        order = np.lexsort((misses, groups))
        first, end = (np.searchsorted(groups[order], groups, side) for side in ("left", "right"))
        medians = (misses[order[(first + end - 1) // 2]] + misses[order[(first + end) // 2]]) / 2
        self.squares = np.square(misses - np.where(groups >= 0, medians, 0.0))

    def reweigh(self, noises: Sequence[Tails], motion: Tails) -> None:
        for kind, noise in enumerate(noises):
            own = self.readings.kinds == kind
            self.weights[own] = noise.weights(self.squares[own])
        self.step_weights = motion.weights(self.step_squares, PLANAR)

    def eliminate(self, unknowns: Array) -> tuple[Array, Array]:
        """Eliminate the path, and return the information matrix and downhill gradient for the unknowns in `columns`."""
        rounds, weights, count = self.readings.rounds, self.weights, len(self.weights)
        predicted, slopes = self._predict(self.states[rounds], unknowns)
        # At rest the fitted velocity is noise, and its Jacobian would pass for information on position.
        is_blind = self._is_rate & ~self.is_moving[rounds]
        slopes[is_blind, POSITION] = 0.0
        residuals = self._centred((self.readings.values - predicted)[:, None])[:, 0]
        self._slopes = H = self._centred(slopes)
        weighted = H * weights[:, None]

        own = (self._by_round @ (weighted[:, :, None] * H[:, None]).reshape(count, -1)).reshape(-1, PLANAR, PLANAR)
        own, to_next = own + np.eye(PLANAR) / (TRUST**2 * len(own)), np.zeros_like(own)
        before, after = (part.swapaxes(1, 2) * self.step_weights[:, None, None] for part in (self._before, self._after))
        own[:-1] += before @ self._before
        own[1:] += after @ self._after
        to_next[:-1] = after @ self._before
        self._chain = Chain(own * (1 + ROUNDING * np.eye(PLANAR)), to_next)
        self._covariances, self._between = self._chain.covariances()

        pull, steps = self._by_round @ (weighted * residuals[:, None]), self._steps(self.states)[..., None]
        pull[:-1] -= (before @ steps)[..., 0]
        pull[1:] -= (after @ steps)[..., 0]
        self._pull = pull.ravel()

        J = self._rows(np.column_stack([-slopes[:, POSITION], np.ones(count)]), self._own_columns, len(self.columns))
        of_path = self._rows(weighted, (PLANAR * rounds[:, None] + np.arange(PLANAR)).ravel(), self.states.size)
        self._ties, WJ = of_path.T @ J, J.multiply(weights[:, None])
        of_groups = self._by_group @ WJ
        direct = J.T @ WJ - of_groups.T @ of_groups.multiply(1 / self._group_weights()[:, None])
        following = self._chain.solve(self._ties.toarray())
        return direct.toarray() - self._ties.T @ following, WJ.T @ residuals - following.T @ self._pull

    def follow(self, unknowns: Array, change: Array) -> None:
        """Move the path to follow a change of the unknowns, and update the residuals and their expected squares."""
        move = self._chain.solve(self._pull - self._ties @ change[self.columns]).reshape(-1, PLANAR)
        unknowns = unknowns + change
        # Far from the answer, a whole step can overshoot.
        cost = self._cost(self.states, unknowns)
        tries = (self.states + fraction * move for fraction in (1, 1 / 2, 1 / 4, 1 / 16))
        self.states = next((states for states in tries if self._cost(states, unknowns) < cost), self.states)
        self.residuals = self._residuals(self.states, unknowns)
        P, H = self._covariances, self._slopes
        unsure = ((P[self.readings.rounds] @ H[:, :, None])[..., 0] * H).sum(axis=1)
        self.squares = self.residuals**2 + unsure + self._by_group.T @ (1 / self._group_weights())
        A, B = self._before, self._after
        unsure = ((A @ P[:-1]) * A + (B @ P[1:] + 2 * A @ self._between) * B).sum(axis=(1, 2))
        self.step_squares = np.square(self._steps(self.states)).sum(axis=1) + np.maximum(unsure, 0.0)
        speeds2 = np.square(self.states[:, VELOCITY]).sum(axis=1)
        self.is_moving = speeds2 > MOVING_SIGMAS**2 * (P[:, VX, VX] + P[:, VY, VY]) / 2

    def _cost(self, states: Array, unknowns: Array) -> float:
        of_motion = self.step_weights @ np.square(self._steps(states)).sum(axis=1)
        return float(self.weights @ self._residuals(states, unknowns) ** 2 + of_motion)

    def _residuals(self, states: Array, unknowns: Array) -> Array:
        predicted, _ = self._predict(states[self.readings.rounds], unknowns)
        return self._centred((self.readings.values - predicted)[:, None])[:, 0]

    def _predict(self, states: Array, unknowns: Array) -> tuple[Array, Array]:
        """Return the predicted readings and their Jacobian by the state, given one state for each reading."""
        nodes, predicted, slopes = self.readings.nodes, unknowns[self.readings.biases], np.zeros(states.shape)
        nodes_m = np.column_stack([unknowns[2 * nodes], unknowns[2 * nodes + 1], self._heights_m[nodes]])
        for kind, model in enumerate(self._models):
            own = self.readings.kinds == kind if len(self._models) > 1 else slice(None)
            values, H = model.linearize(states[own], nodes_m[own, None])
            predicted[own] += values[:, 0]
            slopes[own] = H[:, 0]
        return predicted, slopes

    def _steps(self, states: Array) -> Array:
        return (self._before @ states[:-1, :, None] + self._after @ states[1:, :, None])[..., 0]

    def _group_weights(self) -> Array:
        return np.asarray(np.maximum(self._by_group @ self.weights, 1e-300))

    def _centred(self, columns: Array) -> Array:
        """Subtract each group's weighted mean, which eliminates the group's unknown offset."""
        means = self._by_group @ (self.weights[:, None] * columns) / self._group_weights()[:, None]
        return np.asarray(columns - self._by_group.T @ means)

    @staticmethod
    def _rows(values: Array, columns: Index, width: int) -> sparse.csr_array:
        starts = np.arange(0, values.size + 1, values.shape[1])
        return sparse.csr_array((values.ravel(), columns, starts), shape=(len(values), width))


def _sums(rows: Index, columns: Index, height: int, width: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(height, width))


def _whitened_steps(elapsed_s: Array) -> tuple[Array, Array]:
    """Return matrices A and B for each step, such that A x[k] + B x[k + 1] is white if the acceleration is."""
    before, after = np.zeros((2, len(elapsed_s), PLANAR, PLANAR))
    tied_s = np.maximum(elapsed_s, MIN_STEP_S)
    of_position, of_velocity = np.sqrt(12 / tied_s**3), tied_s**-0.5
    for position, velocity in ((X, VX), (Y, VY)):
        before[:, position, position], after[:, position, position] = -of_position, of_position
        before[:, position, velocity] = after[:, position, velocity] = -of_position * elapsed_s / 2
        before[:, velocity, velocity], after[:, velocity, velocity] = -of_velocity, of_velocity
    return before, after
