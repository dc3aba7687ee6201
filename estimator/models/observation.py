"""One round as arrays, for filters that take one round at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dopplernet.estimator.models.model import Model, Wave
from dopplernet.estimator.records import Array, Index, Mask


@dataclass(frozen=True, slots=True)
class Observation:
    """Each array has a row for each reading, and values are in their readings' own units."""

    time_s: float
    nodes_m: Array  # with z as the height above the target
    values: Array
    models: Sequence[Model]
    groups: Index  # readings with the same number above 0 share an unknown offset
    wave: Wave
    # The second node of each bistatic reading, given as in `nodes_m`. The rows of other readings mean nothing.
    references_m: Array | None = None

    @classmethod
    def of(
        cls, model: Model, time_s: float, nodes_m: Array, values: Array, wave: Wave, references_m: Array | None = None
    ) -> Observation:
        """Of one kind."""
        groups = np.full(len(values), int(model.shares_offset))
        return cls(time_s, nodes_m, values, [model] * len(values), groups, wave, references_m)

    def is_of(self, model: Model) -> Mask:
        return np.array([own is model for own in self.models], dtype=bool)

    @property
    def sigmas(self) -> Array:
        """The noise that each reading's model assumes."""
        return np.array([model.noise.sigma / abs(model.unit(self.wave)) for model in self.models])

    def linearize(self, state: Array) -> tuple[Array, Array]:
        """The expected values, without any shared offset, and their Jacobian."""
        expected = np.zeros(len(self.values))
        H = np.zeros((len(self.values), len(state)))
        for model in {model.kind: model for model in self.models}.values():
            rows = self.is_of(model)
            unit = model.unit(self.wave)
            values, jacobian = model.linearize(state, self.nodes_m[rows])
            if model.is_bistatic:
                if self.references_m is None:
                    raise ValueError(f"a {model.kind} has a second node; give its position in references_m")
                second_values, second_jacobian = model.linearize(state, self.references_m[rows])
                values = values + second_values
                jacobian = jacobian + second_jacobian
            if model.period:
                values = values + model.period * np.round((self.values[rows] * unit - values) / model.period)
            expected[rows], H[rows] = values / unit, jacobian / unit
        return expected, H

    def without_offset(self, state: Array) -> tuple[Array, Array]:
        """The residuals and their Jacobian, with each group replaced by its decorrelated differences."""
        expected, H = self.linearize(state)
        rows = np.column_stack([self.values - expected, H])
        shared = (rows[self.groups == group] for group in set(self.groups.tolist()) - {0})
        rows = np.vstack([*(_decorrelated_differences(len(own)) @ own for own in shared), rows[self.groups == 0]])
        return rows[:, 0], rows[:, 1:]


@cache
def _decorrelated_differences(count: int) -> Array:
    """Differences of neighbouring readings, multiplied by the inverse root of D D'."""
    D = np.diff(np.eye(count), axis=0)
    return np.linalg.solve(np.linalg.cholesky(D @ D.T), D).astype(np.float64)
