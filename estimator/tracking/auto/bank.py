"""Runs the parts of `auto` for many targets: following those that are found, and searching for the rest."""

from __future__ import annotations

from typing import cast

import numpy as np

from dopplernet.estimator.records import KINDS, Array, Start, Status
from dopplernet.estimator.tracking.auto import follow, search, sensors, track
from dopplernet.estimator.tracking.auto.fit import SCALE, RobustFit, Rounds, fit_robustly
from dopplernet.estimator.tracking.auto.motion import REST
from dopplernet.estimator.tracking.auto.search import Search
from dopplernet.estimator.tracking.auto.sensors import Records
from dopplernet.estimator.tracking.batch import Batch, Fixes, Index, Layout, Mask
from dopplernet.estimator.tracking.kalman import Gaussian

# Sigmas, as fractions of the nearby nodes' spacing. Beyond the second, one Gaussian cannot stand for what is known.
TRUSTED_SPACINGS, LOST_SPACINGS = 0.2, 0.4
# In radii of the layout. From further away all nodes lie in one direction, and rates never bring a track back.
RUNAWAY_RADII = 4.0
ANYWHERE_RADII = 2.0
INCUMBENT_PROBABILITY = 0.97
RESTING_PROBABILITY = 0.7
LONGEST_GAP_S = 1e3
MAX_SPEED_MPS = 1e3


class AutoBank:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._searches: dict[int, Search] = {}
        self._count = 0
        self._tracks: Records = np.zeros(1, track.TRACK)
        self._channels: Records = np.zeros((1, len(layout.nodes_m) * len(KINDS)), sensors.CHANNEL)

    def begin(self, slot: int, start: Start | None, time_s: float) -> None:
        if slot == self._count:
            if slot == len(self._tracks):
                self._tracks = np.concatenate([self._tracks, np.zeros_like(self._tracks)])
                self._channels = np.concatenate([self._channels, np.zeros_like(self._channels)])
            track.clear(self._tracks[slot : slot + 1])
            self._count += 1
        own = self._tracks[slot : slot + 1]
        position_m = self._layout.centre_m if start is None else np.array([start.x_m, start.y_m])
        sigma_m = self._layout.radius_m if start is None else start.sigma_m
        track.settle(own, track.placed(track.belief(own, track.STATES).at(0), position_m, sigma_m**2 / 2 * np.eye(2)))
        own["time_s"], own["lost"] = time_s, start is None
        self._searches.pop(slot, None)

    def save(self, slot: int) -> object:
        return self._tracks[slot].copy(), self._channels[slot].copy(), self._searches.get(slot)

    def restore(self, slot: int, saved: object) -> None:
        self._tracks[slot], self._channels[slot], found = cast(tuple[np.void, Records, Search | None], saved)
        self._searches.pop(slot, None)
        if found is not None:
            self._searches[slot] = found

    def step(self, batch: Batch) -> Fixes:
        # Absurd readings can break a track's arithmetic. That shows in its result, and it starts again.
        with np.errstate(all="ignore"):
            return self._step(batch)

    def _step(self, batch: Batch) -> Fixes:
        tracks, columns = self._tracks[batch.slots], sensors.channels_of(batch)
        channels = self._channels[batch.slots[:, None], columns]
        rounds = sensors.prepare(batch, self._layout.wavelength_m, tracks["kinds"], channels)
        elapsed_s = np.minimum(batch.times_s - tracks["time_s"], LONGEST_GAP_S)
        tracks["time_s"] = batch.times_s
        tracks["ranged"] |= rounds.is_range.any(axis=1)

        ahead = follow.forecast(tracks, elapsed_s)
        spacings_m = self._layout.spacing_m(tracks["mean"][:, REST, :2])
        lost = tracks["lost"] | follow.is_too_vague(ahead.overall, rounds, (LOST_SPACINGS * spacings_m) ** 2 + 4)
        lost_rows = np.flatnonzero(lost)
        before = tracks[lost_rows]
        # Lost targets coast through the batch with no readings, and are then searched for one by one.
        followed = rounds._replace(present=rounds.present & ~lost[:, None])
        fit = fit_robustly(ahead.overall, followed, elapsed_s)
        follow.fuse(tracks, ahead, fit, followed, elapsed_s)
        diverged = follow.has_diverged(tracks, followed, fit) & ~lost
        tracks["lost"] = lost | diverged
        judged = ~lost
        for number, row in enumerate(lost_rows.tolist()):
            own, round_ = tracks[row : row + 1], rounds.select([row])
            found = self._search(
                batch.slots[row], own, before[number : number + 1], round_, elapsed_s[row], spacings_m[row]
            )
            fit.good[row] = 0
            judged[row] = found is not None
            if found is not None:
                for name in ("leave_one_out_residuals", "leave_one_out_variances", "good", "blocked"):
                    getattr(fit, name)[row] = getattr(found, name)[0]

        sensors.learn_noise(tracks["kinds"], channels, batch, rounds, fit)
        disagreements = np.where(lost[:, None], np.nan, sensors.disagreements(channels, rounds, fit))
        biases = channels["bias"].copy()
        sensors.learn_channels(channels, batch, rounds, fit)
        channels["bias"][lost] = biases[lost]
        rows, cells = np.nonzero(rounds.present & judged[:, None])
        self._channels[batch.slots[rows], columns[rows, cells]] = channels[rows, cells]
        self._tracks[batch.slots] = tracks
        for slot in batch.slots[diverged]:
            sensors.distrust(self._tracks["kinds"][slot], self._channels[slot])
        return self._fixes(batch, tracks, (rounds.present & (fit.good > 0.5)).sum(axis=1), spacings_m, disagreements)

    def _search(
        self, slot: int, own: Records, before: Records, round_: Rounds, elapsed_s: float, spacing_m: float
    ) -> RobustFit | None:
        """`own` has coasted to this round, and `before` is as it was after the last."""
        size, lost_m2 = track.size_of(own), (LOST_SPACINGS * spacing_m) ** 2 + 4
        ongoing = self._searches.pop(slot, None)
        if ongoing is not None and (
            ongoing.beliefs.mean.shape[1] != size
            or ongoing.is_stale()
            or ongoing.own_spread_m2() + elapsed_s**3 / 2 > 2 * lost_m2
        ):
            ongoing = None
        if ongoing is None:
            if not search.can_begin(round_):
                self._stop_spreading(own, size)
                return None
            ongoing = self._begin_search(own, before, round_, lost_m2)
        ongoing, fit = search.advance(ongoing, round_, elapsed_s)
        belief = ongoing.belief()
        track.settle(own, belief)
        if ongoing.agrees() and track.spread_m2(belief) < (TRUSTED_SPACINGS * spacing_m) ** 2 + 1:
            own["lost"] = False
        else:
            self._searches[slot] = ongoing
        return fit

    def _begin_search(self, own: Records, before: Records, round_: Rounds, lost_m2: float) -> Search:
        size = track.size_of(own)
        known, last = track.belief(own, size).at(0), track.belief(before, size).at(0)
        if track.spread_m2(known) > lost_m2 and before["probabilities"][0, REST] > RESTING_PROBABILITY:
            # A tag at rest sleeps, so it has most likely spent the gap where it was.
            known = track.placed(last, last.mean[:2], last.covariance[:2, :2] + np.eye(2) / 4)
        return search.begin(
            self._layout, round_, known, INCUMBENT_PROBABILITY if track.spread_m2(known) < lost_m2 else 0.0
        )

    def _stop_spreading(self, own: Records, size: int) -> None:
        known, anywhere_m2 = track.belief(own, size).at(0), (ANYWHERE_RADII * self._layout.radius_m) ** 2
        if track.spread_m2(known) > anywhere_m2:
            position_m = known.mean[:2].clip(self._layout.low_m, self._layout.high_m)
            track.settle(own, track.placed(known, position_m, anywhere_m2 / 2 * np.eye(2)))

    def _fixes(self, batch: Batch, tracks: Records, used: Index, spacings_m: Array, disagreements: Array) -> Fixes:
        beliefs = track.belief(tracks, SCALE)
        for row in np.flatnonzero(~self._is_sound(tracks, beliefs)):
            slot = batch.slots[row]
            track.clear(self._tracks[slot : slot + 1])
            self._channels[slot] = 0
            self.begin(slot, None, batch.times_s[row])
            tracks[row] = self._tracks[slot]
            beliefs.mean[row], beliefs.covariance[row] = track.belief(tracks[row : row + 1], SCALE).at(0)
        covariances_m2 = beliefs.covariance[:, :2, :2] * sensors.understatement(tracks["kinds"])[:, None, None]
        trusted_m2 = np.where(tracks["lost"], 0.5, 1.5) * (TRUSTED_SPACINGS * spacings_m) ** 2 + 1
        facts = (track.spread_m2(beliefs) > trusted_m2, used, tracks["probabilities"][:, REST] > RESTING_PROBABILITY)
        statuses: list[Status] = [
            "searching" if vague else "coasting" if not count else "resting" if resting else "ok"
            for vague, count, resting in zip(*(fact.tolist() for fact in facts), strict=True)
        ]
        return Fixes(beliefs.mean, covariances_m2, used, statuses, disagreements)

    def _is_sound(self, tracks: Records, beliefs: Gaussian) -> Mask:
        radii = np.hypot(*(beliefs.mean[:, :2] - self._layout.centre_m).T) / self._layout.radius_m
        variances = beliefs.covariance.diagonal(axis1=1, axis2=2)
        return np.asarray(
            (radii < np.where(tracks["ranged"], 1e3, RUNAWAY_RADII))
            & (np.abs(beliefs.mean[:, 2:]) < MAX_SPEED_MPS).all(axis=1)
            & ((variances > -1e-9) & (variances < 1e10)).all(axis=1)
            & np.isfinite(tracks["kinds"]["variance"]).all(axis=1)
        )
