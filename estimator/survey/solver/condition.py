"""Combines a map's posterior with the surveyed nodes and the tapes, and gives each node's variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.frame import Frame
from dopplernet.estimator.survey.solver.solve import Prior

HAND_SIGMA_M = 0.01
SCALE_SIGMA = 0.2
# Keeps the matrix invertible where the frame is open.
FRAME_SIGMA_M = 100.0
COLUMNS_AT_ONCE = 256


def condition(names: Sequence[str], posterior: Prior, frame: Frame) -> tuple[Array, Array]:
    """Positions in the site's frame, and variances of x and y together, leaving out what an open frame would add.

    The unknowns are corrections to the nodes and the offset, and a correction to the scale.
    """
    count, size = len(names), 2 * len(names) + 2
    positions_m = frame.apply(posterior.mean[:-1].reshape(-1, 2))
    arms_m = (positions_m - positions_m.mean(axis=0)).ravel()
    to_site = sparse.block_diag([sparse.kron(sparse.eye_array(count), frame.matrix.T), np.empty((0, 1))])
    moves = sparse.csr_array(sparse.hstack([to_site, arms_m[:, None]]))

    rows, residuals_m = _constraints({name: row for row, name in enumerate(names)}, positions_m, frame)
    J = rows @ moves / HAND_SIGMA_M
    scale_information = SCALE_SIGMA**-2 if frame.used.tapes or len(frame.used.surveyed_m) >= 2 else 1e12
    information = sparse.block_diag([posterior.information, np.array([[scale_information]])])
    factors = splu(sparse.csc_array(information + J.T @ J + sparse.eye_array(size) / FRAME_SIGMA_M**2))
    correction = factors.solve(J.T @ residuals_m / HAND_SIGMA_M)

    open_ways = _open_ways(positions_m, frame)
    variances_m2 = np.empty(2 * count)
    for start in range(0, 2 * count, COLUMNS_AT_ONCE):
        some = slice(start, start + COLUMNS_AT_ONCE)
        columns = moves[some].toarray().T - (moves.T @ open_ways) @ open_ways[some].T
        variances_m2[some] = (columns * factors.solve(columns)).sum(axis=0)
    return positions_m + (moves @ correction).reshape(-1, 2), np.abs(variances_m2.reshape(-1, 2).sum(axis=1))


def _constraints(rows: dict[str, int], positions_m: Array, frame: Frame) -> tuple[sparse.csr_array, Array]:
    J = sparse.lil_array((2 * len(frame.used.surveyed_m) + len(frame.used.tapes), positions_m.size))
    residuals_m = list[float]()
    for node, given_m in frame.used.surveyed_m.items():
        for axis in (0, 1):
            J[len(residuals_m), 2 * rows[node] + axis] = 1
            residuals_m.append(given_m[axis] - positions_m[rows[node], axis])
    for tape in frame.used.tapes:
        between_m = positions_m[rows[tape.one]] - positions_m[rows[tape.other]]
        length_m = float(np.linalg.norm(between_m)) + 1e-9
        for axis in (0, 1):
            J[len(residuals_m), 2 * rows[tape.one] + axis] = between_m[axis] / length_m
            J[len(residuals_m), 2 * rows[tape.other] + axis] = -between_m[axis] / length_m
        residuals_m.append(tape.length_m - length_m)
    return J.tocsr(), np.array(residuals_m)


def _open_ways(positions_m: Array, frame: Frame) -> Array:
    """Orthonormal columns: the ways in which the whole map can still move."""
    surveyed_m = list(frame.used.surveyed_m.values())
    arms_m = positions_m - (surveyed_m[0] if surveyed_m else positions_m.mean(axis=0))
    ways = [arms_m[:, ::-1] * [-1, 1], np.tile([1, 0], (len(arms_m), 1)), np.tile([0, 1], (len(arms_m), 1))]
    columns = np.array(ways, dtype=float).reshape(3, -1)[: {0: 3, 1: 1}.get(len(surveyed_m), 0)].T
    return np.asarray(columns / np.linalg.norm(columns, axis=0))
