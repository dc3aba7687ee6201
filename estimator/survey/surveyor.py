"""Central SLAT: places nodes from their ranges to moving tags, and says where the tags were."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dopplernet.estimator.records import SPEED_OF_LIGHT_MPS, AnyReading
from dopplernet.estimator.survey import reasons
from dopplernet.estimator.survey.frame import Frame, References, Tape, find_frame
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.result import Height, PathPoint, Placement, Survey
from dopplernet.estimator.survey.solver.atlas import Atlas
from dopplernet.estimator.survey.solver.condition import condition
from dopplernet.estimator.survey.solver.heights import first_heights_m, found_heights_m
from dopplernet.estimator.survey.solver.path import follow
from dopplernet.estimator.survey.solver.state import LIFT, OFFSET, X, Y
from dopplernet.estimator.survey.solver.submap import Held, Submap
from dopplernet.estimator.survey.solver.walls import known_lengths, rethink
from dopplernet.estimator.survey.thinning import worth_keeping

# A given position counts as wrong if it is off by more than this, plus a few sigmas of a range.
TOLERANCE_M, TOLERANCE_SIGMAS = 0.15, 3.0
SAME_SCALE = 0.003
# How many ranges are held, as (the minimum, the number for each node). The others are linearised only once.
HELD_AT_ONCE, HELD_IN_BATCHES = (200_000, 300), (2000, 50)
# A batch that is smaller than this fraction of what is held waits for the next.
LEAST_BATCH_FRACTION = 0.04


def tolerance_m(range_noise_m: float) -> float:
    return TOLERANCE_M + TOLERANCE_SIGMAS * range_noise_m


class Surveyor:
    """Places nodes from their ranges to moving tags. Call `add` with the readings, and then `result`.

    `nodes_m` gives each node's x, y and z. Its x and y are NaN unless it is already surveyed. With `batch_events`, the
    surveyor takes that many events at a time, and holds few. With three `dimensions`, the heights of unsurveyed nodes
    are first guesses. `report` is called with the number of nodes placed, as that grows. With `is_patient`, more random
    starts are tried on a map among walls, and `seed` seeds them.
    """

    def __init__(
        self,
        nodes_m: Mapping[str, Sequence[float]],
        *,
        height_m: float = 0.0,
        target_heights_m: Mapping[str, float] | None = None,
        tapes: Sequence[Tape] = (),
        report: Callable[[int], None] = lambda _: None,
        is_patient: bool = True,
        seed: int = 0,
        batch_events: int | None = None,
        dimensions: int = 2,
        wave_speed_mps: float = SPEED_OF_LIGHT_MPS,
    ) -> None:
        self._is_patient, self._batch_events, self._wave_speed_mps = is_patient, batch_events, wave_speed_mps
        self._seed = seed
        self._names, self._targets = list(nodes_m), dict[str, int]()
        self._rows = {node: row for row, node in enumerate(self._names)}
        self._heights_m = np.array([place[2] for place in nodes_m.values()], dtype=float)
        self._target_height_m: Callable[[str], float] = lambda target: (target_heights_m or {}).get(target, height_m)
        self._references, self._tapes = References.of(nodes_m, tapes), tapes
        lift_sigmas_m = None
        if dimensions == 3:
            is_surveyed = np.array([node in self._references.surveyed_m for node in self._names])
            tag_m = float(np.median(list((target_heights_m or {"": height_m}).values())))
            self._heights_m, lift_sigmas_m = first_heights_m(self._heights_m, is_surveyed, tag_m)
        least, each = HELD_IN_BATCHES if batch_events else HELD_AT_ONCE
        self._max_held = max(least, each * len(self._names))
        self._atlas = Atlas(len(self._names), self._max_held, lift_sigmas_m, report)
        self._waiting, self._scale = Ranges.empty(), 1.0

    def add(self, readings: Sequence[AnyReading]) -> None:
        """Add readings, in order of time. Only the known nodes' ranges, range differences and arrivals are used."""
        ranges = self._ranges(readings)
        if self._batch_events is None:
            ranges = ranges.where(worth_keeping(ranges))
        for batch in self._batches(ranges):
            self._waiting = self._waiting.joined(batch) if len(self._waiting.nodes) else batch
            if len(self._waiting.nodes) >= LEAST_BATCH_FRACTION * len(self._atlas.held.ranges.nodes):
                self._fuse()

    def result(self) -> Survey:
        survey, separate = Survey({}, {}), set[int]()
        submaps = self._submaps()
        for submap, frame in submaps:
            if survey.placed and not (submaps[0][1].is_fixed and frame.is_fixed):
                separate.update(submap.nodes())
            else:
                survey = _merged(self._place(submap, frame), survey)
        placed = survey.placed
        if not submaps or submaps[0][1].is_fixed:
            placed = {
                node: Placement(x_m, y_m, 0.0) for node, (x_m, y_m) in self._references.surveyed_m.items()
            } | placed
        missing = np.array([node not in placed and row not in separate for node, row in self._rows.items()], dtype=bool)
        why = reasons.explain(self._atlas.held.aligned, submaps[0][0].fit if submaps else None, missing, self._names)
        moves = [
            f"{self._names[move.node]} was moved {move.distance_m * self._scale:.2f} m by {move.time_s:.0f} s; "
            "its new position is given"
            for move in self._atlas.moves.values()
        ]
        return replace(
            survey,
            placed={node: placed[node] for node in self._names if node in placed},
            unplaced={
                node: reasons.SEPARATE if row in separate else why.get(row, reasons.UNHEARD)
                for node, row in self._rows.items()
                if node not in placed
            },
            warnings=list(dict.fromkeys(moves + survey.warnings)),
        )

    def path(self, readings: Sequence[AnyReading], survey: Survey) -> list[PathPoint]:
        """Return where the tags were at these readings, on a map that `result` gave. Some may not be located."""
        if not self._atlas.submaps:
            return []
        ranges, like = self._ranges(readings), self._atlas.submaps[0].fit
        scale, nodes = 1 / (survey.range_scale or 1.0), np.full_like(like.nodes, np.nan)
        for node, place in survey.placed.items():
            lift_m = survey.heights[node].z_m - self._heights_m[self._rows[node]] if node in survey.heights else 0.0
            nodes[self._rows[node]] = np.array([*place[:2], survey.offsets_m.get(node, 0.0), lift_m]) / scale
        nodes[:, OFFSET:] = np.nan_to_num(nodes[:, OFFSET:])
        for move in self._atlas.moves.values():
            ranges = ranges.where((ranges.nodes != move.node) | (ranges.times_s[ranges.events] >= move.time_s))
        events = scale * follow(Held(ranges._replace(rises_m=ranges.rises_m / scale)), replace(like, nodes=nodes))
        names, rows = list(self._targets), zip(ranges.times_s.tolist(), ranges.targets, events.tolist(), strict=True)
        return sorted(
            PathPoint(time_s, names[target], event[X], event[Y], self._target_height_m(names[target]) + event[LIFT])
            for time_s, target, event in rows
            if not math.isnan(event[X])
        )

    def _ranges(self, readings: Sequence[AnyReading]) -> Ranges:
        return Ranges.of(
            readings, self._rows, self._heights_m, self._target_height_m, self._targets, self._wave_speed_mps
        )

    def _batches(self, ranges: Ranges) -> Iterator[Ranges]:
        """Yield the ranges in batches, in order of time and without splitting an event."""
        if not (count := len(ranges.nodes)):
            return
        if self._batch_events is None and count <= self._max_held:
            yield ranges
            return
        ranks = np.argsort(np.argsort(ranges.times_s, kind="stable"))[ranges.events]
        size = self._batch_events or max(1, len(ranges.times_s) * self._max_held // (2 * count))
        order = np.argsort(numbers := ranks // size, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield Ranges.empty().joined(ranges.where(rows))

    def _fuse(self) -> None:
        ranges, self._waiting = self._waiting, Ranges.empty()
        self._atlas.add(ranges._replace(rises_m=ranges.rises_m / self._scale))
        # The map is in the ranges' own unit, so heights must be too. That is known only once there is a map.
        if self._atlas.submaps and ranges.rises_m.any():
            scale = self._frame(self._atlas.submaps[0]).scale
            if abs(scale / self._scale - 1) > SAME_SCALE:
                self._atlas.rescale(self._scale / scale)
                self._scale = scale

    def _submaps(self) -> list[tuple[Submap, Frame]]:
        """Return the submaps with their frames. Those tied to the site come first, and then the larger first."""
        if len(self._waiting.nodes):
            self._fuse()
        framed = [(submap, self._frame(submap)) for submap in self._atlas.best()]
        return sorted(framed, key=lambda one: not one[1].is_fixed)

    def _frame(self, submap: Submap) -> Frame:
        fit, references = submap.fit, self._references
        if fit.lift_sigmas_m is not None:  # a tape may slope by more or less than was guessed
            heights_m = dict(zip(self._names, self._heights_m + self._scale * fit.nodes[:, LIFT], strict=True))
            rises_m = [heights_m[tape.one] - heights_m[tape.other] for tape in self._tapes]
            flat_m = [
                math.sqrt(max(t.length_m**2 - rise_m**2, 1e-6)) for t, rise_m in zip(self._tapes, rises_m, strict=True)
            ]
            references = references._replace(
                tapes=[t._replace(length_m=m) for t, m in zip(self._tapes, flat_m, strict=True)]
            )
        map_m = {self._names[node]: fit.nodes_m[node] for node in submap.nodes()}
        return find_frame(map_m, references, tolerance_m(fit.noise.sigma_m))

    def _place(self, submap: Submap, frame: Frame) -> Survey:
        # Sigma allows for offsets that differ, even if the ranges do not show that they do.
        fit, problem = submap.fit, self._atlas.held.problem(replace(submap.fit, has_own_offsets=True), submap.prior)
        order, names = problem.order, [self._names[node] for node in problem.order]
        nodes, variances_m2 = condition(names, fit.nodes[order], problem.posterior(), fit.overconfidence, frame)
        squares_m2 = variances_m2[:, :OFFSET].sum(axis=1) + (0 if submap.doubts_m2 is None else submap.doubts_m2[order])
        if submap.is_blocked:  # such a map bends as a whole, which its residuals do not show
            lengths, ranges = known_lengths(frame.used, names), self._atlas.held.aligned
            found = rethink(ranges, fit, order, lengths, is_patient=self._is_patient, seed=self._seed)
            frame = self._frame(replace(submap, fit=fit.with_nodes(order, found.nodes_m)))
            nodes[:, :OFFSET], nodes[:, OFFSET] = frame.apply(found.nodes_m), frame.scale * found.offsets_m
            squares_m2 = frame.scale**2 * found.variances_m2
        placed = dict(
            zip(names, map(Placement, *nodes[:, :OFFSET].T.tolist(), np.sqrt(squares_m2).tolist()), strict=True)
        )
        placed |= {node: Placement(x_m, y_m, 0.0) for node, (x_m, y_m) in frame.used.surveyed_m.items()}
        heights = {}
        if fit.lift_sigmas_m is not None:
            z_m, squares_m2 = self._heights_m.copy(), np.zeros(len(self._names))
            z_m[order], squares_m2[order] = z_m[order] + nodes[:, LIFT], variances_m2[:, LIFT]
            z_m, sigmas_m = found_heights_m(fit, problem.ranges, z_m, squares_m2)
            heights = dict(zip(names, map(Height, z_m[order].tolist(), sigmas_m[order].tolist()), strict=True))
        offsets_m = dict(zip(names, nodes[:, OFFSET].tolist(), strict=True))
        mean_m = float(nodes[:, OFFSET].mean()) / frame.scale
        warnings = frame.warnings + _doubts(submap)
        return Survey(placed, {}, warnings, 1 / frame.scale, mean_m, fit.noise.sigma_m, offsets_m, heights)


def _merged(smaller: Survey, larger: Survey) -> Survey:
    if not larger.placed:
        return smaller
    return replace(
        larger,
        placed=smaller.placed | larger.placed,
        warnings=larger.warnings + smaller.warnings,
        offsets_m=smaller.offsets_m | larger.offsets_m,
        heights=smaller.heights | larger.heights,
    )


def _doubts(submap: Submap) -> list[str]:
    if not submap.is_blocked:
        return []
    return [
        "many paths are blocked for long stretches, so the map may be bent or folded; check it against a floor plan"
    ]
