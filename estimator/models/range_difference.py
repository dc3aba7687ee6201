"""A difference of ranges in metres: d = r(node) - r(reference).

Errors belong to the two paths and not to their difference, so differences that share a node are correlated. They are
therefore turned back into ranges with one unknown offset for each set of linked nodes. That is exact whichever pairs
were taken, and an echo then spoils one range and not several differences.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import RANGE, distance
from dopplernet.estimator.records import Array, Index

RANGE_DIFFERENCE = Model(
    "range_difference_m", distance, RANGE.noise, nodes_needed=4, shares_offset=True, has_reference=True
)


@lru_cache(maxsize=256)
def undifference(pairs: tuple[tuple[int, int], ...]) -> tuple[Index, Index, Array]:
    """The pairs' nodes, set by set; each one's set; and the matrix that takes the differences to their values."""
    nodes, columns = np.unique(pairs, return_inverse=True)
    columns = columns.reshape(-1, 2)
    sets = np.arange(len(nodes))
    for node, reference in columns:
        sets[sets == sets[node]] = sets[reference]
    D = np.eye(len(nodes))[columns[:, 0]] - np.eye(len(nodes))[columns[:, 1]]
    order = np.argsort(sets, kind="stable")
    return nodes[order], sets[order], np.linalg.pinv(D, 1e-9)[order].astype(np.float64)
