"""Fits the nodes, the walks and the noise together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.state import PLANAR, POSITION, VX, VY
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.refine.tails import Tails
from dopplernet.estimator.survey.refine.walk import TrackedWalk

MAX_STEPS, MIN_STEPS = 40, 12
# It has converged when a step moves no node by this fraction of its sigma.
SETTLED = 0.005
# The acceleration's noise density in m2/s3: a first guess, and its lower limit.
MOTION, CALMEST = 0.1, 1e-3
# The lower limit of the learnt noise, as a fraction of what the model assumes.
QUIETEST = 0.02
# The variance of a uniform distribution from -1 to 1.
AXIS_VARIANCE = 1 / 3
# A node that ends more than this times `within_m` from its given position was given wrongly, so its prior is weakened.
STRAY = 2.0
# The layout is cut into this many squares each way, to find errors that belong to a place.
SQUARES = 8


class NodeFit(NamedTuple):
    nodes_m: Array
    sigmas_m: Array
    biases: Array


def fit(
    walks: Sequence[TrackedWalk],
    given_m: Array,
    start_m: Array,
    within_m: float,
    models: Sequence[Model],
    biased: Index,
) -> NodeFit:
    """Fit the nodes and biases by reweighted Gauss-Newton, and update the walks in place.

    `biased` holds the kind of each bias.
    """
    size = given_m.size
    expected, unknowns = (np.concatenate([own.ravel(), np.zeros(len(biased))]) for own in (given_m, start_m))
    kinds = np.concatenate([walk.readings.kinds for walk in walks])
    for walk in walks:
        walk.begin(unknowns)
    squares = np.concatenate([walk.squares for walk in walks])
    noises = [
        Tails(max(model.noise.sigma**2, float(np.median(squares[kinds == kind])))) for kind, model in enumerate(models)
    ]
    least = [(QUIETEST * model.noise.sigma) ** 2 for model in models]
    motion, overcount = Tails(MOTION), 1.0
    assumed = np.array([(m.noise.sigma * m.noise.bias_sigmas) ** 2 * m.noise.biased_fraction for m in models])
    bias_variances = assumed[biased]
    for step in range(MAX_STEPS):
        information, pull = np.zeros((len(unknowns), len(unknowns))), np.zeros(len(unknowns))
        for walk in walks:
            walk.reweigh(noises, motion)
            own_information, own_pull = walk.eliminate(unknowns)
            information[np.ix_(walk.columns, walk.columns)] += own_information
            pull[walk.columns] += own_pull
        information, pull = _without_frame(information, pull, unknowns[:size].reshape(-1, 2), within_m)
        strays = np.square(unknowns - expected)[:size].reshape(-1, 2).sum(axis=1) / (STRAY * within_m) ** 2
        prior = 1 / np.concatenate(
            [np.repeat(AXIS_VARIANCE * within_m**2 * np.maximum(strays, 1) ** 2, 2), bias_variances]
        )
        covariance = np.linalg.inv(information / overcount + np.diag(prior))
        change = covariance @ (pull / overcount + prior * (expected - unknowns))
        change *= within_m / max(np.abs(change[:size]).max(), within_m)  # the linearisation holds only so far
        for walk in walks:
            walk.follow(unknowns, change)
        unknowns = unknowns + change

        squares = np.concatenate([walk.squares for walk in walks])
        noises = [noise.learn(squares[kinds == kind], least[kind]) for kind, noise in enumerate(noises)]
        motion = motion.learn(np.concatenate([walk.step_squares for walk in walks]), CALMEST, PLANAR)
        bias_squares = unknowns[size:] ** 2 + covariance.diagonal()[size:]
        bias_variances = (bias_squares + (np.bincount(biased, bias_squares) / np.bincount(biased))[biased]) / 2
        # The weights overstate the information in heavy-tailed errors.
        overcount = _repeats(walks, given_m) * max((noise.degrees + 3) / (noise.degrees + 1) for noise in noises)
        sigmas_m = np.sqrt(covariance.diagonal()[:size].reshape(-1, 2).sum(axis=1))
        if step >= MIN_STEPS and (np.hypot(*change[:size].reshape(-1, 2).T) < SETTLED * sigmas_m).all():
            break
    return NodeFit(unknowns[:size].reshape(-1, 2), sigmas_m, unknowns[size:])


def _without_frame(information: Array, pull: Array, nodes_m: Array, within_m: float) -> tuple[Array, Array]:
    """Return the information and its vector with the map's shift and rotation marginalised out.

    No reading tells where the whole map lies or how it is turned, so any information on that is an error of
    approximation.
    """
    arms_m, moves = nodes_m - nodes_m.mean(axis=0), np.zeros((len(pull), 3))
    reach_m = float(np.abs(arms_m).max()) + within_m
    moves[: nodes_m.size, :2] = np.tile(np.eye(2), (len(nodes_m), 1))
    moves[: nodes_m.size, 2] = (arms_m[:, ::-1] * (-1, 1)).ravel() / reach_m
    ties = information @ moves
    following = np.linalg.solve(moves.T @ ties + np.eye(3) / (100 * within_m) ** 2, ties.T)
    return information - ties @ following, pull - following.T @ (moves.T @ pull)


def _repeats(walks: Sequence[TrackedWalk], nodes_m: Array) -> float:
    """Return how many readings are worth one reading with an independent error.

    An echo belongs to a place and a heading, so its error lasts for a while, and comes again on the next lap.
    """
    side_m = max(float(np.ptp(nodes_m, axis=0).max()), 1e-3) / SQUARES
    keys, errors = [], []
    for walk in walks:
        states, is_moving = walk.states[walk.readings.rounds], walk.is_moving[walk.readings.rounds]
        x, y = (states[:, POSITION] // side_m % 1024).astype(np.intp).T
        heading = 2 * (states[:, VX] > 0) + (states[:, VY] > 0)
        keys.append(((walk.readings.biases * 1024 + x) * 1024 + y) * 5 + np.where(is_moving, heading, 4))
        errors.append(walk.residuals * np.sqrt(walk.weights))
    error = np.concatenate(errors)
    sums = np.bincount(np.unique(np.concatenate(keys), return_inverse=True)[1], error)
    return max(1.0, float(sums @ sums) / max(float(error @ error), 1e-300))
