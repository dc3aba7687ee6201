"""Sorts readings into rounds, and rounds into steps that hold at most one round of each target."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dopplernet.estimator.batch import Index, Mask
from dopplernet.estimator.records import KINDS, Array, Reading, Round

# Readings in one step. More would only push its arrays out of the processor's cache.
MOST_CELLS = 2048
MOST_READINGS_A_ROUND = 20_000
LARGEST_VALUE = 1e12
_KIND_NUMBERS = {kind: number for number, kind in enumerate(KINDS)}


class CrowdedRoundError(ValueError):
    pass


def check_kinds(readings: Sequence[Reading]) -> None:
    if unknown := {reading.kind for reading in readings} - _KIND_NUMBERS.keys():
        raise ValueError(f"there is no kind of reading {unknown.pop()!r}; use one of {', '.join(KINDS)}")


def _changes(columns: Array) -> Mask:
    """Where a column differs from the one before."""
    changes = np.ones(columns.shape[1], dtype=bool)
    changes[1:] = (columns[:, 1:] != columns[:, :-1]).any(axis=0)
    return changes


class RoundTable:
    """Rounds in order of time, then of target. `rows` numbers the nodes whose readings can be used."""

    def __init__(self, readings: Sequence[Reading], rows: Mapping[str, int]) -> None:
        check_kinds(readings)
        self.names = sorted({reading.target for reading in readings})
        numbers = {name: number for number, name in enumerate(self.names)}
        columns = np.empty((5, len(readings)))
        columns[0] = [reading.value for reading in readings]
        columns[1] = [_KIND_NUMBERS[reading.kind] for reading in readings]
        columns[2] = [rows.get(reading.node, -1) for reading in readings]
        columns[3] = [numbers[reading.target] for reading in readings]
        columns[4] = [reading.time_s for reading in readings]
        if not np.isfinite(columns[-1]).all():
            raise ValueError("a reading's time must be finite")
        # What cannot be used stays as a blank, so that its round still gets a fix.
        columns[:3, (columns[2] < 0) | ~(np.abs(columns[0]) <= LARGEST_VALUE)] = [[0], [0], [-1]]
        columns = columns[:, np.lexsort(columns)]
        columns = columns[:, _changes(columns)]
        self._values: Array = columns[0]
        self._kinds, self._nodes = columns[1:3].astype(np.intp)

        self._starts = np.flatnonzero(_changes(columns[3:]))
        self._sizes = np.append(self._starts[1:], len(self._values)) - self._starts
        self.targets: Index = columns[3, self._starts].astype(np.intp)
        self.times_s: Array = columns[4, self._starts]
        if (most := self._sizes.max(initial=0)) > MOST_READINGS_A_ROUND:
            raise CrowdedRoundError(
                f"{most} readings share one time and target, and the limit is {MOST_READINGS_A_ROUND}"
            )

    @classmethod
    def of_rounds(cls, rounds: Sequence[Round], rows: Mapping[str, int]) -> RoundTable:
        blank = [Reading(0.0, "", "", KINDS[0], math.nan)]
        return cls(
            [Reading(one.time_s, one.target, *each[2:]) for one in rounds for each in one.readings or blank], rows
        )

    def first_times_s(self) -> dict[str, float]:
        _, first = np.unique(self.targets, return_index=True)
        return dict(zip(self.names, self.times_s[first].tolist(), strict=True))

    def steps(self) -> Iterator[Index]:
        """Every target's first round, then every target's second, and so on."""
        if len(self.targets) == 1:
            yield np.zeros(1, dtype=np.intp)
        elif len(self.targets):
            by_target = np.argsort(self.targets, kind="stable")
            ranks = np.arange(len(by_target)) - np.searchsorted(self.targets[by_target], self.targets[by_target])
            ordered = by_target[np.argsort(ranks, kind="stable")]
            for step in np.split(ordered, np.cumsum(np.bincount(ranks))[:-1]):
                most = max(1, MOST_CELLS // self._sizes[step].max())
                yield from (step[start : start + most] for start in range(0, len(step), most))

    def padded(self, rounds: Index) -> tuple[Mask, Index, Index, Array]:
        """Which cells hold a reading, and their nodes, kinds and values."""
        starts, sizes = self._starts[rounds, None], self._sizes[rounds, None]
        columns = np.arange(sizes.max())
        cells = starts + np.minimum(columns, sizes - 1)
        nodes = self._nodes[cells]
        return (columns < sizes) & (nodes >= 0), np.maximum(nodes, 0), self._kinds[cells], self._values[cells]
