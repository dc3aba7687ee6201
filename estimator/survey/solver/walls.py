"""A second look at a small map whose paths are blocked for long stretches, as by the walls of an office.

Least squares explains a range that stays too long by moving its node away, or by straightening a corridor. So here a
range is trusted less the longer it is, and one that is not trusted only says that the distance is no greater. That
leaves many layouts that fit nearly alike. They are sought by bending and folding the map, and the answer is their mean
and spread.

Points are complex numbers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import Array
from dopplernet.estimator.survey.frame import align
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.locate import crossings
from dopplernet.estimator.survey.solver.seed import bounds_m, scale

MIN_NODES, MAX_NODES = 5, 24
MIN_EVENTS, MAX_EVENTS = 50, 300
MAX_SMOOTHING, SMOOTHED_SIGMAS = 9, 4.0
# Half of all ranges are longer than the median, and few of those are clear.
CLEAR_FRACTION, CLEAR_POWER, OUTLIER_FRACTION = 0.9, 4, 0.016
# An event is sought where the circles of these of its shortest ranges cross.
PAIRS = np.array([[0, 0, 1, 0, 1], [1, 2, 2, 3, 3]])
# A fit narrows its noise in stages: so many sigmas, for so many steps.
STAGES = ((1.6, 4), (1.2, 4), (1.0, 6))
# Degrees of freedom of the Student's t that a stride follows.
JUMP_TAIL = 6.0
FRESH_CHAINS, MOVES_A_NODE = 3, 25
# In log likelihood for each event. Errors that last make it a poor guide to small differences.
TEMPERATURE, MIN_GAIN = 0.02, 0.15


class Rethought(NamedTuple):
    nodes_m: Array
    variances_m2: Array


def rethink(ranges: Ranges, order: list[int], nodes_m: Array) -> Rethought | None:
    """`nodes_m` is the map of the nodes in `order`. Gives None unless another explains the ranges clearly better."""
    if not MIN_NODES <= len(order) <= MAX_NODES:
        return None
    ranges = ranges.where(np.isin(ranges.nodes, order))
    if (walk := _Walk.of(ranges, order)) is None:
        return None
    given, apart_m, draws = nodes_m @ [1, 1j], bounds_m(ranges, order)[1], np.random.default_rng(0)
    temperature = TEMPERATURE * len(walk.values_m)
    given_cost, tried = walk.fit(given, moves_nodes=False)[0], list[tuple[float, Array]]()

    def run_chain(cost: float, layout: Array) -> None:
        for _ in range(MOVES_A_NODE * len(order)):
            tried.append(walk.fit(_moved(layout, apart_m, draws)))
            if tried[-1][0] < cost + draws.exponential(temperature / 2):
                cost, layout = tried[-1]

    run_chain(*walk.fit(given))
    fresh = walk.fit(scale(apart_m) @ [1, 1j])
    for _ in range(FRESH_CHAINS):
        run_chain(*fresh)
    run_chain(*min(tried, key=lambda fit: fit[0]))
    costs = np.array([cost for cost, _ in tried])
    if given_cost - costs.min() < MIN_GAIN * len(walk.values_m):
        return None
    weights = np.exp((costs.min() - costs) / temperature)
    layouts_m = np.array([layout for _, layout in tried])[..., None].view(float)
    best_m = layouts_m[costs.argmin()]
    for layout_m in layouts_m:
        rotation, shift_m = align(layout_m, best_m)
        layout_m[:] = layout_m @ rotation + shift_m
    mean_m = np.average(layouts_m, axis=0, weights=weights)
    spreads_m2 = np.average(((layouts_m - mean_m) ** 2).sum(axis=2), axis=0, weights=weights)
    return Rethought(mean_m, spreads_m2 + spreads_m2.mean() + 2 * walk.sigma_m**2)


def _moved(layout: Array, apart_m: Array, draws: np.random.Generator) -> Array:
    """With one node swung round a neighbour, or one side of the map folded or bent at a node."""
    hinge = int(draws.integers(len(layout)))
    arms = layout - layout[hinge]
    neighbour = np.argsort(np.abs(arms))[draws.integers(1, MIN_NODES)]
    heading = np.exp(1j * draws.uniform(0, math.tau))
    side, kind = (arms / heading).real > 0, draws.integers(3)
    if kind == 0:
        arms[neighbour] = apart_m[hinge, neighbour] * heading
    elif kind == 1:
        arms[side] = np.exp(2j * np.angle(arms[neighbour])) * np.conj(arms[side])
    else:
        arms[side] *= np.exp(1j * draws.normal(0, 0.6))
    return np.asarray(arms)


class _Walk:
    """Ranges as a table of events by nodes, and how well a layout explains them."""

    def __init__(self, values_m: Array, sigma_m: float) -> None:
        self.sigma_m, self._heard = sigma_m, np.isfinite(values_m)[:, None]
        typical_m = float(np.nanmedian(values_m)) + sigma_m
        self.values_m = np.nan_to_num(values_m, nan=1e3 * typical_m)
        self._clear = CLEAR_FRACTION * np.exp(-((self.values_m[:, None] / typical_m) ** CLEAR_POWER)) + 1e-3
        self._blocked_density = (1 - self._clear) / (0.1 * typical_m + 0.4 * self.values_m[:, None])
        strides_m = np.abs(np.diff(np.where(values_m < typical_m, values_m, np.nan), axis=0))
        self._stride_m = float(np.quantile([sigma_m, *strides_m[np.isfinite(strides_m)]], 0.75)) + 1e-3
        self._rows = np.arange(len(values_m))[:, None]
        self._pairs = [np.argsort(self.values_m, axis=1)[:, ranks] for ranks in PAIRS]

    @classmethod
    def of(cls, ranges: Ranges, order: list[int]) -> _Walk | None:
        """Each event is the median of those round it, for as long as the tag moves little more than the noise."""
        table_m = np.full((len(ranges.times_s), len(order)), np.nan)
        table_m[ranges.events, np.argmax(ranges.nodes[:, None] == order, axis=1)] = ranges.flat_m()
        near_m = np.where(table_m <= np.nanmedian(table_m), table_m, np.nan)
        bends_m = np.abs(near_m[4:] - 2 * near_m[2:-2] + near_m[:-4])
        strides_m = np.abs(near_m[MAX_SMOOTHING:] - near_m[:-MAX_SMOOTHING]) / MAX_SMOOTHING
        if min(np.isfinite(bends_m).sum(), np.isfinite(strides_m).sum()) < MIN_EVENTS:
            return None
        sigma_m = 1.48 * float(np.nanmedian(bends_m)) / math.sqrt(6) + 1e-3
        span = SMOOTHED_SIGMAS * sigma_m / (float(np.nanquantile(strides_m, 0.75)) + 1e-9)
        windows_m = np.lib.stride_tricks.sliding_window_view(table_m, int(min(span, MAX_SMOOTHING)) | 1, axis=0)
        full = np.flatnonzero(np.isfinite(windows_m).any(axis=2).sum(axis=1) >= MIN_NODES)
        if len(full) < MIN_EVENTS:
            return None
        chosen = np.unique(full[np.linspace(0, len(full) - 1, MAX_EVENTS).astype(int)])
        heard = np.isfinite(windows_m[chosen]).any(axis=2)
        medians_m = np.full(heard.shape, np.nan)
        medians_m[heard] = np.nanmedian(windows_m[chosen][heard], axis=1)
        return cls(medians_m, sigma_m)

    def fit(self, layout: Array, *, moves_nodes: bool = True) -> tuple[float, Array]:
        """The cost of the nearest good layout, and that layout."""
        for sigmas, steps in STAGES:
            events = self._locate(layout, sigmas * self.sigma_m)
            for _ in range(steps):
                events, layout = self._step(events, layout, sigmas * self.sigma_m, moves_nodes)
        return self._path_cost(events, layout), layout

    def _path_cost(self, events: Array, layout: Array) -> float:
        """Of the best path through the guesses, by Viterbi's method. A wrong layout makes the walk jump about."""
        guesses = np.column_stack([self._guesses(layout), events, np.roll(events, 1), np.roll(events, -1)])
        costs = self._judge(guesses, layout, self.sigma_m)[0]
        jumps = np.abs(guesses[1:, :, None] - guesses[:-1, None]) / self._stride_m
        best = costs[0]
        for step in (JUMP_TAIL + 2) / 2 * np.log1p(jumps**2 / JUMP_TAIL) + costs[1:, :, None]:
            best = (step + best).min(axis=1)
        return float(best.min())

    def _judge(self, events: Array, layout: Array, sigma_m: float) -> tuple[Array, Array]:
        """The cost of each of the guesses (events, k), and each range's weight for least squares."""
        sigmas = (self.values_m[:, None] - np.abs(events[..., None] - layout)) / sigma_m
        clear = self._clear * np.exp(-(sigmas**2) / 2) / (math.sqrt(math.tau) * sigma_m)
        is_long, tail = 0.5 + 0.5 * np.tanh(sigmas), 1 / (4 + sigmas**2)
        blocked, outlier = self._blocked_density * is_long, OUTLIER_FRACTION * tail**2 / sigma_m
        density = clear + blocked + outlier
        influence = clear + blocked * (1 - is_long) * 2 / np.maximum(np.abs(sigmas), 0.5) + 4 * outlier * tail
        return -(np.log(density) * self._heard).sum(axis=-1), self._heard * influence / density

    def _guesses(self, layout: Array) -> Array:
        (one, other), rows = self._pairs, self._rows
        return crossings(layout[one], self.values_m[rows, one], layout[other], self.values_m[rows, other])

    def _locate(self, layout: Array, sigma_m: float) -> Array:
        guesses = self._guesses(layout)
        return np.asarray(guesses[self._rows[:, 0], self._judge(guesses, layout, sigma_m)[0].argmin(axis=1)])

    def _step(self, events: Array, layout: Array, sigma_m: float, moves_nodes: bool) -> tuple[Array, Array]:
        """Gauss-Newton, with the events eliminated. So few nodes make dense blocks the quickest."""
        offsets, weights = events[:, None] - layout, self._judge(events[:, None], layout, sigma_m)[1][:, 0]
        ranges_m, size = np.abs(offsets) + 1e-9, 2 * len(layout)
        sights = (offsets / ranges_m)[..., None].view(float)
        blocks = weights[..., None, None] * sights[..., :, None] * sights[..., None, :]
        gradients = (weights * (self.values_m - ranges_m))[..., None] * sights
        inverses, of_events = np.linalg.inv(blocks.sum(axis=1) + 0.005 * np.eye(2)), gradients.sum(axis=1)
        coupling = blocks.transpose(0, 2, 1, 3).reshape(-1, 2, size)
        gains = (inverses @ coupling).reshape(-1, size)
        own = np.einsum("nm,nij->nimj", np.eye(len(layout)), blocks.sum(axis=0)).reshape(size, size)
        information = own - coupling.reshape(-1, size).T @ gains + 0.01 * np.eye(size)
        node_steps = moves_nodes * np.linalg.solve(
            information, gains.T @ of_events.ravel() - gradients.sum(axis=0).ravel()
        )
        event_steps = (inverses @ of_events[..., None]).ravel() + gains @ node_steps
        return events + event_steps.view(complex), layout + node_steps.view(complex)
