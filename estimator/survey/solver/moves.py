"""Notices a node that was moved: its early ranges fit one place, and its late ones another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.model import STILL
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import MAX_EVENTS_A_NODE, MIN_EVENTS, MIN_WIDTH_SIGMAS, NODE_MARGIN
from dopplernet.estimator.survey.solver.locate import Circles, Located, locate, loss
from dopplernet.estimator.survey.solver.state import Map

END_FRACTION = 1 / 6
MIN_MOVE_SIGMAS = 4.0
# A node has not moved if less than this fraction of its ranges miss by three sigmas.
MISFIT_FRACTION = 0.03
# Of the ranges on each side of a move, over `FITS` must lie within three sigmas for the position that the node had
# then, and under `DOES_NOT_FIT` for the other position.
FITS, DOES_NOT_FIT = 0.75, 0.55


class Move(NamedTuple):
    node: int
    time_s: float
    position_m: Array
    distance_m: float


class _Ends(NamedTuple):
    """The ranges in order of node and of time, and where each node's first few and last few put it."""

    circles: Circles
    times_s: Array
    early: Located
    late: Located


def _ends(ranges: Ranges, fit: Map) -> _Ends:
    ranges, order = fit.plain(ranges), np.lexsort((ranges.times_s[ranges.events], ranges.nodes))
    nodes, events = ranges.nodes[order], ranges.events[order]
    values_m, sigmas_m = ranges.values_m[order], np.full(len(order), fit.noise.sigma_m)
    circles = Circles(nodes, fit.events_m[events], ranges.rises_m[order], values_m, sigmas_m)
    starts, ends = np.searchsorted(nodes, nodes), np.searchsorted(nodes, nodes, side="right")
    lengths, rows = np.maximum(2 * MIN_EVENTS, END_FRACTION * (ends - starts)), np.arange(len(nodes))
    early, late = (
        locate(circles.where(end), MAX_EVENTS_A_NODE) for end in (rows < starts + lengths, rows >= ends - lengths)
    )
    return _Ends(circles, ranges.times_s[events], early, late)


def likeliest_moved_node(ranges: Ranges, fit: Map) -> int:
    """Return the node whose early and late ranges disagree the most."""
    _, _, early, late = _ends(ranges, fit)
    squares_m2 = ((late.positions_m - early.positions_m) ** 2).sum(axis=1)
    return int(late.owners[np.argmax(squares_m2 / (late.variances_m2 + early.variances_m2))])


def find_moves(ranges: Ranges, fit: Map, before_m: Array) -> list[Move]:
    """Return the nodes' moves. `before_m` is where the marginalised events put each node, or NaN."""
    misfits = np.bincount(ranges.nodes, np.abs(fit.residuals_m(ranges)) > 3 * fit.noise.sigma_m, len(before_m))
    is_suspect = misfits > MISFIT_FRACTION * np.bincount(ranges.nodes, minlength=len(before_m))
    if not is_suspect.any():
        return []
    circles, times_s, early, late = _ends(ranges.where(is_suspect[ranges.nodes]), fit)
    known = ~np.isnan(before_m[:, 0])
    olds_m = np.where(known[early.owners, None], before_m[early.owners], early.positions_m)
    distances_m = np.linalg.norm(late.positions_m - olds_m, axis=1)
    min_m = MIN_MOVE_SIGMAS * np.sqrt(fit.noise.sigma_m**2 + late.variances_m2 + early.variances_m2)

    moves = []
    for row in np.flatnonzero((distances_m > min_m) & (late.margins > NODE_MARGIN)):
        node, own = int(late.owners[row]), circles.owners == late.owners[row]
        from_old, from_new = (_sigmas(circles.where(own), place_m) for place_m in (olds_m[row], late.positions_m[row]))
        split = int(np.cumsum(np.r_[0, loss(from_old) - loss(from_new)]).argmin())
        was_there = known[node] or _prefers(from_old[:split], from_new[:split])
        if not (was_there and _prefers(from_new[split:], from_old[split:])):
            continue
        telling = (np.arange(own.sum()) >= split) & (np.abs(from_new) < 3) & (np.abs(from_old) > 3)
        if _is_wide(circles.centres_m[own][telling], fit.noise.sigma_m):
            moves.append(Move(node, float(times_s[own][split]), late.positions_m[row], float(distances_m[row])))
    return moves


def _is_wide(events_m: Array, sigma_m: float) -> bool:
    """Return whether events spread beyond a line. If not, they show that a node has moved, but not where to."""
    if len(events_m) < MIN_EVENTS:
        return False
    return bool(np.linalg.eigvalsh(np.cov(events_m.T))[0] > (MIN_WIDTH_SIGMAS * sigma_m) ** 2)


def _sigmas(circles: Circles, place_m: Array) -> Array:
    x_m, y_m = (place_m - circles.centres_m).T
    ranges_m, *_ = RANGE.predict((x_m, y_m, -circles.rises_m), STILL)
    return np.asarray((circles.values_m - ranges_m) / circles.sigmas_m)


def _prefers(own: Array, other: Array) -> bool:
    return len(own) >= 2 * MIN_EVENTS and bool(
        np.mean(np.abs(own) < 3) > FITS and np.mean(np.abs(other) < 3) < DOES_NOT_FIT
    )
