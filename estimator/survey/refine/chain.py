"""Linear algebra for a path, whose information matrix is block tridiagonal: each state is tied only to the next."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from dopplernet.estimator.models.state import PLANAR
from dopplernet.estimator.records import Array

# Where each entry of a block column, from its diagonal down, lies.
_ROWS, _COLUMNS = np.tril_indices(2 * PLANAR, m=PLANAR)


class Chain:
    """The Cholesky factor of a path's information matrix."""

    def __init__(self, own: Array, to_next: Array) -> None:
        """`own` holds the blocks (states, 4, 4) on the diagonal, and `to_next` the blocks below them."""
        band = np.zeros((2 * PLANAR, len(own), PLANAR))
        band[_ROWS - _COLUMNS, :, _COLUMNS] = np.concatenate([own, to_next], axis=1)[:, _ROWS, _COLUMNS].T
        self._root = cholesky_banded(band.reshape(2 * PLANAR, -1), lower=True)

    def solve(self, columns: Array) -> Array:
        return np.asarray(cho_solve_banded((self._root, True), columns, check_finite=False))

    def covariances(self) -> tuple[Array, Array]:
        """Return the covariance of each state, and the cross-covariance between each state and the next."""
        band = self._root.reshape(2 * PLANAR, -1, PLANAR)
        blocks = np.zeros((band.shape[1], 2 * PLANAR, PLANAR))
        blocks[:, _ROWS, _COLUMNS] = band[_ROWS - _COLUMNS, :, _COLUMNS].T
        inverse = np.linalg.inv(blocks[:, :PLANAR])
        P, gains = inverse.swapaxes(1, 2) @ inverse, -(blocks[:, PLANAR:] @ inverse).swapaxes(1, 2)
        # The smoother's recursion P[k] += G[k] P[k + 1] G[k]', over spans that double, so that Python does not loop.
        G, span = gains.copy(), 1
        while span < len(P):
            P[:-span] += G[:-span] @ P[span:] @ G[:-span].swapaxes(1, 2)
            G[:-span] = G[:-span] @ G[span:]
            span *= 2
        return P, gains[:-1] @ P[1:]
