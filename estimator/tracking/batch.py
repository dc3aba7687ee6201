"""Many rounds as flat arrays, and the fixes that a bank of filters makes of them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple, Protocol, get_args

import numpy as np

from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range_difference import undifference
from dopplernet.estimator.models.state import SPATIAL
from dopplernet.estimator.records import AnyReading, Array, Index, Mask, Start, Status

MAX_READINGS_A_ROUND = 20_000
MAX_DIFFERENCES_A_ROUND = 500
LARGEST_VALUE = 1e12
STATUSES: tuple[Status, ...] = get_args(Status)
OK, RESTING, COASTING, SEARCHING = map(STATUSES.index, ("ok", "resting", "coasting", "searching"))
_VALUE, _REFERENCE, _NODE, _KIND, _TARGET, _TIME = range(6)


class CrowdedRoundError(ValueError):
    pass


class Batch(NamedTuple):
    """Rounds in order of time. A round's readings lie from its bound to the next, with each group together."""

    slots: Index
    times_s: Array
    bounds: Index
    # For each reading:
    nodes: Index
    kinds: Index
    groups: Index  # within a round, those with the same number above 0 share an unknown offset
    values: Array
    references: Index  # the second node of a bistatic reading, or -1


class Fixes(NamedTuple):
    """What a bank of filters makes of a batch."""

    # For each round:
    states: Array
    covariances: Array
    readings_used: Index
    statuses: Index
    # Only `auto` fills in the rest, for its integrity stage and for the diagnosis.
    log_weights: Array  # of the hypotheses that the fix covers
    scales_m: Array  # the size of the layout, as seen from the fix
    resting: Array  # the probability of that
    alarms: Mask  # too many readings have been outliers of late
    rate_errors: Array  # the lasting error of rates, in sigmas of their model
    # For each reading:
    misses: Array  # how far it is from what the other readings say, in sigmas, before its node's bias is taken off
    repeats: Index  # if it was left out as stuck, how often its value has now been repeated

    @classmethod
    def blank(cls, batch: Batch) -> Fixes:
        rounds = len(batch.slots)
        return cls(
            states=np.zeros((rounds, SPATIAL)),
            covariances=np.zeros((rounds, SPATIAL, SPATIAL)),
            readings_used=np.zeros(rounds, dtype=np.intp),
            statuses=np.zeros(rounds, dtype=np.intp),
            log_weights=np.full(rounds, -np.inf),
            scales_m=np.zeros(rounds),
            resting=np.zeros(rounds),
            alarms=np.zeros(rounds, dtype=bool),
            rate_errors=np.zeros(rounds),
            misses=np.full(len(batch.values), np.nan),
            repeats=np.zeros(len(batch.values), dtype=np.intp),
        )


class Bank(Protocol):
    """The filters of many targets, each in a numbered slot."""

    def takes(self, model: Model) -> bool: ...

    def begin(self, slot: int, start: Start | None, time_s: float, height_m: float) -> None:
        """Start a track afresh. Slots are first used in order."""
        ...

    def step(self, batch: Batch, rows: range, fixes: Fixes) -> None:
        """Fuse these rounds, and fill in their fixes."""
        ...

    def save(self, slot: int) -> object: ...

    def restore(self, slot: int, saved: object) -> None: ...


def batch_of(
    readings: Sequence[AnyReading], rows: Mapping[str, int], models: Sequence[Model]
) -> tuple[list[str], Batch]:
    """The targets, and a batch whose slots count in that list. `rows` numbers the usable nodes.

    A reading that cannot be used, as of a kind that is not among the models, is left out. Its round stays.
    """
    names = sorted({reading.target for reading in readings})
    table = _sorted_table(readings, rows, names, models)
    opens = _changes(table[_TARGET:])
    slots = table[_TARGET, opens].astype(np.intp)
    times_s = table[_TIME, opens]
    usable = table[_NODE] >= 0
    rounds = np.cumsum(opens)[usable] - 1
    values = table[_VALUE, usable]
    references, nodes, kinds = table[_REFERENCE:_TARGET, usable].astype(np.intp)
    if (largest := np.bincount(rounds, minlength=1).max()) > MAX_READINGS_A_ROUND:
        raise CrowdedRoundError(
            f"{largest} readings share one time and target, and the limit is {MAX_READINGS_A_ROUND}"
        )
    groups = np.array([number * model.shares_offset for number, model in enumerate(models, start=1)])[kinds]
    is_difference = (references >= 0) & ~np.array([model.is_bistatic for model in models])[kinds]
    if is_difference.any():
        columns = _undifferenced(is_difference, rounds, nodes, references, kinds, groups, values)
        rounds, nodes, references, kinds, groups, values = columns
    bounds = np.searchsorted(rounds, np.arange(len(slots) + 1))
    return names, Batch(slots, times_s, bounds, nodes.copy(), kinds.copy(), groups, values, references.copy())


def _sorted_table(
    readings: Sequence[AnyReading], rows: Mapping[str, int], names: Sequence[str], models: Sequence[Model]
) -> Array:
    """A column for each reading, in order of time and then of target, without repeats."""
    numbers, kinds = ({name: at for at, name in enumerate(own)} for own in (names, [model.kind for model in models]))
    table = np.full((6, len(readings)), -1.0)
    table[_TIME], table[_VALUE] = (np.fromiter(map(attrgetter(name), readings), float) for name in ("time_s", "value"))
    for row, name, known in ((_TARGET, "target", numbers), (_NODE, "node", rows), (_KIND, "kind", kinds)):
        table[row] = np.fromiter(map(known.get, map(attrgetter(name), readings), itertools.repeat(-1)), np.intp)
    if not np.isfinite(table[_TIME]).all():
        raise ValueError("a reading's time must be finite")
    paired = np.array([*(model.has_reference for model in models), False])[table[_KIND].astype(np.intp)]
    table[_REFERENCE, paired] = [rows.get(readings[at].reference, -1) for at in np.flatnonzero(paired).tolist()]
    unusable = (table[_KIND] < 0) | ~(np.abs(table[_VALUE]) <= LARGEST_VALUE)
    is_bistatic = np.array([*(model.is_bistatic for model in models), False])[table[_KIND].astype(np.intp)]
    unusable |= paired & (table[_REFERENCE] < 0)
    unusable |= paired & ~is_bistatic & (table[_REFERENCE] == table[_NODE])
    table[:_TARGET, unusable] = -1
    table = table[:, np.lexsort(table)]
    return table[:, _changes(table)]


def _changes(table: Array | Index) -> Mask:
    """Where a column differs from the one before."""
    changes = np.ones(table.shape[1], dtype=bool)
    changes[1:] = (table[:, 1:] != table[:, :-1]).any(axis=0)
    return changes


def _undifferenced(
    is_difference: Mask, rounds: Index, nodes: Index, references: Index, kinds: Index, groups: Index, values: Array
) -> tuple[Index, Index, Index, Index, Index, Array]:
    """Returns the same columns, with each round's differences turned into one value for each of their nodes."""
    plain = ~is_difference
    paired = np.flatnonzero(is_difference)
    last_group = groups.max()
    parts = [(rounds[plain], nodes[plain], references[plain], kinds[plain], groups[plain], values[plain])]
    for own in np.split(paired, np.flatnonzero(_changes(np.array([rounds[paired], kinds[paired]])))[1:]):
        if len(own) > MAX_DIFFERENCES_A_ROUND:
            limit = MAX_DIFFERENCES_A_ROUND
            raise CrowdedRoundError(f"{len(own)} differences share one time and target, and the limit is {limit}")
        linked, sets, matrix = undifference(tuple(zip(nodes[own].tolist(), references[own].tolist(), strict=True)))
        round_, kind = np.full(len(linked), rounds[own[0]]), np.full(len(linked), kinds[own[0]])
        own_groups = (sets + 1) * (last_group + 1) + kind
        parts.append((round_, linked, np.full(len(linked), -1), kind, own_groups, matrix @ values[own]))
    rounds, nodes, references, kinds, groups, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rounds, kind="stable")
    return rounds[order], nodes[order], references[order], kinds[order], groups[order], values[order]
