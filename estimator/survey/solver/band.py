"""A symmetric positive definite band matrix, such as the information on nodes that are ordered along a site."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from dopplernet.estimator.records import Array, Index

BLOCK = 64


class Band:
    """Holds the matrix's lower half in LAPACK's band storage. `factorise` replaces it by its Cholesky factor."""

    def __init__(self, size: int, width: int) -> None:
        self.size, self.width = size, min(width, size - 1)
        self.diagonals = np.zeros((self.width + 1, size), order="F")
        self._flat = self.diagonals.ravel("F")

    def add(self, rows: Index, columns: Index, values: Array) -> None:
        """Add values at these rows and columns. Any above the diagonal or outside the band must be zero."""
        np.add.at(self._flat, (rows + columns * self.width).ravel(), values.ravel())

    def factorise(self) -> None:
        self.diagonals, failure = lapack.dpbtrf(self.diagonals, lower=1, overwrite_ab=1)
        if failure:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, columns: Array) -> Array:
        return np.asarray(lapack.dpbtrs(self.diagonals, columns, lower=1)[0])

    def whiten(self, rows: slice, columns: Array) -> Array:
        """Return the factor's inverse times `columns`, which is overwritten. The rows must be coupled to no others."""
        return np.asarray(lapack.dtbtrs(self.diagonals[:, rows], columns, uplo="L", overwrite_b=1)[0])

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse by Takahashi's recursion, which needs the inverse only within the band.

        That part is held in a window that slides up the diagonal. The window wraps round, so each new block overwrites
        the farthest.
        """
        span = BLOCK * math.ceil(max(self.width, 1) / BLOCK)
        diagonal, window = np.empty(self.size), np.zeros((span, span))
        for first in reversed(range(0, self.size, BLOCK)):
            panel, at = self._panel(first, span), first % span
            count = panel.shape[1]
            inverse = lapack.dtrtri(panel[:count], lower=1)[0]
            gain = np.roll(panel[BLOCK:] @ inverse, at + BLOCK, axis=0)
            beside, own = -(window @ gain), slice(at, at + count)
            window[:, own], window[own] = beside, beside.T
            window[own, own] = inverse.T @ inverse - gain.T @ beside
            diagonal[first : first + count] = window.diagonal()[own]
        return diagonal

    def _panel(self, first: int, span: int) -> Array:
        """Return a block's columns as a dense matrix, from the diagonal down to `span` rows below the block."""
        columns = self.diagonals[:, first : first + BLOCK].T
        padded = np.zeros((len(columns), BLOCK + span + 1))
        padded[:, : self.width + 1] = columns
        # Read as if they were one shorter, each column starts a row lower than the last.
        return padded.ravel()[: -len(columns)].reshape(len(columns), -1).T
