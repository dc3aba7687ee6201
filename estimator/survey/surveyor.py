"""Central SLAT. Each batch of ranges is fused with what the earlier ones left, and is then forgotten."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dopplernet.estimator.records import Array, Reading
from dopplernet.estimator.survey import reasons
from dopplernet.estimator.survey.frame import Frame, References, Tape, find_frame
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.result import Placement, Survey
from dopplernet.estimator.survey.solver.condition import condition
from dopplernet.estimator.survey.solver.moves import Move
from dopplernet.estimator.survey.solver.seed import neighbourhood, seed
from dopplernet.estimator.survey.solver.solve import OFFSET_SIGMA_M, Prior
from dopplernet.estimator.survey.solver.submap import Submap, absorb
from dopplernet.estimator.survey.solver.walls import rethink
from dopplernet.estimator.survey.thinning import thin

# A given position may be this far off, plus a few sigmas of a range, before it counts as wrong.
TOLERANCE_M, TOLERANCE_SIGMAS = 0.15, 3.0
SAME_SCALE = 0.003
# Large batches are the more exact, since each is linearised only once. This keeps one to about a quarter of a gigabyte.
BATCH_RANGES = 200_000


def tolerance_m(range_noise_m: float) -> float:
    return TOLERANCE_M + TOLERANCE_SIGMAS * range_noise_m


class Surveyor:
    """Places nodes from their ranges to moving tags.

    `nodes_m` gives each node's x, y and z. Its x and y are NaN unless it is already surveyed.
    `report` is told the number of nodes placed, as it grows.
    If it `is_patient`, it spends some seconds on a map among walls.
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
    ) -> None:
        self._is_patient = is_patient
        self._names = list(nodes_m)
        self._rows = {node: row for row, node in enumerate(self._names)}
        self._heights_m = np.array([place[2] for place in nodes_m.values()], dtype=float)
        self._target_height_m = lambda target: (target_heights_m or {}).get(target, height_m)
        self._references = References.of(nodes_m, tapes)
        self._report = report
        self._submaps: list[Submap] = []
        self._scale = 1.0
        self._reasons: dict[int, tuple[int, str]] = {}
        self._news: dict[int, str] = {}

    def add(self, readings: Sequence[Reading]) -> None:
        """Thin these readings and fuse them. Calls come in order of time. Other kinds and other nodes are ignored."""
        usable = thin(reading for reading in readings if reading.kind == "range_m" and reading.node in self._rows)
        for batch in _batches(usable) if usable else ():
            self._add_batch(Ranges.of(batch, self._rows, self._heights_m, self._target_height_m))

    def _add_batch(self, ranges: Ranges) -> None:
        submaps, moves, aligned = self._fuse(ranges)
        # The map is in the ranges' own unit, so heights must be too. That is known only once there is a map.
        if (
            submaps
            and ranges.rises_m.any()
            and abs((scale := self._frame(submaps[0]).scale) / self._scale - 1) > SAME_SCALE
        ):
            self._scale = scale
            submaps, moves, aligned = self._fuse(ranges)
        self._submaps = [self._round_walls(submap, aligned) for submap in submaps]
        self._note(moves)

        unplaced = np.ones(len(self._names), dtype=bool)
        unplaced[submaps[0].order if submaps else []] = False
        counts = np.bincount(aligned.nodes, minlength=len(unplaced))
        for node, reason in reasons.explain(
            aligned, submaps[0].fit if submaps else None, unplaced, self._names
        ).items():
            self._reasons[node] = max(self._reasons.get(node, (0, "")), (int(counts[node]), reason))

    def result(self) -> Survey:
        placed, warnings, separate = dict[str, Placement](), list(self._news.values()), set[int]()
        frames = [self._frame(submap) for submap in self._submaps]
        for submap, frame in zip(self._submaps, frames, strict=True):
            if placed and not (frames[0].is_fixed and frame.is_fixed):
                separate.update(submap.order)
                continue
            placed = self._place(submap, frame) | placed
            warnings += frame.warnings + _doubts(submap)
        if not frames or frames[0].is_fixed:
            given = {node: Placement(x_m, y_m, 0.0) for node, (x_m, y_m) in self._references.surveyed_m.items()}
            placed = given | placed
        unplaced = {
            node: reasons.SEPARATE if row in separate else self._reasons.get(row, (0, reasons.UNHEARD))[1]
            for node, row in self._rows.items()
            if node not in placed
        }
        survey = Survey(
            {node: placed[node] for node in self._names if node in placed}, unplaced, list(dict.fromkeys(warnings))
        )
        if not frames:
            return survey
        fit = self._submaps[0].fit
        return replace(
            survey, range_scale=1 / frames[0].scale, range_offset_m=fit.offset_m, range_noise_m=fit.noise.sigma_m
        )

    def _fuse(self, ranges: Ranges) -> tuple[list[Submap], list[Move], Ranges]:
        ranges = ranges._replace(rises_m=ranges.rises_m / self._scale)
        aligned = ranges.aligned() if ranges.are_thin() else ranges
        submaps, moves, free = list[Submap](), list[Move](), np.ones(len(self._names), dtype=bool)

        def take_up(submap: Submap) -> None:
            if free[submap.order].mean() > 0.5:  # otherwise a larger submap has grown over it
                submap, found = absorb(submap, ranges, aligned, self._report)
                if submap.posterior is not None:
                    submaps.append(submap)
                    moves.extend(found)
                    free[submap.order] = False

        for submap in self._submaps:
            take_up(submap)
        counts, tried = np.bincount(aligned.nodes, minlength=len(free)), np.zeros(len(free), dtype=bool)
        while (hubs := counts * (free & ~tried)).any():
            nodes = neighbourhood(aligned, int(hubs.argmax()), free)
            tried[[int(hubs.argmax()), *nodes]] = True
            if (seeded := seed(aligned, nodes, len(free))) is not None:
                take_up(Submap(*seeded))
        submaps.sort(key=lambda submap: (self._frame(submap).is_fixed, len(submap.order)), reverse=True)
        return submaps, moves, aligned

    def _round_walls(self, submap: Submap, aligned: Ranges) -> Submap:
        if not (self._is_patient and submap.is_blocked):
            return submap
        if (found := rethink(aligned, submap.order, submap.fit.nodes_m[submap.order])) is None:
            return submap
        nodes_m = submap.fit.nodes_m.copy()
        nodes_m[submap.order] = found.nodes_m
        information = np.append(np.repeat(2 / found.variances_m2, 2), OFFSET_SIGMA_M**-2) * submap.overconfidence
        posterior = Prior(np.append(found.nodes_m, 0.0), sparse.diags_array(information, format="csr"))
        return replace(submap, fit=replace(submap.fit, nodes_m=nodes_m, offset_m=0.0), posterior=posterior)

    def _note(self, moves: Sequence[Move]) -> None:
        for move in moves:
            name, distance_m = self._names[move.node], move.distance_m * self._scale
            self._news[move.node] = (
                f"{name} was moved {distance_m:.2f} m by {move.time_s:.0f} s; its new position is given"
            )

    def _map_m(self, submap: Submap) -> dict[str, Array]:
        return {self._names[node]: submap.fit.nodes_m[node] for node in sorted(submap.order)}

    def _frame(self, submap: Submap) -> Frame:
        return find_frame(self._map_m(submap), self._references, tolerance_m(submap.fit.noise.sigma_m))

    def _place(self, submap: Submap, frame: Frame) -> dict[str, Placement]:
        assert submap.posterior is not None
        names = [self._names[node] for node in submap.order]
        posterior = submap.posterior._replace(information=submap.posterior.information * (1 / submap.overconfidence))
        positions_m, variances_m2 = condition(names, posterior, frame)
        if submap.is_blocked:  # such a map bends as a whole, which its residuals do not show
            variances_m2 = variances_m2 + submap.fit.noise.long_scale_m**2
        rows = zip(names, positions_m.tolist(), variances_m2.tolist(), strict=True)
        placed = {name: Placement(x_m, y_m, math.sqrt(variance_m2)) for name, (x_m, y_m), variance_m2 in rows}
        return placed | {node: Placement(x_m, y_m, 0.0) for node, (x_m, y_m) in frame.used.surveyed_m.items()}


def _batches(readings: Sequence[Reading]) -> Iterator[list[Reading]]:
    """Of equal size, and never splitting an event."""
    size, batch = len(readings) / math.ceil(len(readings) / BATCH_RANGES), list[Reading]()
    for reading in readings:
        if len(batch) >= size and reading.time_s > batch[-1].time_s:
            yield batch
            batch = []
        batch.append(reading)
    yield batch


def _doubts(submap: Submap) -> list[str]:
    if not submap.is_blocked:
        return []
    return [
        "many paths are blocked for long stretches, so the map may be bent or folded; check it against a floor plan"
    ]
