"""The one way in to the filters, for `track`, the live estimators and experiments alike."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, Array, Estimate, Reading, Round, Start
from dopplernet.estimator.tracking.auto.bank import AutoBank
from dopplernet.estimator.tracking.batch import Bank, Batch, Layout
from dopplernet.estimator.tracking.node_checks import NodeChecks
from dopplernet.estimator.tracking.papers.bank import PaperBank
from dopplernet.estimator.tracking.papers.dtrack import DtrackFilter, Variant
from dopplernet.estimator.tracking.papers.radar import NewtonRaphson, RadarFilter, RadarVariant
from dopplernet.estimator.tracking.steps import Step, check_kinds, steps_of

_BANKS: dict[str, Callable[[Layout], Bank]] = {
    "auto": AutoBank,
    "ekf": partial(PaperBank, partial(DtrackFilter, Variant(offset_as_state=False, cnls=False))),
    "cnls-ekf": partial(PaperBank, partial(DtrackFilter, Variant(offset_as_state=False, cnls=True))),
    "ekf-2007": partial(PaperBank, partial(DtrackFilter, Variant(offset_as_state=True, cnls=False))),
    "cnls-ekf-2007": partial(PaperBank, partial(DtrackFilter, Variant(offset_as_state=True, cnls=True))),
    "newton-raphson": partial(PaperBank, NewtonRaphson),
    "ekf-radar": partial(PaperBank, partial(RadarFilter, RadarVariant(velocity_correction=False))),
    "ekf-vc": partial(PaperBank, partial(RadarFilter, RadarVariant(velocity_correction=True))),
    "laplace": partial(PaperBank, partial(RadarFilter, RadarVariant(velocity_correction=False, iterations=3))),
    "laplace-vc": partial(PaperBank, partial(RadarFilter, RadarVariant(velocity_correction=True, iterations=3))),
}
FILTERS = tuple(_BANKS)
DEFAULT_FILTER = "auto"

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
    time_s: float = -math.inf
    placings: list[_Placing] = field(default_factory=list)
    newest: Estimate | None = None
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
        filter_name: str = DEFAULT_FILTER,
        carrier_hz: float = DEFAULT_CARRIER_HZ,
        wave_speed_mps: float = SPEED_OF_LIGHT_MPS,
        height_m: float = 0.0,
        target_heights_m: Mapping[str, float] | None = None,
    ) -> None:
        if filter_name not in _BANKS:
            raise ValueError(f"there is no filter {filter_name!r}; use one of {', '.join(FILTERS)}")
        if not (0 < carrier_hz < math.inf and 0 < wave_speed_mps < math.inf):
            raise ValueError("the carrier and the wave speed must be finite and above 0")
        self._rows = {node: row for row, node in enumerate(sorted(nodes_m))}
        self._layout = Layout.of(_positions_m(nodes_m), wave_speed_mps / carrier_hz)
        self._bank = _BANKS[filter_name](self._layout)
        self._height_m, self._target_heights_m = height_m, dict(target_heights_m or {})
        self._targets: dict[str, _Target] = {}
        self._bank.begin(0, None, 0.0)
        self._blank, self._free_slots = self._bank.save(0), [0]
        self._health = NodeChecks(list(self._rows), self._layout)

    def place(self, target: str, start: Start) -> None:
        """Begin a target's track afresh, at its first round from the start's time on."""
        if not all(map(math.isfinite, (start.x_m, start.y_m, start.sigma_m, start.time_s or 0.0))):
            raise ValueError(f"the start of {target!r} must be finite, not {start}")
        known = self._target(target)
        known.placings.append(_Placing(start, known.time_s))

    def move_nodes(self, nodes_m: Mapping[str, Sequence[float]]) -> None:
        """Take up slightly better positions of some nodes. The tracks carry on."""
        if strangers := nodes_m.keys() - self._rows.keys():
            raise ValueError(f"there is no node {strangers.pop()!r}; a new node needs a new tracker")
        self._layout.nodes_m[[self._rows[node] for node in sorted(nodes_m)]] = _positions_m(nodes_m)

    def restart(self, target: str) -> None:
        """Forget where a target is, and keep what was learnt of the sensors."""
        known = self._target(target)
        known.time_s, known.placings = -math.inf, []
        known.history.clear()

    def forget(self, target: str) -> None:
        """Drop all that is known of a target, so that targets which come and go take no more and more memory."""
        if (known := self._targets.pop(target, None)) is not None:
            self._bank.restore(known.slot, self._blank)
            self._free_slots.append(known.slot)

    def track(self, readings: Iterable[Reading]) -> list[Estimate]:
        """One estimate for each round, in order of time. The readings may come in any order.

        This is much faster than `update`, because it takes many targets at once. It carries on from earlier calls,
        but cannot go back before them.
        """
        steps, times_s = steps_of(readings := list(readings), self._rows), defaultdict[str, list[float]](list)
        for step in steps:
            for name, time_s in zip(step.targets, step.times_s.tolist(), strict=True):
                times_s[name].append(time_s)
        for name, (first_s, *_) in times_s.items():
            if first_s <= (target := self._target(name)).time_s:
                raise ValueError(f"{name!r} is tracked up to {target.time_s} s; give `update` the round at {first_s} s")
        # One checkpoint serves all the last rounds: one for each would take too much memory in a log of many targets.
        firsts_s = {name: own[-REWIND_ROUNDS:][0] for name, own in times_s.items()}
        recent = (Round(each.time_s, each.target, [each]) for each in readings if each.time_s >= firsts_s[each.target])
        for name in (name for name, own in times_s.items() if len(own) > REWIND_ROUNDS):
            self._targets[name].history.clear()
        estimates = self._run(steps, {(name, own[0].time_s): own for name, own in _merged(recent).items()})
        return sorted(estimates, key=lambda estimate: estimate[:2])

    def update(self, round_: Round) -> Estimate:
        """Fuse one round, and return the target's newest estimate.

        A round that is late, or adds to one with the same time, is fitted in where it belongs. One from before the
        last 32 is ignored.
        """
        return self.update_all([round_])[0]

    def update_all(self, rounds: Sequence[Round]) -> list[Estimate]:
        """As `update` for each, but much faster: it steps many targets at once, and takes each back only once."""
        for round_ in rounds:
            if not math.isfinite(round_.time_s):
                raise ValueError(f"a round's time must be finite, not {round_.time_s}")
            check_kinds(round_.readings)
        newest = {round_.target: self._target(round_.target).newest for round_ in rounds}
        reached_s = {name: self._targets[name].time_s for name in newest}
        due = [round_ for round_ in rounds if not self.is_too_late(round_)]
        undone = [past for round_ in due for past in self._rewind(self._targets[round_.target], round_.time_s)]
        due = [round_ for own in _merged([*undone, *due]).values() for round_ in own]
        readings = [Reading(one.time_s, one.target, *each[2:]) for one in due for each in one.readings or [_BLANK]]
        steps, checkpoints = steps_of(readings, self._rows), {(one.target, one.time_s): [one] for one in due}
        estimates = {(estimate.target, estimate.time_s): estimate for estimate in self._run(steps, checkpoints)}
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

    def warnings(self) -> list[str]:
        """What the layout and the readings so far show to be wrong, naming the nodes."""
        return self._health.warnings()

    def _target(self, name: str) -> _Target:
        if name not in self._targets:
            slot = self._free_slots.pop() if self._free_slots else len(self._targets)
            self._targets[name] = _Target(name, slot, self._target_heights_m.get(name, self._height_m))
            self._bank.begin(slot, None, 0.0)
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

    def _run(self, steps: Iterable[Step], checkpoints: Mapping[tuple[str, float], list[Round]]) -> list[Estimate]:
        """`checkpoints` has the rounds to remember, by the target and time of the first."""
        estimates = []
        for step in steps:
            targets = [self._targets[name] for name in step.targets]
            for target, time_s in zip(targets, step.times_s.tolist(), strict=True):
                if rounds := checkpoints.get((target.name, time_s)):
                    target.history.append(_Checkpoint(self._bank.save(target.slot), target.time_s, rounds))
                if target.placings or target.time_s == -math.inf:
                    self._begin_if_due(target, time_s)
                target.time_s = time_s
            nodes_m = self._layout.nodes_m[step.nodes]
            nodes_m[..., 2] -= np.array([target.height_m for target in targets])[:, None]
            slots = np.array([target.slot for target in targets])
            batch = Batch(slots, step.times_s, step.present, step.nodes, step.kinds, step.values, nodes_m)
            fixes = self._bank.step(batch)
            self._health.observe(batch, fixes)
            covariances_m2 = fixes.covariances_m2[:, (0, 0, 1), (0, 1, 1)].tolist()
            columns = (fixes.states.tolist(), covariances_m2, fixes.readings_used.tolist(), fixes.statuses)
            for target, state, P, used, status in zip(targets, *columns, strict=True):
                x_m, y_m, vx_mps, vy_mps = state
                target.newest = Estimate(target.time_s, target.name, x_m, y_m, vx_mps, vy_mps, tuple(P), used, status)
                estimates.append(target.newest)
        return estimates

    def _begin_if_due(self, target: _Target, time_s: float) -> None:
        """A placing is kept for as long as a late round could take the track back before it."""
        if due := [one.start for one in target.placings if one.holds_at(time_s) and not one.holds_at(target.time_s)]:
            self._bank.begin(target.slot, due[-1], time_s if due[-1].time_s is None else due[-1].time_s)
        elif target.time_s == -math.inf:
            self._bank.begin(target.slot, None, time_s)
        earliest_s = target.history[0].time_s if target.history else target.time_s
        target.placings = [one for one in target.placings if not one.holds_at(earliest_s)]


def _merged(rounds: Iterable[Round]) -> dict[str, list[Round]]:
    """Each target's rounds in order of time, with those of one time made one."""
    readings, by_target = defaultdict[tuple[str, float], list[Reading]](list), defaultdict[str, list[Round]](list)
    for round_ in rounds:
        readings[round_.target, round_.time_s] += round_.readings
    for target, time_s in sorted(readings):
        by_target[target].append(Round(time_s, target, list(dict.fromkeys(readings[target, time_s]))))
    return by_target


def _positions_m(nodes_m: Mapping[str, Sequence[float]]) -> Array:
    if not nodes_m:
        raise ValueError("a tracker needs nodes")
    for node, position_m in nodes_m.items():
        if len(position_m) not in (2, 3) or not all(map(math.isfinite, position_m)):
            raise ValueError(f"node {node!r} is at {position_m}; give finite (x, y) or (x, y, z)")
    return np.array([[*nodes_m[node], 0.0][:3] for node in sorted(nodes_m)], dtype=float)
