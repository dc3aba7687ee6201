"""Tracks named targets with a filter of your choice, and puts rounds that come late back in order."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.model import Model, Wave
from dopplernet.estimator.models.range_offsets import offsets_table
from dopplernet.estimator.models.state import PLANAR, VZ, X, Y, Z
from dopplernet.estimator.records import (
    DEFAULT_CARRIER_HZ,
    SPEED_OF_LIGHT_MPS,
    AnyEstimate,
    AnyReading,
    Estimate,
    Estimate3d,
    Reading,
    Round,
    Start,
)
from dopplernet.estimator.tracking.auto.tuning import Tuning
from dopplernet.estimator.tracking.batch import STATUSES, Batch, Fixes, batch_of
from dopplernet.estimator.tracking.diagnosis.diagnosis import Diagnosis, TrackLabel
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.nodes import height_findings
from dopplernet.estimator.tracking.diagnosis.wording import in_words
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER, make_bank
from dopplernet.estimator.tracking.layout import Layout, positions_m
from dopplernet.estimator.tracking.single import NewFilter

# How many of a target's rounds `update` can take back, to fit in one that comes late.
REWIND_ROUNDS = 32
# Stands in a round with no readings, which gets a fix all the same.
_BLANK = Reading(0.0, "", "", "range_m", math.nan)


class _Checkpoint(NamedTuple):
    """How a target's filter stood at one time, and the rounds from then to the next checkpoint."""

    saved: object
    time_s: float
    rounds: list[Round]


class _Placing(NamedTuple):
    start: Start
    after_s: float  # how far the target had been tracked when it was placed

    def holds_at(self, time_s: float) -> bool:
        return time_s > self.after_s and (self.start.time_s is None or self.start.time_s <= time_s)


@dataclass
class _Target:
    name: str
    slot: int
    height_m: float
    track_number: int  # a new one at each restart, whose readings have nothing to do with the earlier ones
    time_s: float = -math.inf
    placings: list[_Placing] = field(default_factory=list)
    newest: AnyEstimate | None = None
    history: deque[_Checkpoint] = field(default_factory=lambda: deque(maxlen=REWIND_ROUNDS))

    def horizon_s(self) -> float:
        """Only a round after this can be fitted in."""
        if not self.history:
            return self.time_s
        times_s = [self.history[0].time_s, *(round_.time_s for past in self.history for round_ in past.rounds)]
        return times_s[-REWIND_ROUNDS - 1 :][0]


class Tracker:
    """Tracks any number of targets among nodes at known positions (x, y, z).

    Readings from other nodes, and those with no finite value, are ignored. An exact repeat counts once.
    """

    def __init__(
        self,
        nodes_m: Mapping[str, Sequence[float]],
        *,
        filter_name: str | NewFilter | Tuning = DEFAULT_FILTER,
        carrier_hz: float = DEFAULT_CARRIER_HZ,
        wave_speed_mps: float = SPEED_OF_LIGHT_MPS,
        height_m: float = 0.0,
        target_heights_m: Mapping[str, float] | None = None,
        dimensions: int = 2,
        models: Iterable[Model] = (),
        range_offsets_m: Mapping[str, float] | None = None,
    ) -> None:
        """In three dimensions, the heights are first guesses. `models` are kinds of your own.

        `range_offsets_m` says by how much each node's ranges read long. That is taken off its ranges, differences and
        arrival times.
        """
        if not (0 < carrier_hz < math.inf and 0 < wave_speed_mps < math.inf):
            raise ValueError("the carrier and the wave speed must be finite and above 0")
        if dimensions not in (2, 3):
            raise ValueError(f"dimensions is {dimensions!r}; use 2 or 3")
        self._rows = {node: row for row, node in enumerate(sorted(nodes_m))}
        self._layout = Layout.of(positions_m(nodes_m), Wave.of(wave_speed_mps, carrier_hz))
        self._models = models_with(models)
        self._dimensions = dimensions
        self.set_range_offsets(range_offsets_m or {})
        self._bank = make_bank(filter_name, self._layout, list(self._models.values()), dimensions)
        self._height_m = height_m
        self._target_heights_m = dict(target_heights_m or {})
        self._targets: dict[str, _Target] = {}
        self._bank.begin(0, None, 0.0, height_m)
        self._blank = self._bank.save(0)
        self._free_slots = [0]
        self._track_numbers = itertools.count()
        self._diagnosis = Diagnosis(list(self._rows), self._layout, list(self._models.values()), dimensions)
        self._ignored_kinds: set[str] = set()

    def place(self, target: str, start: Start) -> None:
        """Begin a target's track afresh, at its first round from the start's time on."""
        if not all(
            map(
                math.isfinite,
                (start.x_m, start.y_m, start.sigma_m, start.time_s or 0.0, start.z_m or 0.0, start.sigma_z_m),
            )
        ):
            raise ValueError(f"the start of {target!r} must be finite, not {start}")
        known = self._target(target)
        known.placings.append(_Placing(start, known.time_s))

    def move_nodes(self, nodes_m: Mapping[str, Sequence[float]]) -> None:
        """Take up slightly better positions of some nodes. The tracks carry on."""
        if strangers := nodes_m.keys() - self._rows.keys():
            raise ValueError(f"there is no node {strangers.pop()!r}; a new node needs a new tracker")
        self._layout.nodes_m[[self._rows[node] for node in sorted(nodes_m)]] = positions_m(nodes_m)

    def set_range_offsets(self, range_offsets_m: Mapping[str, float]) -> None:
        """In place of those that it had. A node that is not named has none. The tracks carry on."""
        table = offsets_table(self._rows, range_offsets_m, list(self._models.values()), self._layout.wave)
        self._offsets = table if table.any() else None

    def restart(self, target: str) -> None:
        """Forget where a target is, and keep what was learnt of the sensors."""
        known = self._target(target)
        known.time_s = -math.inf
        known.placings = []
        known.track_number = next(self._track_numbers)
        known.history.clear()

    def forget(self, target: str) -> None:
        """Drop all that is known of a target, so that targets which come and go take no more and more memory."""
        if (known := self._targets.pop(target, None)) is not None:
            self._bank.restore(known.slot, self._blank)
            self._free_slots.append(known.slot)

    def track(self, readings: Iterable[AnyReading], *, may_rewind: bool = True) -> list[AnyEstimate]:
        """One estimate for each round, in order of time. The readings may come in any order.

        It carries on from earlier calls, but cannot go back before them. It is quicker if no `update` `may_rewind` into
        these rounds.
        """
        return self._estimates(*self._track(list(readings), may_rewind))

    def smooth(self, readings: Iterable[AnyReading]) -> list[AnyEstimate]:
        """As `track`, but each estimate uses all of these readings, the later ones too."""
        if (smooth := getattr(self._bank, "smooth", None)) is None:
            raise ValueError(f"only the filter {DEFAULT_FILTER} can smooth")
        targets, batch, fixes = self._track(list(readings), may_rewind=True)
        smooth(batch, fixes)
        return self._estimates(targets, batch, fixes)

    def _track(self, readings: Sequence[AnyReading], may_rewind: bool) -> tuple[list[_Target], Batch, Fixes]:
        (names, batch) = self._batch_of(readings)
        times_s = defaultdict[str, list[float]](list)
        for name, time_s in zip(names, batch.times_s.tolist(), strict=True):
            times_s[name].append(time_s)
        for name, (first_s, *_) in times_s.items():
            if first_s <= (target := self._target(name)).time_s:
                raise ValueError(f"{name!r} is tracked up to {target.time_s} s; give `update` the round at {first_s} s")
        for name in (name for name, own in times_s.items() if len(own) > REWIND_ROUNDS or not may_rewind):
            self._targets[name].history.clear()
        if not may_rewind:
            return self._run(names, batch, {})
        # One checkpoint serves all the last rounds: one for each would take too much memory in a log of many targets.
        firsts_s = {name: own[-REWIND_ROUNDS:][0] for name, own in times_s.items()}
        recent = _merged(
            (each.time_s, each.target, [each]) for each in readings if each.time_s >= firsts_s[each.target]
        )
        return self._run(names, batch, {(name, own[0].time_s): own for name, own in recent.items()})

    def update(self, round_: Round) -> AnyEstimate:
        """Fuse one round, and return the target's newest estimate.

        A round that is late, or adds to one with the same time, is fitted in where it belongs. One from before the
        last 32 is ignored.
        """
        return self.update_all([round_])[0]

    def update_all(self, rounds: Sequence[Round]) -> list[AnyEstimate]:
        """As `update` for each, but faster, and it takes each target back only once."""
        for round_ in rounds:
            if not math.isfinite(round_.time_s):
                raise ValueError(f"a round's time must be finite, not {round_.time_s}")
            self._check_kinds(round_.readings)
        newest = {round_.target: self._target(round_.target).newest for round_ in rounds}
        reached_s = {name: self._targets[name].time_s for name in newest}
        due = [round_ for round_ in rounds if not self.is_too_late(round_)]
        undone = [past for round_ in due for past in self._rewind(self._targets[round_.target], round_.time_s)]
        merged = _merged((one.time_s, one.target, one.readings) for one in (*undone, *due))
        due = [round_ for own in merged.values() for round_ in own]
        readings = [_stamped(each, one) for one in due for each in one.readings or [_BLANK]]
        run = self._run(*self._batch_of(readings), {(one.target, one.time_s): [one] for one in due})
        estimates = {(estimate.target, estimate.time_s): estimate for estimate in self._estimates(*run)}
        results = []
        for round_ in rounds:
            time_s = reached_s[round_.target] = max(reached_s[round_.target], round_.time_s)
            estimate = estimates.get((round_.target, time_s)) or newest[round_.target]
            assert estimate is not None
            results.append(estimate)
        return results

    def is_too_late(self, round_: Round) -> bool:
        """Whether `update` would ignore it."""
        target = self._targets.get(round_.target)
        return target is not None and round_.time_s <= target.time_s and round_.time_s <= target.horizon_s()

    def warnings(self, within_s: float = math.inf) -> list[str]:
        """Says what seems to be wrong, and the remedy. A fault that has passed is still named for `within_s`."""
        return [in_words(finding) for finding in self.findings(within_s)]

    def findings(self, within_s: float = math.inf) -> list[Finding]:
        """Returns what `warnings` says, as records."""
        tracks = {target.track_number: TrackLabel(name, target.height_m) for name, target in self._targets.items()}
        found = self._diagnosis.findings(tracks, within_s)
        if self._dimensions == 3:
            heights_m = {target.height_m for target in self._targets.values()} or {self._height_m}
            found += height_findings(self._layout, heights_m)
        if self._ignored_kinds:
            found.append(Finding(Cause.IGNORED_KINDS, tuple(self._ignored_kinds)))
        return found

    def _target(self, name: str) -> _Target:
        if name not in self._targets:
            slot = self._free_slots.pop() if self._free_slots else len(self._targets)
            height_m = self._target_heights_m.get(name, self._height_m)
            self._targets[name] = _Target(name, slot, height_m, next(self._track_numbers))
            self._bank.begin(slot, None, 0.0, height_m)
        return self._targets[name]

    def _rewind(self, target: _Target, before_s: float) -> list[Round]:
        """Returns the rounds that were taken back."""
        undone = []
        while target.time_s >= before_s:
            past = target.history.pop()
            self._bank.restore(target.slot, past.saved)
            target.time_s = past.time_s
            undone += past.rounds
        return undone

    def _check_kinds(self, readings: Iterable[AnyReading]) -> set[str]:
        """Returns those that the filter does not take."""
        kinds = {reading.kind for reading in readings}
        if unknown := kinds - self._models.keys():
            raise ValueError(f"there is no kind of reading {unknown.pop()!r}; use one of {', '.join(self._models)}")
        return {kind for kind in kinds if not self._bank.takes(self._models[kind])}

    def _batch_of(self, readings: Sequence[AnyReading]) -> tuple[list[str], Batch]:
        """With each round's target."""
        if ignored := self._check_kinds(readings):
            self._ignored_kinds |= ignored
            readings = [one._replace(value=math.nan) if one.kind in ignored else one for one in readings]
        names, batch = batch_of(readings, self._rows, list(self._models.values()))
        if self._offsets is not None:
            # The usual stand-ins for no range give themselves away by being the same at every node, and must stay so.
            is_stand_in = ((batch.values == 0) | (batch.values == -1)) & (batch.groups == 0)
            batch.values[:] -= np.where(is_stand_in, 0.0, self._offsets[batch.nodes, batch.kinds])
        return [names[number] for number in batch.slots.tolist()], batch

    def _run(
        self, names: Sequence[str], batch: Batch, checkpoints: Mapping[tuple[str, float], list[Round]]
    ) -> tuple[list[_Target], Batch, Fixes]:
        """`checkpoints` has the rounds to remember, by the target and time of the first."""
        targets = [self._targets[name] for name in names]
        fixes = Fixes.blank(batch)
        done = 0
        batch = batch._replace(slots=np.array([target.slot for target in targets], dtype=np.intp))
        waiting = set[int]()  # slots with rounds that are not yet fused
        for row, (target, time_s) in enumerate(zip(targets, batch.times_s.tolist(), strict=True)):
            rounds = checkpoints.get((target.name, time_s))
            may_begin = target.placings or target.time_s == -math.inf
            if (rounds or may_begin) and target.slot in waiting:
                self._bank.step(batch, range(done, row), fixes)
                done = row
                waiting = set()
            if rounds:
                target.history.append(_Checkpoint(self._bank.save(target.slot), target.time_s, rounds))
            if may_begin:
                self._begin_if_due(target, time_s)
            target.time_s = time_s
            waiting.add(target.slot)
        self._bank.step(batch, range(done, len(targets)), fixes)
        tracks = np.array([target.track_number for target in targets], dtype=np.intp)
        self._diagnosis.observe(tracks, batch, fixes)
        return targets, batch, fixes

    def _estimates(self, targets: Sequence[_Target], batch: Batch, fixes: Fixes) -> list[AnyEstimate]:
        P, states = fixes.covariances, fixes.states
        columns = [batch.times_s.tolist(), [target.name for target in targets], *states[:, :PLANAR].T.tolist()]
        columns += [map(tuple, P[:, (X, X, Y), (X, Y, Y)].tolist()), fixes.readings_used.tolist()]
        columns += [[STATUSES[status] for status in fixes.statuses.tolist()]]
        if self._dimensions == 3:
            z_m = states[:, Z] + [target.height_m for target in targets]
            columns += [z_m.tolist(), states[:, VZ].tolist(), np.sqrt(np.abs(P[:, Z, Z])).tolist()]
        estimates: list[AnyEstimate] = list(map(Estimate if self._dimensions == 2 else Estimate3d, *columns))
        for target, estimate in zip(targets, estimates, strict=True):
            target.newest = estimate
        return estimates

    def _begin_if_due(self, target: _Target, time_s: float) -> None:
        """A placing is kept for as long as a late round could take the track back before it."""
        if due := [one.start for one in target.placings if one.holds_at(time_s) and not one.holds_at(target.time_s)]:
            self._bank.begin(
                target.slot, due[-1], time_s if due[-1].time_s is None else due[-1].time_s, target.height_m
            )
        elif target.time_s == -math.inf:
            self._bank.begin(target.slot, None, time_s, target.height_m)
        earliest_s = target.history[0].time_s if target.history else target.time_s
        target.placings = [one for one in target.placings if not one.holds_at(earliest_s)]


def _stamped(reading: AnyReading, round_: Round) -> AnyReading:
    is_its_own = reading.time_s == round_.time_s and reading.target == round_.target
    return reading if is_its_own else reading._replace(time_s=round_.time_s, target=round_.target)


def _merged(rounds: Iterable[tuple[float, str, Sequence[AnyReading]]]) -> dict[str, list[Round]]:
    """Each target's rounds in order of time, with those of one time made one."""
    readings = defaultdict[tuple[str, float], list[AnyReading]](list)
    by_target = defaultdict[str, list[Round]](list)
    for time_s, target, own in rounds:
        readings[target, time_s] += own
    for target, time_s in sorted(readings):
        by_target[target].append(Round(time_s, target, list(dict.fromkeys(readings[target, time_s]))))
    return by_target
