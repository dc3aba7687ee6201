"""The mode of the posterior over nodes and events, and Laplace's approximation with the events marginalised out."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from dopplernet.estimator.models.model import STILL
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.records import Array, Index
from dopplernet.estimator.survey.noise import Verdict
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.normal import Normal, Pattern, mean_share
from dopplernet.estimator.survey.solver.state import (
    CLOCK,
    COLUMNS,
    LIFT,
    OFFSET,
    USUAL_SPREAD_M,
    Map,
    Prior,
    X,
    Y,
    located,
)
from dopplernet.estimator.survey.solver.turns import LONGEST_AMONG_FEW, LONGEST_CHAIN, Turns

# The fit has converged when a step moves the nodes by less than this many sigmas of a range, and changes that sigma by
# less than this fraction.
SETTLED = 0.01
# A costly factorisation is reused (the chord method) as long as each step is less than this fraction of the last.
CHORD_SHRINKS = 0.5
MIN_DAMPING, FIRST_DAMPING, MAX_DAMPING = 1e-7, 1e-3, 1e3
FEW_NODES, CHUNK_EVENTS, CHUNK_EVENTS_AMONG_FEW = 50, 96, 2048
SHARED_SPREAD_M = 0.003
# Keeps the matrix invertible, since ranges leave the frame open.
FRAME_SIGMA_M = 100.0
# This many ranges are enough to learn the noise from.
NOISE_RANGES = 20_000


class _Point(NamedTuple):
    """One value of the unknowns, with the ranges' residuals and lines of sight there."""

    events: Array
    nodes: Array
    residuals_m: Array
    sights: tuple[Array, Array, Array]


class _Step(NamedTuple):
    """The point that a step reached, with the equations that it solved and their weights."""

    point: _Point
    verdict: Verdict
    normal: Normal
    weights: Array


class Problem:
    """The least-squares problem of the ranges between located events and placed nodes.

    With `tied`, a motion prior joins successive events.
    """

    def __init__(self, ranges: Ranges, start: Map, prior: Prior | None = None, *, tied: bool = False) -> None:
        self._fit = start
        self.ranges = ranges = located(ranges, start)
        self._node_columns = [X, Y, OFFSET, *[LIFT] * (start.lift_sigmas_m is not None)]
        self._event_columns = [X, Y, *[CLOCK] * bool(ranges.clocked.any()), *[LIFT] * start.events_climb]
        # Residuals are smaller than errors, by the fraction of each that the fit absorbs.
        self._stretch = 1.0
        if len(ranges.events):
            self._arrange(tied)
            self._take_up(prior)

    def solve(self, max_steps: int, least_steps: int = 1, settled: float = SETTLED) -> Map:
        if not len(self.ranges.events):
            return self._fit
        point, draws, moved = self._start(), np.random.default_rng(0), math.inf
        verdict, last = self._judge(point), None
        # A map's stiffness against bending falls with the square of its size, and more damping would hold bends back.
        self._damping = max(FIRST_DAMPING * min(FEW_NODES / len(self.order), 1) ** 2, MIN_DAMPING)
        for step in range(1, max_steps + 1):
            last = (last and self._by_chord(point, verdict, last, moved)) or self._by_newton(point, verdict)
            if last is None:
                break
            before_m, moved = self._fit.noise.sigma_m, self._sigmas_between(last.point, point)
            self._learn(point := last.point, last.verdict, last.normal, draws)
            verdict = self._judge(point)
            if step >= least_steps and max(moved, abs(self._fit.noise.sigma_m / before_m - 1)) < settled:
                break
        nodes, events = self._fit.nodes.copy(), self._fit.events.copy()
        nodes[:, OFFSET] = np.where(self._fit.placed, nodes[:, OFFSET], point.nodes[:, OFFSET].mean())
        nodes[self.order], events[self._events] = point.nodes, point.events
        self._fit = replace(self._fit, nodes=nodes, events=events, cost=verdict.cost / len(point.residuals_m))
        return self._fit

    def posterior(self) -> Normal:
        """Return the Laplace posterior of the nodes in `order`. Multiply its covariance by the map's overconfidence."""
        damping = (self._fit.noise.sigma_m / FRAME_SIGMA_M) ** 2
        point = self._start()
        while True:
            with contextlib.suppress(np.linalg.LinAlgError):
                normal, gradients = self._expand(point, self._judge(point), damping)
                self._with_priors(normal, point, *gradients, damping)
                return normal
            if (damping := 10 * damping) > MAX_DAMPING:
                raise np.linalg.LinAlgError("the map is not finite")

    def log_odds_of_own_offsets(self) -> float:
        """Return the log odds that each node has its own offset, against one for all.

        This is Savage and Dickey's density ratio, and is meant for few nodes.
        """
        count, posterior = len(self.order), self.posterior()
        contrasts, probes = null_space(np.ones((1, count))), np.zeros((posterior.nodes.size, count - 1))
        probes[OFFSET :: posterior.node_size] = contrasts
        covariance = self._fit.overconfidence * probes.T @ posterior.covariance_times(probes)
        offsets_m = self._fit.nodes[self.order, OFFSET] @ contrasts
        log_odds = (
            offsets_m @ np.linalg.solve(covariance, offsets_m)
            + np.linalg.slogdet(covariance / self._fit.spread_m**2)[1]
        )
        return float(log_odds) / 2

    def marginal(self) -> Prior:
        """Return all that these ranges say of the nodes, linearised at the map. The events can then be forgotten."""
        point, size = self._start(), self._fit.nodes.size
        normal, gradients = self._expand(point, self._judge(point), MIN_DAMPING)
        below, columns = np.nonzero(normal.nodes.diagonals)
        values = normal.nodes.diagonals[below, columns] / np.where(below, 1, 2)
        half = sparse.csr_array(
            (values, (self._unknowns[columns + below], self._unknowns[columns])), shape=(size, size)
        )
        information = sparse.csr_array(half + half.T)
        pull = np.asarray(information @ np.nan_to_num(self._fit.nodes).ravel())
        pull[self._unknowns] += normal.reduced(*gradients).ravel()
        return Prior(information, pull)

    def _arrange(self, tied: bool) -> None:
        """Puts the nodes in order along the site, and the events in chunks."""
        fit, ranges = self._fit, self.ranges
        nodes, events = np.flatnonzero(fit.placed), np.flatnonzero(ranges.sizes())
        are_few, self._turns = len(nodes) <= FEW_NODES, None
        bounds = np.arange(0, len(events), CHUNK_EVENTS_AMONG_FEW if are_few else CHUNK_EVENTS)
        if not are_few:
            axes = np.linalg.eigh(np.cov(fit.nodes_m[nodes].T))[1]
            nodes = nodes[np.argsort(fit.nodes_m[nodes] @ axes[:, 1], kind="stable")]
            if not tied:
                events = events[_in_tiles(fit.events_m[events] @ axes)]
        if tied:
            moving = [at for at, column in enumerate(self._event_columns) if column != CLOCK]
            longest = LONGEST_AMONG_FEW if are_few else LONGEST_CHAIN
            self._turns = Turns(ranges.targets[events], ranges.times_s[events], longest, moving)
            bounds = np.unique(self._turns.chain_starts[np.searchsorted(self._turns.chain_starts, bounds, "right") - 1])
        self.order, self._events = nodes, events
        self._unknowns = (COLUMNS * nodes[:, None] + self._node_columns).ravel()
        of_events = _places(events, len(fit.events))[ranges.events]
        by_event = np.argsort(of_events, kind="stable")
        self._sorted = ranges.where(by_event)
        of_nodes = _places(nodes, len(fit.nodes))[self._sorted.nodes]
        self._pattern = Pattern(of_events[by_event], of_nodes, len(nodes), np.r_[bounds, len(events)], tied=tied)

    def _take_up(self, prior: Prior | None) -> None:
        self._prior, self._prior_reach = None, 0
        if prior is not None:
            self._prior = Prior(prior.information[self._unknowns][:, self._unknowns], prior.pull[self._unknowns])
            self._prior_half = half = sparse.tril(self._prior.information, format="coo")
            size = len(self._node_columns)
            self._prior_reach = int((half.row // size - half.col // size).max(initial=0))

    def _start(self) -> _Point:
        return self._point(self._fit.events[self._events], self._fit.nodes[self.order])

    def _point(self, events: Array, nodes: Array) -> _Point:
        def of(column: int) -> tuple[Array, Array]:
            return events[:, column][self._pattern.events], nodes[:, column][self._pattern.nodes]

        z_m, extra_m = -self._sorted.rises_m, nodes[:, OFFSET][self._pattern.nodes]
        if LIFT in self._node_columns:
            z_m = z_m + np.subtract(*of(LIFT))
        if CLOCK in self._event_columns:
            extra_m = extra_m + of(CLOCK)[0] * self._sorted.clocked
        ranges_m, sights, _ = RANGE.predict((np.subtract(*of(X)), np.subtract(*of(Y)), z_m), STILL)
        return _Point(events, nodes, self._sorted.values_m - extra_m - ranges_m, sights)

    def _moved(self, point: _Point, event_steps: Array, node_steps: Array) -> _Point:
        events, nodes = point.events.copy(), point.nodes.copy()
        events[:, self._event_columns] += event_steps
        nodes[:, self._node_columns] += node_steps
        return self._point(events, nodes)

    def _sigmas_between(self, one: _Point, other: _Point) -> float:
        gaps_m = (one.nodes - other.nodes)[:, :OFFSET]
        return math.sqrt(np.vdot(gaps_m, gaps_m) / gaps_m.size) / self._fit.noise.sigma_m

    def _by_newton(self, point: _Point, verdict: Verdict) -> _Step | None:
        """Take a Gauss-Newton step, damped until it goes downhill. Return None if no damping is enough."""
        cost = self._cost(point, verdict)
        while (damping := self._damping) < MAX_DAMPING:
            with contextlib.suppress(np.linalg.LinAlgError):
                normal, gradients = self._expand(point, verdict, damping)
                trial = self._moved(point, *normal.solve(*self._with_priors(normal, point, *gradients, damping)))
                if self._cost(trial, judged := self._judge(trial)) <= cost:
                    self._damping = max(damping / 10, MIN_DAMPING)
                    return _Step(trial, judged, normal, verdict.weights)
            self._damping = max(10 * damping, FIRST_DAMPING)
        return None

    def _by_chord(self, point: _Point, verdict: Verdict, last: _Step, moved: float) -> _Step | None:
        """Step with the last factorisation, or return None if that is cheap to redo or no longer works."""
        if moved > 1 or self._turns is not None or not last.normal.is_dear():
            return None
        # The old Jacobian is reused too: a new one would push the map along directions that the old equations leave
        # open.
        to_events, to_nodes = last.normal.gradients(verdict.weights / np.sqrt(last.weights) * point.residuals_m)
        trial = self._moved(point, *last.normal.solve(to_events, to_nodes - self._prior_slopes(point.nodes)))
        judged, length = self._judge(trial), self._sigmas_between(trial, point)
        serves = length < CHORD_SHRINKS * moved and self._cost(trial, judged) <= self._cost(point, verdict)
        return last._replace(point=trial, verdict=judged) if serves or length < SETTLED else None

    def _prior_slopes(self, nodes: Array) -> Array:
        slopes = self._guess_slopes(nodes)[0][:, self._node_columns]
        if self._prior is not None:
            x = nodes[:, self._node_columns].ravel()
            slopes += (self._prior.information @ x - self._prior.pull).reshape(slopes.shape)
        return slopes

    def _judge(self, point: _Point) -> Verdict:
        return self._fit.noise.judge(self._stretch * point.residuals_m)

    def _spread_m(self) -> float:
        return self._fit.spread_m if self._fit.has_own_offsets else SHARED_SPREAD_M

    def _guess_slopes(self, nodes: Array) -> tuple[Array, Array]:
        """Return the gradient of the prior on the offsets and heights, and that prior's information on the heights."""
        fit, slopes, offsets_m = self._fit, np.zeros(nodes.shape), nodes[:, OFFSET]
        slopes[:, OFFSET] = (
            offsets_m - mean_share(len(nodes), self._spread_m()) * offsets_m.sum()
        ) / self._spread_m() ** 2
        lift_information = np.zeros(len(nodes)) if fit.lift_sigmas_m is None else fit.lift_sigmas_m[self.order] ** -2.0
        slopes[:, LIFT] = lift_information * nodes[:, LIFT]
        return fit.overconfidence * slopes, fit.overconfidence * lift_information

    def _cost(self, point: _Point, verdict: Verdict) -> float:
        cost = verdict.cost / self._stretch**2 + float((point.nodes * self._guess_slopes(point.nodes)[0]).sum()) / 2
        if self._turns is not None:
            cost += self._turns.cost(point.events[:, self._event_columns], self._fit.acceleration_noise_m2ps3)
        if self._prior is not None:
            x = point.nodes[:, self._node_columns].ravel()
            cost += float(x @ (self._prior.information @ x / 2 - self._prior.pull))
        return cost

    def _expand(self, point: _Point, verdict: Verdict, damping: float) -> tuple[Normal, tuple[Array, Array]]:
        """Return the Gauss-Newton equations of the ranges and the motion, and their downhill gradients."""
        roots = np.sqrt(verdict.weights)
        of_events, of_nodes = (np.empty((len(own), len(roots))) for own in (self._event_columns, self._node_columns))
        for slopes, columns, sign in ((of_events, self._event_columns, 1), (of_nodes, self._node_columns, -1)):
            for row, column in zip(slopes, columns, strict=True):
                length = self._sorted.clocked if sign > 0 else 1.0
                np.multiply(roots, length if column == OFFSET else sign * point.sights[min(column, 2)], out=row)
        normal = Normal(self._pattern, of_events, of_nodes, self._prior_reach)
        to_events, to_nodes = normal.gradients(roots * point.residuals_m)
        if self._turns is not None:
            places = point.events[:, self._event_columns]
            self._turns.add_to(normal.events, to_events, places, self._fit.acceleration_noise_m2ps3)
        normal.events.diagonals[0] += max(damping, MIN_DAMPING) / self._fit.noise.sigma_m**2
        normal.eliminate()
        return normal, (to_events, to_nodes)

    def _with_priors(
        self, normal: Normal, point: _Point, to_events: Array, to_nodes: Array, damping: float
    ) -> tuple[Array, Array]:
        """Add the nodes' priors to the equations, factorise them, and return the gradients with the priors included."""
        size, lift_information = normal.node_size, self._guess_slopes(point.nodes)[1]
        normal.nodes.diagonals[0] += damping / self._fit.noise.sigma_m**2
        if LIFT in self._node_columns:
            normal.nodes.diagonals[0, LIFT::size] += lift_information
        if self._prior is not None:
            normal.nodes.add(
                self._prior_half.row.astype(np.intp), self._prior_half.col.astype(np.intp), self._prior_half.data
            )
        normal.factorise(slice(OFFSET, None, size), self._spread_m(), self._fit.overconfidence)
        return to_events, to_nodes - self._prior_slopes(point.nodes)

    def _learn(self, point: _Point, verdict: Verdict, normal: Normal, draws: np.random.Generator) -> None:
        """Fit the noise, the motion and the offsets' spread to the residuals, allowing for what the unknowns absorb."""
        fit = self._fit
        unknowns = float(normal.events.size + 2 * len(self.order) * (self._prior is None))
        if self._turns is not None:  # Hutchinson's estimate of the hat matrix's trace
            probes = normal.gradients(draws.choice([-1.0, 1.0], len(point.residuals_m)))
            unknowns = sum(float(np.vdot(*pair)) for pair in zip(probes, normal.solve(*probes), strict=True))
            places = point.events[:, self._event_columns]
            fit = replace(
                fit, acceleration_noise_m2ps3=self._turns.refit(places, fit.acceleration_noise_m2ps3, unknowns)
            )
        counted = float(verdict.weights.sum()) * fit.noise.sigma_m**2
        self._stretch = 1 / math.sqrt(max(1 - unknowns / counted, 0.01))
        residuals_m = self._stretch * point.residuals_m[:: len(point.residuals_m) // NOISE_RANGES + 1]
        spread_m = self._learnt_spread_m(point, normal) if self._fit.has_own_offsets else fit.spread_m
        noise = fit.noise.refit(residuals_m).refit(residuals_m)
        # The fit can match one range exactly for each unknown. Without a floor on sigma, the rest would pass for
        # echoes.
        exact = min(unknowns / len(point.residuals_m), 1.0)
        rank = round((exact + (1 - exact) / 4) * (len(residuals_m) - 1))
        least_m = float(np.partition(np.abs(residuals_m), rank)[rank]) / self._stretch
        self._fit = replace(fit, noise=noise._replace(sigma_m=max(noise.sigma_m, least_m)), spread_m=spread_m)

    def _learnt_spread_m(self, point: _Point, normal: Normal) -> float:
        """Return the offsets' spread by MacKay's update: their scatter, over how many of them the ranges determine."""
        count, unknown = len(self.order), normal.unknown_fraction * self._fit.overconfidence
        determined = (count - 1) * max(1 - unknown, 0.0)
        return math.sqrt((count * point.nodes[:, OFFSET].var() + USUAL_SPREAD_M**2) / (determined + 1))


def _places(chosen: Index, count: int) -> Index:
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _in_tiles(points_m: Array) -> Index:
    """Return an order of the points, to and fro in strips, in which each chunk's points lie close together."""
    across_m, along_m = points_m.T
    area_m2 = max(float(np.ptp(across_m) * np.ptp(along_m)), 1e-9)
    strips = np.floor(along_m / math.sqrt(area_m2 * CHUNK_EVENTS / len(points_m)))
    return np.lexsort((across_m * (strips % 2 - 0.5), strips))
