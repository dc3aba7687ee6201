"""Sets a map against others that were made of the same ranges from other starts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.frame import align
from dopplernet.estimator.survey.solver.grow import MIN_NODES, NODE_MARGIN, grow
from dopplernet.estimator.survey.solver.seed import fitted_from, neighbourhood, seed
from dopplernet.estimator.survey.solver.state import Map, located
from dopplernet.estimator.survey.solver.submap import Held, Submap, absorb, tempered

# Two maps differ if a node is this many sigmas of a range from itself. The better must gain this log likelihood for
# each node: any map that is free of the Gaussian gains about 1.5.
DIFFERENT_SIGMAS, GAIN_A_NODE, MAX_DISCOUNT = 3.0, 3.0, 8.0
# Where most nodes have fewer ranges than this, several folds may fit. So many other starts are then tried, each on
# this fraction of the events.
SCANT_RANGES, STARTS, EVENT_FRACTION = 40, 8, 0.85


def beats(rival: Map, own: Map, held: Held) -> bool:
    shared = rival.placed & own.placed
    if shared.sum() < MIN_NODES:
        return bool(rival.placed.sum() > own.placed.sum())
    if _gaps_m2(rival, own).max() < (DIFFERENT_SIGMAS * rival.noise.sigma_m) ** 2:
        return False
    return bool(_gain(rival, own, held) > GAIN_A_NODE * shared.sum() * min(own.overconfidence, MAX_DISCOUNT))


def with_second_opinions(submap: Submap, held: Held) -> Submap:
    """Where ranges are scant: the best of several maps, with doubts as large as its gaps to those that fit as well."""
    counts = np.bincount(located(held.ranges, submap.fit).nodes, minlength=len(submap.fit.nodes))[submap.fit.placed]
    if submap.prior or held.tied or submap.fit.lift_sigmas_m is not None or np.median(counts) >= SCANT_RANGES:
        return submap
    best = submap.fit
    rivals = [*_other_maps(best, held), *_other_folds(best, held), *_other_sides(best, held)]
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
    """A walk that ran straight for a while is a hinge. All that was heard after it is mirrored in it."""
    ranges = located(held.ranges, fit)
    events = np.unique(ranges.events)
    counts = np.maximum(np.bincount(ranges.nodes, minlength=len(fit.nodes)), 1)
    heard_at = np.bincount(ranges.nodes, np.searchsorted(events, ranges.events), len(counts)) / counts
    points, nodes = fit.events_m[events] @ [1, 1j], fit.nodes_m @ [1, 1j]
    for at in np.unique(np.linspace(2, len(events) - 3, STARTS).astype(int)).tolist():
        turn, later = np.exp(2j * np.angle(points[at + 2] - points[at - 2])), fit.placed & (heard_at > at)
        mirrored = points[at] + turn * np.conj(nodes[later] - points[at])
        yield fitted_from(held.aligned, fit.with_nodes(later, np.column_stack([mirrored.real, mirrored.imag])).nodes_m)


def _other_sides(fit: Map, held: Held) -> Iterator[Map]:
    """Each of the nodes whose events lie most nearly on a line is mirrored in it. The events may then give way."""
    ranges, mirrors = located(held.ranges, fit), []
    points, nodes = fit.events_m[ranges.events] @ [1, 1j], fit.nodes_m @ [1, 1j]
    for node in np.unique(ranges.nodes).tolist():
        own = points[ranges.nodes == node]
        middle = own.mean()
        moment = ((own - middle) ** 2).sum()
        mirrored = middle + np.exp(1j * np.angle(moment)) * np.conj(nodes[node] - middle)
        mirrors.append((len(own) * own.var() - abs(moment), node, mirrored.real, mirrored.imag))
    for _, node, *place_m in sorted(mirrors)[:STARTS]:
        yield fitted_from(held.aligned, fit.with_nodes(np.array([node]), np.array(place_m)).nodes_m)


def _gaps_m2(one: Map, other: Map) -> Array:
    """Of each node between the two, once they are laid on each other. Zero if either lacks it."""
    shared, gaps_m2 = one.placed & other.placed, np.zeros(len(one.nodes))
    rotation, shift_m = align(one.nodes_m[shared], other.nodes_m[shared])
    gaps_m2[shared] = ((one.nodes_m[shared] @ rotation + shift_m - other.nodes_m[shared]) ** 2).sum(axis=1)
    return gaps_m2


def _gain(one: Map, other: Map, held: Held) -> float:
    """In log likelihood, over the ranges that both explain, with the wider of their noises."""
    ranges = located(located(held.ranges, one), other)
    noise = max(one.noise, other.noise)
    return noise.judge(other.residuals_m(ranges)).cost - noise.judge(one.residuals_m(ranges)).cost
