"""Sorts readings into rounds, and rounds into steps that hold at most one round of each target."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import KINDS, Array, Reading
from dopplernet.estimator.tracking.batch import Index, Mask

# Readings in one step. More would only push its arrays out of the processor's cache.
MAX_CELLS = 2048
MAX_READINGS_A_ROUND = 20_000
LARGEST_VALUE = 1e12
_KIND_NUMBERS = {kind: number for number, kind in enumerate(KINDS)}


class CrowdedRoundError(ValueError):
    pass


class Step(NamedTuple):
    """At most one round of each target. Readings are (rounds, n); those not `present` are padding."""

    targets: list[str]
    times_s: Array
    present: Mask
    nodes: Index
    kinds: Index
    values: Array


def check_kinds(readings: Iterable[Reading]) -> None:
    if unknown := {reading.kind for reading in readings} - _KIND_NUMBERS.keys():
        raise ValueError(f"there is no kind of reading {unknown.pop()!r}; use one of {', '.join(KINDS)}")


def steps_of(readings: Sequence[Reading], rows: Mapping[str, int]) -> list[Step]:
    """Every target's first round, then every target's second, and so on. `rows` numbers the usable nodes."""
    if not readings:
        return []
    names = sorted({reading.target for reading in readings})
    values, kinds, nodes, targets, times_s = columns = _sorted_columns(readings, rows, names)
    kinds, nodes, starts = kinds.astype(np.intp), nodes.astype(np.intp), np.flatnonzero(_changes(columns[3:]))
    sizes, targets = np.diff(starts, append=len(values)), targets[starts].astype(np.intp)
    if (limit := sizes.max()) > MAX_READINGS_A_ROUND:
        raise CrowdedRoundError(f"{limit} readings share one time and target, and the limit is {MAX_READINGS_A_ROUND}")
    steps = []
    for rounds in _by_rank(targets, sizes):
        places = np.arange(sizes[rounds].max())
        cells = starts[rounds, None] + np.minimum(places, sizes[rounds, None] - 1)
        present = (places < sizes[rounds, None]) & (nodes[cells] >= 0)
        padded = (present, np.maximum(nodes[cells], 0), kinds[cells], values[cells])
        steps.append(Step([names[target] for target in targets[rounds]], times_s[starts[rounds]], *padded))
    return steps


def _sorted_columns(readings: Sequence[Reading], rows: Mapping[str, int], names: Sequence[str]) -> Array:
    """Value, kind, node, target and time, in order of time and then of target, without repeats."""
    check_kinds(readings)
    numbers = {name: number for number, name in enumerate(names)}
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
    return columns[:, _changes(columns)]


def _changes(columns: Array) -> Mask:
    """Where a column differs from the one before."""
    changes = np.ones(columns.shape[1], dtype=bool)
    changes[1:] = (columns[:, 1:] != columns[:, :-1]).any(axis=0)
    return changes


def _by_rank(targets: Index, sizes: Index) -> list[Index]:
    """The rounds of each step."""
    if len(targets) == 1:
        return [np.zeros(1, dtype=np.intp)]
    by_target = np.argsort(targets, kind="stable")
    ranks = np.arange(len(by_target)) - np.searchsorted(targets[by_target], targets[by_target])
    steps = []
    for rounds in np.split(by_target[np.argsort(ranks, kind="stable")], np.cumsum(np.bincount(ranks))[:-1]):
        limit = max(1, MAX_CELLS // sizes[rounds].max())
        steps += [rounds[start : start + limit] for start in range(0, len(rounds), limit)]
    return steps
