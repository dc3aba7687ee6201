"""A Poisson multi-Bernoulli filter (Williams, 2015).

Each possible person has a probability of existence and a Gaussian mixture.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import Array, Index, Mask
from dopplernet.estimator.tracking.people.association import Explained, Scan, explain, odds_of_claims
from dopplernet.estimator.tracking.people.crowd import unhidden, unmerged
from dopplernet.estimator.tracking.people.mixtures import Mixtures, anywhere
from dopplernet.estimator.tracking.people.radars import Radars, View, across

# How many components a person keeps between scans, and how many branches are kept from radar to radar: for a known
# person, and for each cell of the search for a new one.
COMPONENTS = 32
BRANCHES = 128
BIRTH_BRANCHES_A_CELL = 4
# A person is refitted, up to `SWEEPS` times, if the others' claims change its log likelihood by about `SETTLED`.
SWEEPS = 2
SETTLED = 0.5
BIRTHS_PER_S = 0.02
DEATHS_PER_S = 0.02
SPEED_SIGMA_MPS = 1.0
# New people are sought up to `MARGIN` of the radars' span beyond them, on a grid of about `CELLS` cells.
MARGIN = 0.1
CELLS = 300
# A new person must be seen by this many radars, at speeds that are at least `MIN_FREE` likely to be nobody else's.
MIN_RADARS = 3
MIN_FREE = 0.05
MIN_EXISTENCE = 0.01
MAX_PEOPLE = 12
# The radars' noise and detection rates are learnt only from people who are this likely to exist.
TEACHING_EXISTENCE = 0.99
# Two tracks whose states are within this chi-square of each other are one person.
TWIN_CHI2 = 4.0
# A position slips when speeds are assigned to the wrong person, so its process noise grows with the number of other
# people. `LONE_SLIPS` is added to that number, and `SHARED_SLIPS` more for each shared speed.
LONE_SLIPS = 0.05
SHARED_SLIPS = 3.0
# A new track may be pieced together from others' speeds, so for about `YOUNG_S` it slips this much more.
YOUNG_SLIPS = 10.0
YOUNG_S = 2.0


class News(NamedTuple):
    """What the last scan said of each person."""

    gains: Array  # the log of the scan's likelihood with that person over that without
    expected_gains: Array  # the gain that a real person there would have, allowing for hiding and merging
    speeds: Array  # how many that person took
    sole_speeds: Array  # of those, how many no other took


class MultiBernoulli:
    def __init__(self, nodes_m: Array, views: Sequence[View]) -> None:
        self.radars = Radars(nodes_m, views)
        self.mixtures = Mixtures.empty(COMPONENTS)
        self.existences = np.zeros(0)
        self.labels = np.zeros(0, int)
        self._ages_s = np.zeros(0)
        self.news = News(*np.zeros((4, 0)))
        self.strays = 0.0  # the mean number of unassigned speeds per radar in the last scan
        self._newcomer = _newcomer(nodes_m)
        self._numbers = itertools.count()
        self._scans = 0

    def update(self, elapsed_s: float, scan: Scan) -> None:
        self._scans += 1
        order = np.roll(_spread_order(len(scan.radars)), self._scans)
        free = 1.0 * np.isfinite(scan.speeds_mps)
        if len(self.labels):
            free = self._follow(elapsed_s, scan, order)
        self.strays = float(free.sum() / len(free))
        self._seek_newcomer(elapsed_s, scan, free, order)
        self.radars.learn_lists(scan.radars, scan.speeds_mps, free.sum(axis=1))
        ranks = np.argsort(np.argsort(-self.existences, kind="stable"))
        self.keep((self.existences > MIN_EXISTENCE) & ~self._duplicates() & (ranks < MAX_PEOPLE))

    def keep(self, people: Mask) -> None:
        self.mixtures = self.mixtures.where(people)
        self.news = News._make(part[people] for part in self.news)
        self.existences = self.existences[people]
        self.labels = self.labels[people]
        self._ages_s = self._ages_s[people]

    def _follow(self, elapsed_s: float, scan: Scan, order: Index) -> Array:
        """Update the known people with a scan, and return the probability that each speed belongs to none of them."""
        predicted = self.mixtures.predicted(elapsed_s, self._slip_factors())
        columns = scan.speeds_mps.shape[1]
        self._ages_s += elapsed_s
        priors = np.minimum(self.existences * math.exp(-DEATHS_PER_S * elapsed_s), 1 - 1e-9)
        free = np.ones((len(self.labels), *scan.speeds_mps.shape))
        clear = unhidden(predicted.moments(), priors, self.radars.nodes_m[scan.radars])
        explained = explain(predicted, scan, free, clear, self.radars, BRANCHES, order)
        self.existences = _posterior(priors / (1 - priors), explained.log_ratios)
        wanted = self.existences[:, None, None] * explained.claims(columns)
        odds = odds_of_claims(wanted, free)
        # Refit one person at a time, or two who want the same speeds would both give way. The worst fit goes first.
        for person in SWEEPS * np.argsort(explained.log_ratios, kind="stable").tolist():
            row = np.array([person])
            own_free = 1 / (1 + np.delete(odds, person, axis=0).sum(axis=0))
            if (wanted[person] * np.abs(np.log(own_free / free[person]))).sum() > SETTLED:
                free[person] = own_free
                own = explain(predicted.where(row), scan, free[row], clear[row], self.radars, BRANCHES, order)
                explained.put(person, own)
                self.existences[row] = _posterior(priors[row] / (1 - priors[row]), own.log_ratios)
                claims = self.existences[person] * own.claims(columns)[0]
                odds[person] = odds_of_claims(claims, own_free)
                wanted[person] = np.maximum(wanted[person], claims)
        self._record_and_learn(scan, explained, clear)
        self.mixtures = explained.mixtures.reduced(COMPONENTS)
        return np.asarray(np.isfinite(scan.speeds_mps) / (1 + odds.sum(axis=0)))

    def _slip_factors(self) -> Array:
        others = self.existences.sum() - self.existences + self.strays
        swaps = LONE_SLIPS + others + SHARED_SLIPS * (self.news.speeds - self.news.sole_speeds)
        spare_radars = np.maximum(self.news.speeds - RANGE_RATE.nodes_needed, 0)
        return np.asarray(swaps / (1 + spare_radars) ** 2 + YOUNG_SLIPS * others * np.exp(-self._ages_s / YOUNG_S))

    def _record_and_learn(self, scan: Scan, explained: Explained, clear: Array) -> None:
        """Record the scan's `News`, and learn the radars' parameters from each person's likeliest branch.

        The learning is one step of expectation-maximisation.
        """
        radars = self.radars
        weights = explained.mixtures.weights
        best = (np.arange(len(weights)), weights.argmax(axis=1))
        _, means, covariances, modes = (part[best] for part in explained.mixtures)
        rates_mps, H = RANGE_RATE.linearize(means, radars.nodes_m[scan.radars])
        variances_m2ps2 = np.einsum("nri,nij,nrj->nr", H, covariances, H)
        crossing = across(means[:, None], covariances[:, None], rates_mps)
        rows = enumerate(scan.radars.tolist())
        visible = clear * np.column_stack(
            [radars.visible(radar, means, modes, rates_mps[:, row]) for row, radar in rows]
        )
        listed = self.existences[:, None] * visible * radars.detections[scan.radars]
        gains = visible * unmerged(rates_mps, variances_m2ps2, listed) * radars.expected_gains(scan.radars, crossing)
        speeds = (np.einsum("nk,nkr->n", weights, taken) for taken in (explained.choices >= 0, explained.sole))
        self.news = News(explained.log_ratios, gains.sum(axis=1), *speeds)
        if (sure := self.existences > TEACHING_EXISTENCE).any():
            choices = explained.choices[best]
            gaps_mps = scan.speeds_mps[np.arange(len(scan.radars)), choices] - rates_mps
            squares = np.where(choices >= 0, gaps_mps**2 + variances_m2ps2, 0)
            radars.learn_people(
                scan.radars, *(part[sure] for part in (visible, 1.0 * (choices >= 0), squares, crossing))
            )

    def _seek_newcomer(self, elapsed_s: float, scan: Scan, free: Array, order: Index) -> None:
        """Search the whole area for one new person. Two who come at once are found in successive scans."""
        counts = (free > MIN_FREE).sum(axis=1)
        if np.count_nonzero(counts) < MIN_RADARS:
            return
        # Radars with few speeds come first, so that the velocity is known before the branches multiply.
        order = order[np.argsort(np.where(counts, counts, np.inf)[order], kind="stable")]
        width = BIRTH_BRANCHES_A_CELL * self._newcomer.weights.shape[1]
        found = explain(self._newcomer, scan, free[None], np.ones((1, len(free))), self.radars, width, order)
        existence = _posterior(np.array([BIRTHS_PER_S * min(elapsed_s, 1.0)]), found.log_ratios)
        if existence[0] > MIN_EXISTENCE:
            self.mixtures = self.mixtures.joined(found.mixtures.reduced(COMPONENTS))
            self.existences = np.r_[self.existences, existence]
            self.labels = np.r_[self.labels, next(self._numbers)]
            self._ages_s = np.r_[self._ages_s, 0.0]
            seen_by = np.count_nonzero(counts)
            self.news = News(*np.c_[np.array(self.news), [0, 0, seen_by, seen_by]])

    def _duplicates(self) -> Mask:
        """Return a mask of the tracks that duplicate an older one.

        Both would otherwise survive, as each passes for a person whose speeds merged with the other's.
        """
        means, covariances = self.mixtures.moments()
        gaps = means[:, None] - means
        sums = covariances[:, None] + covariances
        chi2 = np.einsum("abi,abi->ab", np.linalg.solve(sums, gaps[..., None])[..., 0], gaps)
        is_close = (chi2 < TWIN_CHI2) & (np.linalg.norm(gaps[..., POSITION], axis=2) < 0.5)
        return np.asarray(np.tril(is_close & (self.existences > 0.5), -1).any(axis=1))


def _posterior(prior_odds: Array, log_ratios: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(np.minimum(-np.log(prior_odds) - log_ratios, 500))))


def _spread_order(count: int) -> Index:
    """Return an order of the radars that separates neighbours in the list, which tend to look the same way."""
    return np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1, kind="stable")


def _newcomer(nodes_m: Array) -> Mixtures:
    low_m, high_m = nodes_m[:, :2].min(axis=0), nodes_m[:, :2].max(axis=0)
    margin_m = max(MARGIN * float((high_m - low_m).max()), 1.0)
    low_m, high_m = low_m - margin_m, high_m + margin_m
    cell_m = math.sqrt(np.prod(high_m - low_m) / CELLS)
    axes_m = (np.arange(low + cell_m / 2, high, cell_m) for low, high in zip(low_m, high_m, strict=True))
    places_m = np.stack(np.meshgrid(*axes_m), axis=-1).reshape(-1, 2)
    return anywhere(places_m, cell_m, SPEED_SIGMA_MPS)
