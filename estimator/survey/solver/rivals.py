"""Compares a map with others that were made from the same ranges, but from other starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.survey.frame import align
from dopplernet.estimator.survey.solver.grow import MIN_NODES, NODE_MARGIN, grow
from dopplernet.estimator.survey.solver.seed import WHOLE_NODES, fitted_from, neighbourhood, seed
from dopplernet.estimator.survey.solver.state import Map, located
from dopplernet.estimator.survey.solver.submap import Held, Submap, absorb, tempered

# Two maps differ if a node's positions in them are `DIFFERENT_SIGMAS` sigmas of a range apart. The better must gain
# `GAIN_A_NODE` in log likelihood for each node, since any map that is free of the prior gains about 1.5.
DIFFERENT_SIGMAS, GAIN_A_NODE, MAX_DISCOUNT = 3.0, 3.0, 8.0
# If most nodes have fewer ranges than this, several folds may fit. `STARTS` other starts are then tried, each on
# `EVENT_FRACTION` of the events.
SCANT_RANGES, STARTS, EVENT_FRACTION = 40, 8, 0.85
# A chord spans this fraction of a walk, so that any stretch of half the walk holds a whole chord.
CHORD_FRACTION = 0.4
# Each node is tried on its other side at most this many times.
PASSES = 3


class _Line(NamedTuple):
    point: complex
    direction: complex


def beats(rival: Map, own: Map, held: Held) -> bool:
    shared = rival.placed & own.placed
    if shared.sum() < MIN_NODES:
        return bool(rival.placed.sum() > own.placed.sum())
    if _gaps_m2(rival, own).max() < (DIFFERENT_SIGMAS * rival.noise.sigma_m) ** 2:
        return False
    return bool(_gain(rival, own, held) > GAIN_A_NODE * shared.sum() * min(own.overconfidence, MAX_DISCOUNT))


def with_second_opinions(submap: Submap, held: Held) -> Submap:
    """Return the best of several rival maps, if ranges are scant or the walk was mostly straight.

    Each node's doubt is set from its distance to its positions in the rivals that fit about as well.
    """
    if submap.prior or held.tied or submap.fit.lift_sigmas_m is not None:
        return submap
    best, ranges = submap.fit, located(held.ranges, submap.fit)
    if np.median(np.bincount(ranges.nodes, minlength=len(best.nodes))[best.placed]) < SCANT_RANGES:
        rivals = [*_other_maps(best, held), *_other_folds(best, held), *_other_sides(best, held)]
    elif best.placed.sum() <= WHOLE_NODES and _straight_stretch(best, np.unique(ranges.events)):
        rivals = list(_other_sides(best, held))
    else:
        return submap
    for rival in rivals:
        if 2 * (rival.placed & best.placed).sum() > best.placed.sum() and _gain(rival, best, held) > NODE_MARGIN:
            best = rival
    close = [
        _gaps_m2(other, best)
        for other in (submap.fit, *rivals)
        if (other.placed & best.placed).sum() >= MIN_NODES and _gain(best, other, held) < 2 * NODE_MARGIN
    ]
    return replace(tempered(Submap(best), held), doubts_m2=np.max(close, axis=0) / 2)


def _other_maps(fit: Map, held: Held) -> Iterator[Map]:
    draws, anywhere = np.random.default_rng(0), np.ones(len(fit.nodes), dtype=bool)
    for hub in draws.choice(np.flatnonzero(fit.placed), STARTS).tolist():
        some = held.aligned.where((draws.random(len(held.aligned.times_s)) < EVENT_FRACTION)[held.aligned.events])
        if (seeded := seed(some, neighbourhood(some, hub, anywhere), len(anywhere))) is not None:
            grown = absorb(Submap(grow(some, seeded, lambda _: None, refine=True)), held, lambda _: None)
            yield from [grown.fit] if grown else []


def _other_folds(fit: Map, held: Held) -> Iterator[Map]:
    """Yield maps that are folded at points of the walk, since a straight stretch of it can act as a hinge.

    In each, the nodes that were heard after that point are mirrored in the walk's line there.
    """
    ranges = located(held.ranges, fit)
    events = np.unique(ranges.events)
    counts = np.maximum(np.bincount(ranges.nodes, minlength=len(fit.nodes)), 1)
    heard_at = np.bincount(ranges.nodes, np.searchsorted(events, ranges.events), len(counts)) / counts
    points = fit.events_m[events] @ [1, 1j]
    for at in np.unique(np.linspace(2, len(events) - 3, STARTS).astype(int)).tolist():
        yield _mirrored(fit, fit.placed & (heard_at > at), _Line(points[at], points[at + 2] - points[at - 2]), held)


def _other_sides(fit: Map, held: Held) -> Iterator[Map]:
    """Yield maps in which one node is mirrored to the other side of its events.

    A node on the wrong side of a straight stretch can bend the rest of its events, or pass them off as echoes. So the
    nodes whose events lie most nearly on a line are tried, and are tried again after any of them does better on its
    other side.
    """
    ranges, failures = located(held.ranges, fit), 0
    heard = {node: ranges.events[ranges.nodes == node] for node in np.unique(ranges.nodes).tolist()}
    nodes = sorted(heard, key=lambda node: _axis(fit, heard[node])[1])
    nodes = nodes if len(nodes) <= WHOLE_NODES else nodes[:STARTS]
    for node in nodes * PASSES:
        if failures == len(nodes):
            return
        line = _straight_stretch(fit, heard[node]) or _axis(fit, heard[node])[0]
        yield (rival := _mirrored(fit, np.array([node]), line, held))
        fit, failures = (rival, 1) if _gain(rival, fit, held) > NODE_MARGIN else (fit, failures + 1)


def _axis(fit: Map, events: Index) -> tuple[_Line, float]:
    """Return the line that fits these events best, and twice the sum of their squared distances from it."""
    points = fit.events_m[events] @ [1, 1j]
    moment = ((points - points.mean()) ** 2).sum()
    return _Line(points.mean(), np.sqrt(moment)), len(points) * points.var() - abs(moment)


def _straight_stretch(fit: Map, events: Index) -> _Line | None:
    """Return a line on which most of these events lie, or None. Chords of the walk are tried."""
    points = fit.events_m[events] @ [1, 1j]
    span = int(CHORD_FRACTION * len(points))
    firsts = np.linspace(0, len(points) - span - 1, STARTS).astype(int)
    chords = points[firsts + span] - points[firsts]
    aside_m = ((points - points[firsts, None]) * np.exp(-1j * np.angle(chords))[:, None]).imag
    shares = (np.abs(aside_m) < DIFFERENT_SIGMAS * fit.noise.sigma_m).mean(axis=1)
    return _Line(points[firsts[shares.argmax()]], chords[shares.argmax()]) if shares.max() > 0.5 else None


def _mirrored(fit: Map, nodes: Mask | Index, line: _Line, held: Held) -> Map:
    """Return the map refitted, after mirroring these nodes in a line."""
    images = line.point + np.exp(2j * np.angle(line.direction)) * np.conj(fit.nodes_m[nodes] @ [1, 1j] - line.point)
    return fitted_from(held.aligned, fit.with_nodes(nodes, np.column_stack([images.real, images.imag])).nodes_m)


def _gaps_m2(one: Map, other: Map) -> Array:
    """Return each node's squared distance between two maps once they are aligned, or zero if either lacks it."""
    shared, gaps_m2 = one.placed & other.placed, np.zeros(len(one.nodes))
    rotation, shift_m = align(one.nodes_m[shared], other.nodes_m[shared])
    gaps_m2[shared] = ((one.nodes_m[shared] @ rotation + shift_m - other.nodes_m[shared]) ** 2).sum(axis=1)
    return gaps_m2


def _gain(one: Map, other: Map, held: Held) -> float:
    """Return how much higher the log likelihood of `one` is than that of `other`.

    Only the ranges that both maps locate count, and both are judged by the wider of their noise models.
    """
    ranges = located(located(held.ranges, one), other)
    noise = max(one.noise, other.noise)
    return noise.judge(other.residuals_m(ranges)).cost - noise.judge(one.residuals_m(ranges)).cost
