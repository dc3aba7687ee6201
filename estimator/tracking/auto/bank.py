"""Runs `auto` for many targets: compiled code follows those that are found, and this searches for the rest."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import numpy as np

from dopplernet.estimator.models.model import Model, Wave
from dopplernet.estimator.models.state import (
    CALIBRATED,
    OFFSET,
    PLANAR,
    POSITION,
    SCALE,
    SPATIAL,
    VELOCITIES,
    Gaussian,
    Z,
)
from dopplernet.estimator.records import Start
from dopplernet.estimator.tracking.auto import kernel, search, sensors
from dopplernet.estimator.tracking.auto.algebra import spread_m2
from dopplernet.estimator.tracking.auto.modes import FIRST_PROBABILITIES, REST
from dopplernet.estimator.tracking.auto.search import Search, placed
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import CHANNEL, KIND, NOISE, SEEN, TRACK, FilterArrays, Record, Records
from dopplernet.estimator.tracking.auto.update import predictor_number
from dopplernet.estimator.tracking.batch import REFUSED, SEARCHING, Batch, Fixes
from dopplernet.estimator.tracking.layout import Layout
from dopplernet.jit import compiler

log = logging.getLogger(__name__)

MAX_OFFSET_M = 1e3
_ALARM = ("doubt_m2", "discord", "returns", "is_discordant")


class AutoBank:
    def __init__(self, layout: Layout, models: Sequence[Model], dimensions: int) -> None:
        self._layout, self._is_spatial = layout, dimensions == 3
        self._searches: dict[int, Search] = {}
        self._count = 0
        kinds = np.array([_kind_row(model, layout.wave) for model in models], KIND)
        # A kind gets its channels when it is first heard, since there is one for each target and node.
        by_kind = (np.zeros((1, len(kinds)), record) for record in (NOISE, SEEN))
        memory = (np.zeros(1, TRACK), *by_kind, np.zeros((1, 0, len(layout.nodes_m)), CHANNEL))
        self._store = FilterArrays(
            layout.nodes_m,
            layout.low_m,
            layout.high_m,
            layout.centre_m,
            layout.radius_m,
            layout.is_point(),
            kinds,
            *memory,
        )

    def takes(self, model: Model) -> bool:
        return True

    def begin(self, slot: int, start: Start | None, time_s: float, height_m: float) -> None:
        if slot == self._count:
            if slot == len(self._store.tracks):
                self._grow(slots=slot, kinds=0)
            self._clear(slot)
            self._count += 1
        track, layout = self._store.tracks[slot], self._layout
        known = _belief(track, CALIBRATED)
        track["time_s"], track["is_lost"], track["height_m"] = time_s, start is None, height_m
        for name in (*_ALARM, "misfit_m2", "doubted_rounds"):
            track[name] = 0
        if self._is_spatial:
            track["height_sigma_m"] = max(1.0, np.abs(layout.nodes_m[:, 2] - height_m).max() / 2)
            track["mirror_m"] = layout.mirror_m(height_m)
            known.covariance[Z] = known.covariance[:, Z] = 0
            known.mean[Z], known.covariance[Z, Z] = 0, 1.0 if start else track["height_sigma_m"] ** 2
            if start is not None and start.z_m is not None:
                known.mean[Z], known.covariance[Z, Z] = start.z_m - height_m, start.sigma_z_m**2 + 1e-6
        position_m = layout.centre_m if start is None else np.array([start.x_m, start.y_m])
        sigma_m = layout.radius_m if start is None else start.sigma_m
        _settle(track, placed(known, position_m, sigma_m**2 / 2 * np.eye(2)))
        self._searches.pop(slot, None)

    def smooth(self, batch: Batch, fixes: Fixes) -> None:
        """Improves the fixes of the rounds that were just fused, in place. The tracks stay as they are."""
        saved = {slot: self.save(slot) for slot in set(batch.slots.tolist())}
        for slot in saved:  # each starts from its last fix, but with only a ninth of what that rests on
            track = self._store.tracks[slot]
            mean, P = known = _belief(track, CALIBRATED)
            P[Z, Z] *= 9
            _settle(track, placed(known, mean[POSITION], 9 * P[POSITION, POSITION]))
            self._searches.pop(slot, None)
        backward = Fixes.blank(batch)._replace(flaws=fixes.flaws)
        self._step(batch, range(len(batch.slots) - 1, -1, -1), backward, fixes)
        for slot, track in saved.items():
            self.restore(slot, track)
        # Where the first filter was searching, the second may know better.
        spreads_m2 = [np.trace(own.covariances[:, POSITION, POSITION], axis1=1, axis2=2) for own in (backward, fixes)]
        rows = (fixes.statuses == SEARCHING) & (spreads_m2[0] < spreads_m2[1])
        for name in ("states", "covariances", "readings_used", "statuses"):
            getattr(fixes, name)[rows] = getattr(backward, name)[rows]

    def save(self, slot: int) -> object:
        store = self._store
        parts = [part[slot].tobytes() for part in (store.tracks, store.noises, store.seen, store.channels)]
        return parts, self._searches.get(slot)

    def restore(self, slot: int, saved: object) -> None:
        store, ((track, noises, seen, channels), found) = self._store, cast(tuple[list[bytes], Search | None], saved)
        store.tracks[slot], store.noises[slot] = np.frombuffer(track, TRACK)[0], np.frombuffer(noises, NOISE)
        store.seen[slot] = np.frombuffer(seen, SEEN)
        heard = np.frombuffer(channels, CHANNEL).reshape(-1, len(store.nodes_m))
        store.channels[slot, : len(heard)], store.channels[slot, len(heard) :] = heard, 0
        self._searches.pop(slot, None)
        if found is not None:
            self._searches[slot] = found

    def step(self, batch: Batch, rows: range, fixes: Fixes) -> None:
        self._step(batch, rows, fixes, fixes)

    def _step(self, batch: Batch, rows: range, fixes: Fixes, forward: Fixes) -> None:
        if not rows:
            return
        kinds = batch.kinds[batch.bounds[min(rows[0], rows[-1])] : batch.bounds[max(rows[0], rows[-1]) + 1]]
        if (more := kinds.max(initial=-1) + 1 - self._store.channels.shape[1]) > 0:
            self._grow(slots=0, kinds=more)
        row = rows.start
        with np.errstate(all="ignore"):
            while row != rows.stop:
                row, reason = kernel.follow_rounds(self._store, batch, row, rows.stop, rows.step, fixes, forward)
                verdict = self._search(batch, row, fixes) if reason == kernel.LOST else reason
                if verdict == kernel.DIVERGED:
                    sensors.distrust(self._store, batch.slots[row])
                elif verdict != kernel.DONE:
                    self._start_again(batch, row, fixes, frees_offset=verdict == kernel.MISLED)
                row += rows.step * (reason != kernel.DONE)

    def _grow(self, slots: int, kinds: int) -> None:
        def wider(part: Records, axis: int, count: int) -> Records:
            shape = (*part.shape[:axis], count, *part.shape[axis + 1 :])
            return np.concatenate([part, np.zeros(shape, part.dtype)], axis, dtype=part.dtype)

        store = self._store
        parts = {name: wider(getattr(store, name), 0, slots) for name in ("tracks", "noises", "seen", "channels")}
        self._store = store._replace(**parts | {"channels": wider(parts["channels"], 1, kinds)})

    def _clear(self, slot: int, offset_sigma_m: float = SETTINGS.offset_sigma_m) -> None:
        self._store.tracks[slot] = 0
        track = self._store.tracks[slot]
        track["size"], track["mirror_m"] = SPATIAL if self._is_spatial else PLANAR, math.inf
        track["probabilities"] = FIRST_PROBABILITIES
        track["covariances"][:, SCALE, SCALE] = SETTINGS.scale_sigma**2
        track["covariances"][:, OFFSET, OFFSET], track["offset_sigma_m"] = offset_sigma_m**2, offset_sigma_m
        sensors.forget(self._store, slot)

    def _start_again(self, batch: Batch, row: int, fixes: Fixes, *, frees_offset: bool) -> None:
        """With nothing learnt. An offset of all ranges is the one mistake of the set-up that it can then mend."""
        slot = int(batch.slots[row])
        track = self._store.tracks[slot]
        kept = {name: np.nan_to_num(track[name]) for name in _ALARM} | {"restarts": track["restarts"] + 1}
        readings, _, spacing_m = kernel.coast(self._store, batch, row, fixes)
        ranges_m, height_m = np.nan_to_num(search.ranges_of(readings)["value"]), float(track["height_m"])
        reach_m = min(self._layout.radius_m + np.median(np.abs(ranges_m)), MAX_OFFSET_M) if len(ranges_m) else 0.0
        self._clear(slot, max(reach_m * frees_offset, SETTINGS.offset_sigma_m))
        self.begin(slot, None, batch.times_s[row], height_m)
        for name, value in kept.items():
            track[name] = value
        kernel.conclude(self._store, batch, row, readings[:0], spacing_m, fixes)

    def _search(self, batch: Batch, row: int, fixes: Fixes) -> int:
        """Returns DONE if the track can go on."""
        slot, store = int(batch.slots[row]), self._store
        track, ongoing = store.tracks[slot], self._searches.pop(slot, None)
        last, was_resting = _belief(track, track["size"]), track["probabilities"][REST] > SETTINGS.resting_probability
        readings, elapsed_s, spacing_m = kernel.coast(store, batch, row, fixes)
        known, lost_m2 = _belief(track, track["size"]), kernel.lost_spread_m2(spacing_m)
        if ongoing is not None and (
            ongoing.cells.mean.shape[1] != track["size"]
            or ongoing.rounds > SETTINGS.search_rounds[1]
            or ongoing.cell_spread_m2() + abs(elapsed_s) ** 3 / 2 > 2 * lost_m2
        ):
            ongoing = None
        if ongoing is None and not (len(readings) and search.can_begin(readings)):
            if spread_m2(known.covariance) > (anywhere_m2 := (2 * self._layout.radius_m) ** 2):
                position_m = known.mean[POSITION].clip(self._layout.low_m, self._layout.high_m)
                _settle(track, placed(known, position_m, anywhere_m2 / 2 * np.eye(2)))
            return kernel.conclude(store, batch, row, readings[:0], spacing_m, fixes)
        if ongoing is None:
            if was_resting and spread_m2(known.covariance) > lost_m2:
                # A tag at rest sleeps, so it has most likely spent the gap where it was.
                known = placed(last, last.mean[POSITION], last.covariance[POSITION, POSITION] + np.eye(2) / 4)
            is_near = spread_m2(known.covariance) < lost_m2 and not kernel.is_mirrored(store, slot, known.mean)
            ongoing = search.begin(self._layout, store, readings, known, with_incumbent=is_near)
        ongoing, judged = search.advance(ongoing, store, slot, readings, elapsed_s)
        if kernel.lacks_consensus(judged):
            fixes.alarms[row] = REFUSED
            return kernel.conclude(store, batch, row, judged, spacing_m, fixes)
        _settle(track, belief := ongoing.belief())
        if spread_m2(belief.covariance) < kernel.trusted_spread_m2(spacing_m) and ongoing.agrees():
            track["is_lost"] = False
        else:
            self._searches[slot] = ongoing
        return kernel.conclude(store, batch, row, judged, spacing_m, fixes)


def _kind_row(model: Model, wave: Wave) -> tuple[Any, ...]:
    of_model = {"predictor": predictor_number(model.predict), "is_rate": model.is_rate, "period": model.period}
    fields = vars(model.noise) | of_model | {"unit": model.unit(wave), "shares_offset": model.shares_offset}
    return tuple(fields[name] for name in KIND.names or ())


def _belief(track: Record, size: int) -> Gaussian:
    return kernel.mixture(track["probabilities"], track["means"], track["covariances"], size)


def _settle(track: Record, start: Gaussian) -> None:
    """Start every mode from one belief."""
    size, means, covariances = len(start.mean), track["means"], track["covariances"]
    means[:, :size], covariances[:, :size, :size] = start
    means[REST, VELOCITIES] = covariances[REST, VELOCITIES, :] = covariances[REST, :, VELOCITIES] = 0
    track["probabilities"] = FIRST_PROBABILITIES
    track["mean_nis"] = track["score"] = track["score_information"] = 0


@cache
def _announce_compiling() -> None:
    log.info("compiling the tracker, which takes a minute or so and is done only once")


@cache
def load(models: tuple[Model, ...]) -> None:
    """Loads the compiled code, or compiles it, by a search with a reading of each kind. No later round waits for it."""
    count = len(models)
    bank = AutoBank(Layout.of(np.eye(3), Wave(1.0, 1.0)), models, 2)
    zeros, bounds = np.zeros(count, dtype=np.intp), np.array([0, count])
    batch = Batch(zeros[:1], np.zeros(1), bounds, zeros, np.arange(count), zeros + np.arange(count) + 1, np.ones(count))
    with compiler.loading(), compiler.reporting(lambda _: _announce_compiling()):
        bank.begin(0, None, 0.0, 0.0)
        bank.step(batch, range(1), Fixes.blank(batch))
        kernel.is_mirrored(bank._store, 0, np.zeros(2))
        kernel.rounds_per_witness(bank._store, 0)
