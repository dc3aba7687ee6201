"""Ties a map to the site's frame.

Ranges alone leave the map's origin, heading and handedness open, and cannot reveal an error in their scale.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.estimator.tracking.layout import on_one_line

# No ranging device has a larger scale error. A tape that shows one is in the wrong unit, or between the wrong nodes.
MAX_SCALE_ERROR = 0.25
# At most this many surveyed or taped anchors are passed along in a distributed survey.
MAX_LANDMARKS = 16


class Tape(NamedTuple):
    """A distance measured by hand, in a straight line between two nodes."""

    one: str
    other: str
    length_m: float


class References(NamedTuple):
    """What the user has measured, which fixes a map's frame and scale: surveyed positions and tapes."""

    surveyed_m: Mapping[str, Sequence[float]]
    tapes: Sequence[Tape]  # their horizontal lengths

    @classmethod
    def of(cls, nodes_m: Mapping[str, Sequence[float]], tapes: Sequence[Tape]) -> References:
        """Collect the surveyed nodes, which are those whose x is not NaN, and reduce the tapes to the horizontal."""
        flat = []
        for tape in tapes:
            rise_m = abs(nodes_m[tape.one][2] - nodes_m[tape.other][2])
            if tape.one == tape.other or not rise_m < tape.length_m < math.inf:
                raise ValueError(
                    f"the tape from {tape.one} to {tape.other} must join two nodes, and be over {rise_m:g} m"
                )
            flat.append(tape._replace(length_m=math.sqrt(tape.length_m**2 - rise_m**2)))
        return cls({node: (float(x), float(y)) for node, (x, y, _) in nodes_m.items() if not math.isnan(x)}, flat)

    def nodes(self) -> list[str]:
        return list(dict.fromkeys([*(node for tape in self.tapes for node in tape[:2]), *self.surveyed_m]))


class Frame(NamedTuple):
    """The similarity transform from a map to the site's frame, with the references that were used for it."""

    matrix: Array
    shift_m: Array
    used: References
    warnings: list[str]

    @property
    def scale(self) -> float:
        """The true length of one metre as the ranges read it."""
        return math.sqrt(abs(np.linalg.det(self.matrix)))

    @property
    def is_fixed(self) -> bool:
        points_m = np.array(list(self.used.surveyed_m.values()))
        return len(points_m) >= 3 and not on_one_line(points_m)

    def apply(self, points_m: Array) -> Array:
        return points_m @ self.matrix + self.shift_m

    def undo(self, points_m: Array) -> Array:
        return (points_m - self.shift_m) @ self.matrix.T / self.scale**2


def align(points_m: Array, onto_m: Array) -> tuple[Array, Array]:
    """Return the rotation, which may mirror, and the shift that bring `points_m` nearest to `onto_m`."""
    from scipy.linalg import orthogonal_procrustes  # every node imports this module, and few can spare SciPy's memory

    rotation, _ = orthogonal_procrustes(points_m - points_m.mean(axis=0), onto_m - onto_m.mean(axis=0))
    return rotation, onto_m.mean(axis=0) - points_m.mean(axis=0) @ rotation


def find_frame(
    map_m: Mapping[str, Array], references: References, tolerance_m: float, *, is_whole: bool = True
) -> Frame:
    """Fit the map to the references among its nodes. A surveyed node that the others outvote is left out.

    Without `is_whole`, the map is mirrored only if the references demand that. In a distributed survey, each node holds
    only the references, so the nodes would otherwise choose by rounding errors, and disagree.
    """
    surveyed_m = {node: place for node, place in references.surveyed_m.items() if node in map_m}
    tapes = [tape for tape in references.tapes if tape.one in map_m and tape.other in map_m]
    warnings = [
        f"the tape from {t.one} to {t.other} is not used, as one of them is not placed"
        for t in references.tapes
        if t not in tapes
    ]
    frame = _fit(map_m, References(surveyed_m, tapes), is_whole)
    while len(surveyed_m) > 3 and _worst_m(map_m, frame) > tolerance_m / 2:
        suspects = sorted(surveyed_m, key=lambda node: -math.dist(frame.apply(map_m[node]), surveyed_m[node]))[:4]
        without = {
            node: _fit(map_m, References({n: p for n, p in surveyed_m.items() if n != node}, tapes), is_whole)
            for node in suspects
        }
        node = min(without, key=lambda node: _worst_m(map_m, without[node]))
        if (off_m := math.dist(without[node].apply(map_m[node]), surveyed_m[node])) < tolerance_m:
            break
        warnings.append(
            f"{node} is {off_m:.2f} m from its given position, so it was moved or mistyped; the ranges' is used"
        )
        frame = without[node]
        del surveyed_m[node]
    involved = name_some(frame.used.nodes())
    if (off_m := _worst_m(map_m, frame)) > tolerance_m:
        warnings.append(
            f"the positions and tapes given for {involved} contradict the ranges by {off_m:.2f} m; check them"
        )
    if abs(1 / frame.scale - 1) > MAX_SCALE_ERROR:
        warnings.append(
            f"by what was given for {involved}, ranges read {1 / frame.scale:.3g} times the truth; check the units"
        )
    if not frame.is_fixed:
        free = "may be mirrored" if len(surveyed_m) >= 2 else "is arbitrary, and may be mirrored"
        warnings.append(f"the map's frame {free}; give the positions of three nodes, not on one line, to fix it")
    return frame._replace(warnings=warnings)


def _fit(map_m: Mapping[str, Array], references: References, is_whole: bool) -> Frame:
    given_m = np.array(list(references.surveyed_m.values()), dtype=float).reshape(-1, 2)
    found_m = np.array([map_m[node] for node in references.surveyed_m]).reshape(-1, 2)
    # Least squares over lengths: the tapes', and the surveyed nodes' distances from their middle.
    lengths_m = [(math.dist(map_m[tape.one], map_m[tape.other]), tape.length_m) for tape in references.tapes]
    if len(given_m) >= 2:
        lengths_m += zip(
            *(2 * np.linalg.norm(side - side.mean(axis=0), axis=1) for side in (found_m, given_m)), strict=True
        )
    products, squares = sum(found * given for found, given in lengths_m), sum(found**2 for found, _ in lengths_m)
    scale = products / squares if products > 0 else 1.0
    if len(given_m) >= 3 and (is_whole or not on_one_line(given_m)):
        rotation, shift_m = align(scale * found_m, given_m)
    elif len(given_m) >= 2:
        found, given = ((side - side.mean(axis=0)) @ [1, 1j] for side in (found_m, given_m))
        rotation = _turning(cmath.phase(given @ found.conj()))
        shift_m = given_m.mean(axis=0) - scale * found_m.mean(axis=0) @ rotation
    else:
        rotation = _upright(np.array(list(map_m.values())), may_mirror=is_whole)
        origin_m, at_m = (found_m[0], given_m[0]) if len(given_m) else (next(iter(map_m.values())), np.zeros(2))
        shift_m = at_m - scale * origin_m @ rotation
    return Frame(scale * rotation, shift_m, references, [])


def _turning(angle_rad: float) -> Array:
    """Return the matrix that turns row vectors anticlockwise by an angle."""
    return np.array([[math.cos(angle_rad), math.sin(angle_rad)], [-math.sin(angle_rad), math.cos(angle_rad)]])


def _upright(points_m: Array, *, may_mirror: bool) -> Array:
    """Return the rotation that lays the line from the first point to the second along the x axis.

    With `may_mirror`, it also puts the other points above that axis on average.
    """
    offsets_m = points_m - points_m[0]
    rotation = _turning(-math.atan2(*offsets_m[min(1, len(points_m) - 1)][::-1]))
    return np.asarray(rotation * [1, -1 if may_mirror and (offsets_m @ rotation)[:, 1].sum() < 0 else 1])


def _worst_m(map_m: Mapping[str, Array], frame: Frame) -> float:
    """Return the largest error of a surveyed position or a tape under this frame."""
    misses_m = [math.dist(frame.apply(map_m[node]), place) for node, place in frame.used.surveyed_m.items()]
    misses_m += [abs(frame.scale * math.dist(map_m[t.one], map_m[t.other]) - t.length_m) for t in frame.used.tapes]
    return max(misses_m, default=0.0)
