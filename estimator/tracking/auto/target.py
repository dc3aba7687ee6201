"""Follows one target: its hypotheses, and a search for rivals whenever they are lost or suspect."""

from __future__ import annotations

import copy
import math

import numpy as np

from dopplernet.estimator.models.state import POSITION, SPATIAL, VELOCITY, Gaussian, Z
from dopplernet.estimator.records import Array, Index, Start
from dopplernet.estimator.tracking.auto import hypotheses, kernel, search
from dopplernet.estimator.tracking.auto.integrity import trusted_sigma_m
from dopplernet.estimator.tracking.auto.kernel import Job
from dopplernet.estimator.tracking.auto.learning import overcount
from dopplernet.estimator.tracking.auto.modes import REST, Modes
from dopplernet.estimator.tracking.auto.records import Mixture, Setup
from dopplernet.estimator.tracking.auto.stuck import RAW_VALUES
from dopplernet.estimator.tracking.layout import Layout

# A hypothesis keeps the biases of this many nodes: those that it heard last.
MAX_CHANNELS = 32
NO_RAW_VALUES = np.zeros((0, 0), RAW_VALUES)
NOTHING_TO_SMOOTH = Gaussian(np.zeros((0, SPATIAL)), np.zeros((0, SPATIAL, SPATIAL)))
ALWAYS = (-math.inf, math.inf)


class Target:
    """All that `auto` knows of one target."""

    def __init__(self, setup: Setup, layout: Layout, modes: Modes, cell_modes: Modes) -> None:
        self.setup = setup
        self._layout = layout
        self._modes = modes
        self._cell_modes = cell_modes
        self._kinds: frozenset[int] = frozenset()
        self._raw_values = NO_RAW_VALUES
        # The likeliest comes first. If all are lost, one stays for what it has learnt.
        self._hypotheses = hypotheses.fresh(setup, modes, 0.0, setup.kinematic_size)
        self._cells: Mixture | None = None
        self._search_rounds = 0
        self._searched_s = -math.inf
        self._wait_s = float(setup.tuning["first_wait_s"])

    def copy(self) -> Target:
        twin = copy.copy(self)
        twin._raw_values = self._raw_values.copy()
        twin._hypotheses = Mixture(*(part.copy() for part in self._hypotheses))
        twin._cells = self._cells and Mixture(*(part.copy() for part in self._cells))
        return twin

    def begin(self, start: Start | None, time_s: float) -> None:
        """Forgets where the target is, and keeps what was learnt of the sensors."""
        if start is None:
            self._place(self._layout.centre_m, self._layout.radius_m**2 / 2 * np.eye(2))
        else:
            self._place(np.array([start.x_m, start.y_m]), start.sigma_m**2 / 2 * np.eye(2))
        tracks, _, means, covariances, *_ = self._hypotheses
        covariances[:, REST, VELOCITY, VELOCITY] = 0  # if it turns out to rest, it has not left its start
        tracks["time_s"] = time_s
        tracks["is_lost"] = start is None
        tracks["knows_side"] = start is not None
        if self.setup.kinematic_size == SPATIAL:
            means[..., Z] = covariances[..., Z, :] = covariances[..., :, Z] = 0
            covariances[..., Z, Z] = self.setup.height_sigma_m**2 if start is None else 1.0
            if start is not None and start.z_m is not None:
                means[..., Z] = start.z_m - self.setup.height_m
                covariances[..., Z, Z] = start.sigma_z_m**2

    def turn_back(self) -> None:
        """Gets ready to go through the rounds backwards, from the last fix, with its sigma widened to the gate."""
        mean, P = hypotheses.beliefs_of(self._hypotheses).at(0)
        is_lost = self._hypotheses.tracks["is_lost"][0]
        self._place(mean[POSITION], self.setup.tuning["gate"] ** 2 * P[POSITION, POSITION])
        self._hypotheses.tracks["is_lost"] = is_lost
        self._raw_values = NO_RAW_VALUES

    def _place(self, place_m: Array, covariance_m2: Array) -> None:
        seed = hypotheses.take(self._hypotheses, [0])
        self._hypotheses = hypotheses.placed(self.setup, self._modes, seed, place_m[None], covariance_m2)
        self._cells = None

    def make_room(self, kinds: frozenset[int]) -> None:
        """Makes room for the states, channels and raw values of these kinds of reading."""
        if kinds <= self._kinds:
            return
        self._kinds |= kinds
        nodes = len(self.setup.nodes_m)
        sigmas = self.setup.kinds["calibration_sigmas"][list(self._kinds)]
        states = self.setup.kinematic_size + 2 * int(sigmas.any(axis=1).sum())
        self._hypotheses = hypotheses.with_room(self._hypotheses, states, min(len(sigmas) * nodes, MAX_CHANNELS))
        self._cells = self._cells and hypotheses.with_room(self._cells, states, 0)
        raw_values = np.zeros((max(self._kinds) + 1, nodes), RAW_VALUES)
        if len(self._raw_values):
            raw_values[: len(self._raw_values)] = self._raw_values
        self._raw_values = raw_values

    def follow(self, job: Job, rows: Index) -> None:
        """Fuses these rounds, and writes their fixes. Compiled code runs on alone for as long as there is no rival."""
        done = 0
        while done < len(rows):
            if self._cells is None and len(self._hypotheses.tracks) == 1:
                no_search_s = (self._searched_s - self._wait_s, self._searched_s + self._wait_s)
                done += kernel.advance(
                    self.setup, self._modes, self._hypotheses, self._raw_values, job, rows[done:], no_search_s, 1.0
                )
            if done < len(rows):
                self._follow_with_rivals(job, rows[done : done + 1])
                done += 1

    def _follow_with_rivals(self, job: Job, rows: Index) -> None:
        """Fuses one round into the hypotheses and the cells of a search, which it begins if one is due."""
        batch, fixes, _ = job
        row = int(rows[0])
        time_s = float(batch.times_s[row])
        leader = hypotheses.take(self._hypotheses, [0])
        tempering = self._tempering()
        is_followed = not self._hypotheses.tracks["is_lost"].all() and bool(
            kernel.advance(self.setup, self._modes, self._hypotheses, self._raw_values, job, rows, ALWAYS, tempering)
        )
        is_searching = self._advance_cells(job, rows, tempering)
        is_due = leader.tracks["is_suspect"][0] and abs(time_s - self._searched_s) >= self._wait_s
        has_readings = not fixes.repeats[batch.bounds[row] : batch.bounds[row + 1]].all()
        if has_readings and not is_searching and (is_due or not is_followed):
            begun = search.Search(self.setup, self._cell_modes, batch, row)
            is_again = self._note_search(time_s, is_followed)
            self._cells = begun.for_rivals(leader, is_again=is_again) if is_followed else begun.for_lost(leader)
            self._hypotheses.tracks["was_alarmed"] = False
            is_searching = self._advance_cells(job, rows, tempering if is_followed else 1.0)
        if not (is_followed or is_searching):
            self._report_lost(job, row)
            return
        self._prune(fixes.log_weights[row], trusted_sigma_m(self.setup.tuning, fixes.scales_m[row]))
        if self._hypotheses.tracks["is_lost"][0]:  # until a search has settled, only a narrow fix is trusted
            fixes.scales_m[row] = 0.0

    def _tempering(self) -> float:
        """Returns by what factor the likelihood of rates overstates the evidence between places, as errors last."""
        if self._hypotheses.tracks["is_lost"][0]:
            return 1.0
        is_rate = self.setup.kinds["is_rate"]
        noises = self._hypotheses.noises[0, is_rate]
        # Lasting errors beyond the model's sigma are more likely the sign of a wrong place.
        noises["lasting_variance"] = np.minimum(noises["lasting_variance"], self.setup.kinds["sigma"][is_rate] ** 2)
        span_s = 2 * self.setup.tuning["correlation_s"]
        return max((overcount(noise, span_s) for noise in noises if noise["count"]), default=1.0)

    def _advance_cells(self, job: Job, rows: Index, tempering: float) -> bool:
        """Returns whether a search is under way after this round."""
        if self._cells is None:
            return False
        self._search_rounds += 1
        self._searched_s = float(job.batch.times_s[rows[0]])
        job = job._replace(to_smooth=NOTHING_TO_SMOOTH)
        if not kernel.advance(
            self.setup, self._cell_modes, self._cells, self._raw_values, job, rows, ALWAYS, tempering
        ):
            self._cells = None
        return self._cells is not None

    def _note_search(self, time_s: float, is_for_rivals: bool) -> bool:
        """Returns whether this search soon follows another. A fault may stay, so the wait then doubles."""
        tuning = self.setup.tuning
        is_again = is_for_rivals and abs(time_s - self._searched_s) < self._wait_s + tuning["longest_wait_s"]
        self._wait_s = float(min(2 * self._wait_s, tuning["longest_wait_s"]) if is_again else tuning["first_wait_s"])
        self._search_rounds = 0
        return bool(is_again)

    def _prune(self, log_weight: float, trusted_m: float) -> None:
        """Drops what is implausible beside this total weight, and makes hypotheses of cells that have settled."""
        kept = hypotheses.pruned(self.setup, self._hypotheses, log_weight)
        cells = self._cells and hypotheses.pruned(self.setup, self._cells, log_weight)
        birth_log_odds = math.log(self.setup.tuning["rare"])
        self._cells = None
        if cells and len(cells.tracks):
            if found := search.settled(self.setup, self._modes, cells, trusted_m):
                found = hypotheses.with_room(found, kept.means.shape[-1], kept.channels.shape[-1])
                kept = hypotheses.pruned(self.setup, hypotheses.joined([kept, found]), log_weight)
            elif self._search_rounds < self.setup.tuning["search_rounds"] or _log_odds(cells, kept) > birth_log_odds:
                self._cells = cells
        if len(kept.tracks):
            self._hypotheses = hypotheses.without_twins(self.setup, kept) if len(kept.tracks) > 1 else kept
        else:
            self._hypotheses = hypotheses.take(self._hypotheses, [0])
            self._hypotheses.tracks["is_lost"] = True

    def _report_lost(self, job: Job, row: int) -> None:
        """Writes the fix of a target that could be anywhere: its last place, with a sigma that covers the layout."""
        layout = self._layout
        last_m = np.nan_to_num(hypotheses.beliefs_of(self._hypotheses).mean[0, POSITION])
        across_m = 2 * (layout.radius_m + self.setup.tuning["trusted_m"])
        job.fixes.states[row, POSITION] = last_m.clip(layout.low_m, layout.high_m)
        job.fixes.covariances[row, POSITION, POSITION] = across_m**2 / 2 * np.eye(2)
        job.fixes.covariances[row, Z, Z] = self.setup.height_sigma_m**2


def _log_odds(mixture: Mixture, other: Mixture) -> float:
    return float(np.logaddexp.reduce(mixture.tracks["log_weight"]) - np.logaddexp.reduce(other.tracks["log_weight"]))
