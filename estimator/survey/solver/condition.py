"""Combines a map's posterior with the surveyed nodes and the tapes, and gives each node's variances."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.frame import Frame
from dopplernet.estimator.survey.solver.normal import Normal
from dopplernet.estimator.survey.solver.solve import FRAME_SIGMA_M
from dopplernet.estimator.survey.solver.state import OFFSET

HAND_SIGMA_M = 0.01
SCALE_SIGMA = 0.2


def condition(
    names: Sequence[str], nodes: Array, posterior: Normal, overconfidence: float, frame: Frame
) -> tuple[Array, Array]:
    """Return the nodes in the site's frame and their variances, leaving out the variance of an unfixed frame.

    This is kriging. The map may shift, turn and stretch as a whole, and it bends as its posterior allows.
    """
    size = posterior.node_size
    nodes = nodes[:, :size].copy()
    A, misses_m = _constraints({name: row for row, name in enumerate(names)}, nodes, frame)
    G, way_sigmas = _ways(nodes, frame)
    Q = _open_ways(nodes, frame)

    CA, CQ = (overconfidence * posterior.covariance_times(one) if one.size else one for one in (A.T, Q))
    weights = np.linalg.inv(A @ CA + (HAND_SIGMA_M / frame.scale) ** 2 * np.eye(len(A)))
    K, AG = CA @ weights, A @ G
    F, W = G - K @ AG, np.linalg.inv(AG.T @ weights @ AG + np.diag(way_sigmas**-2))
    nodes += (K @ misses_m + F @ (W @ AG.T @ weights @ misses_m)).reshape(nodes.shape)

    CQ, F = CQ - K @ (CA.T @ Q), F - Q @ (Q.T @ F)
    variances = overconfidence * posterior.variances() - (K * CA).sum(axis=1) + (F @ W * F).sum(axis=1)
    variances += (Q * (Q @ (Q.T @ CQ) - 2 * CQ)).sum(axis=1)
    nodes[:, :OFFSET], nodes[:, OFFSET:] = frame.apply(nodes[:, :OFFSET]), frame.scale * nodes[:, OFFSET:]
    return nodes, frame.scale**2 * np.abs(variances).reshape(nodes.shape)


def _constraints(rows: dict[str, int], nodes: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the Jacobian of the surveyed positions and tapes, and their residuals, in the map's frame."""
    A = np.zeros((2 * len(frame.used.surveyed_m) + len(frame.used.tapes), *nodes.shape))
    misses_m = list[float]()
    for node, given_m in frame.used.surveyed_m.items():
        A[len(misses_m) : len(misses_m) + 2, rows[node], :OFFSET] = np.eye(2)
        misses_m += list(frame.undo(np.array(given_m)) - nodes[rows[node], :OFFSET])
    for tape in frame.used.tapes:
        between_m = (nodes[rows[tape.one]] - nodes[rows[tape.other]])[:OFFSET]
        length_m = float(np.linalg.norm(between_m)) + 1e-9
        A[len(misses_m), [rows[tape.one], rows[tape.other]], :OFFSET] = np.outer([1, -1], between_m / length_m)
        misses_m.append(tape.length_m / frame.scale - length_m)
    return A.reshape(len(A), nodes.size), np.array(misses_m)


def _motions(nodes: Array, centre_m: Array) -> Array:
    """Return how the nodes move if the whole map turns, shifts along x or y, or stretches, as four columns."""
    arms_m, ways = nodes[:, :OFFSET] - centre_m, np.zeros((4, *nodes.shape))
    ways[0, :, :OFFSET], ways[1, :, 0], ways[2, :, 1], ways[3, :, :OFFSET] = arms_m[:, ::-1] * [-1, 1], 1, 1, arms_m
    return ways.reshape(4, -1).T


def _ways(nodes: Array, frame: Frame) -> tuple[Array, Array]:
    """Return the four motions of the whole map, and the prior sigma of each."""
    has_scale = bool(frame.used.tapes) or len(frame.used.surveyed_m) >= 2
    sigmas = np.array([1.0, FRAME_SIGMA_M, FRAME_SIGMA_M, SCALE_SIGMA if has_scale else 1e-6])
    return _motions(nodes, nodes[:, :OFFSET].mean(axis=0)), sigmas


def _open_ways(nodes: Array, frame: Frame) -> Array:
    """Return the motions of the whole map that the surveyed nodes leave free, as orthonormal columns."""
    surveyed_m = [frame.undo(np.array(place_m)) for place_m in frame.used.surveyed_m.values()]
    ways = _motions(nodes, surveyed_m[0] if surveyed_m else nodes[:, :OFFSET].mean(axis=0))
    ways = ways[:, : {0: 3, 1: 1}.get(len(surveyed_m), 0)]
    return np.asarray(ways / np.linalg.norm(ways, axis=0))
