"""Refines rough positions of nodes from a walk's readings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dopplernet.estimator.models.bearing import BEARING
from dopplernet.estimator.models.bistatic import BISTATIC
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Model, Wave
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.models.rssi import RSSI
from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import AnyReading, Array, Index
from dopplernet.estimator.survey.refine.fit import AXIS_VARIANCE, STRAY, fit
from dopplernet.estimator.survey.refine.walk import TrackedWalk, WalkReadings
from dopplernet.estimator.survey.result import Placement, Survey
from dopplernet.estimator.tracking.batch import LARGEST_VALUE, Batch, batch_of
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.estimator.tracking.tracker import Tracker

PathRow = tuple[float, str, float, float]  # time, target, x and y

# The fit has one node for each reading, learns no gain, and takes it that no reading shows how the map is turned. Each
# of the kinds that are left out breaks one of these rules.
REFINING_KINDS = tuple(kind for kind, model in MODELS.items() if model not in (BISTATIC, RSSI, BEARING))

# The walk is tracked again on the refined nodes, for as long as any node moves by more than `MOVED_SIGMAS`.
MAX_PASSES, MOVED_SIGMAS = 4, 0.5
# There is a warning for a node whose sigma is still this fraction of what it was.
UNHELPED = 0.8
# A path is cut after this many rounds, which bounds the memory, and at any gap too long for the motion to bridge.
PIECE_ROUNDS, GAP_S = 1000, 30.0


def refine(
    readings: Sequence[AnyReading],
    nodes_m: Mapping[str, Sequence[float]],
    within_m: float,
    *,
    wave: Wave,
    target_heights_m: Mapping[str, float],
) -> tuple[Survey, list[PathRow]]:
    """Return the refined positions of the nodes, and the targets' paths.

    The given nodes (x, y, z) may be off by up to `within_m` along x and along y. Raises ValueError if no reading is
    usable: of one of `REFINING_KINDS`, with a value, and from these nodes.
    """
    names = sorted(nodes_m)
    readings = [one for one in readings if is_usable(one, nodes_m)]
    if not readings:
        raise ValueError("none of the readings can be used")
    given_m, heights_m = np.hsplit(np.array([nodes_m[node] for node in names], dtype=float), [2])
    models = [MODELS[kind] for kind in sorted({reading.kind for reading in readings})]
    targets, batch = batch_of(readings, {node: row for row, node in enumerate(names)}, models)
    pairs, biases = np.unique(batch.kinds * len(names) + batch.nodes, return_inverse=True)
    biased_kinds, biased_nodes = np.divmod(pairs, len(names))
    pieces = list(_pieces(batch))
    piece_readings = [_readings_of(batch, rows, given_m.size + biases, models, wave) for rows in pieces]
    above_m = [heights_m[:, 0] - target_heights_m.get(target, 0.0) for target in targets]

    start_m = given_m
    for _ in range(MAX_PASSES):
        tracker = Tracker(
            dict(zip(names, np.hstack([start_m, heights_m]).tolist(), strict=True)),
            carrier_hz=wave.speed_mps / wave.length_m,
            wave_speed_mps=wave.speed_mps,
            target_heights_m=target_heights_m,
        )
        states = np.array([(fix.x_m, fix.y_m, fix.vx_mps, fix.vy_mps) for fix in tracker.smooth(readings)])
        walks = [
            TrackedWalk(batch.times_s[rows], states[rows], own, above_m[batch.slots[rows[0]]], models)
            for rows, own in zip(pieces, piece_readings, strict=True)
        ]
        found = fit(walks, given_m, start_m, within_m, models, biased_kinds)
        if (np.hypot(*(found.nodes_m - start_m).T) < MOVED_SIGMAS * found.sigmas_m).all():
            break
        start_m = found.nodes_m

    for rows, walk in zip(pieces, walks, strict=True):
        states[rows] = walk.states
    path = [
        (time_s, targets[slot], x_m, y_m)
        for time_s, slot, (x_m, y_m) in zip(
            batch.times_s.tolist(), batch.slots.tolist(), states[:, POSITION].tolist(), strict=True
        )
    ]
    places = np.column_stack([found.nodes_m, found.sigmas_m]).tolist()
    placed = {node: Placement(*place) for node, place in zip(names, places, strict=True)}
    offsets_m = {
        names[node]: float(bias)
        for kind, node, bias in zip(biased_kinds, biased_nodes, found.biases, strict=True)
        if models[kind] is RANGE
    }
    return Survey(placed, {}, list(_warnings(placed, nodes_m, within_m)), offsets_m=offsets_m), path


def is_usable(reading: AnyReading, nodes_m: Mapping[str, Sequence[float]]) -> bool:
    if reading.kind not in REFINING_KINDS or reading.node not in nodes_m or not abs(reading.value) <= LARGEST_VALUE:
        return False
    return not MODELS[reading.kind].has_reference or reading.node != reading.reference in nodes_m


def _warnings(
    placed: Mapping[str, Placement], nodes_m: Mapping[str, Sequence[float]], within_m: float
) -> Iterator[str]:
    moves_m = {node: math.dist(place[:2], nodes_m[node][:2]) for node, place in placed.items()}
    if strays := [node for node, move_m in moves_m.items() if move_m > STRAY * within_m]:
        yield (
            f"{name_some(strays)}: ended up to {max(moves_m.values()):.1f} m from the given place, which was to be "
            f"within {within_m:g} m; check that place, the ids and the carrier"
        )
    given_sigma_m = math.sqrt(2 * AXIS_VARIANCE) * within_m
    if unhelped := [node for node, place in placed.items() if place.sigma_m > UNHELPED * given_sigma_m]:
        yield f"{name_some(unhelped)}: the walk tells little of the place; walk for longer, briskly, and pass close by"


def _pieces(batch: Batch) -> Iterator[Index]:
    """Yield the rounds of each piece into which the targets' paths are cut."""
    order = np.argsort(batch.slots, kind="stable")
    breaks = (np.diff(batch.slots[order]) != 0) | (np.diff(batch.times_s[order]) > GAP_S)
    for rows in np.split(order, np.flatnonzero(breaks) + 1):
        yield from np.array_split(rows, math.ceil(len(rows) / PIECE_ROUNDS))


def _readings_of(batch: Batch, rows: Index, biases: Index, models: Sequence[Model], wave: Wave) -> WalkReadings:
    sizes = batch.bounds[rows + 1] - batch.bounds[rows]
    rounds = np.repeat(np.arange(len(rows)), sizes)
    own = np.arange(len(rounds)) + (batch.bounds[rows] - np.cumsum(sizes) + sizes)[rounds]
    kinds, groups = batch.kinds[own], batch.groups[own]
    numbers = np.cumsum((np.diff(rounds, prepend=0) != 0) | (np.diff(groups, prepend=0) != 0))
    values: Array = batch.values[own] * np.array([model.unit(wave) for model in models])[kinds]
    return WalkReadings(rounds, batch.nodes[own], kinds, np.where(groups > 0, numbers, -1), biases[own], values)
