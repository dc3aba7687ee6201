"""The one way in to the filters, for `track`, the live estimators and experiments alike."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.auto.bank import AutoBank
from dopplernet.estimator.batch import Bank, Batch, Layout
from dopplernet.estimator.classic import ClassicBank
from dopplernet.estimator.ekf import DtrackFilter, Variant
from dopplernet.estimator.health import NodeHealth
from dopplernet.estimator.radar_filters import NewtonRaphson, RadarFilter, RadarVariant
from dopplernet.estimator.records import (
    DEFAULT_CARRIER_HZ,
    SPEED_OF_LIGHT_MPS,
    Array,
    Estimate,
    Reading,
    Round,
    Start,
)
from dopplernet.estimator.round_table import RoundTable, check_kinds

_BANKS: dict[str, Callable[[Layout], Bank]] = {
    "auto": AutoBank,
    "ekf": partial(ClassicBank, partial(DtrackFilter, Variant(offset_as_state=False, cnls=False))),
    "cnls-ekf": partial(ClassicBank, partial(DtrackFilter, Variant(offset_as_state=False, cnls=True))),
    "ekf-2007": partial(ClassicBank, partial(DtrackFilter, Variant(offset_as_state=True, cnls=False))),
    "cnls-ekf-2007": partial(ClassicBank, partial(DtrackFilter, Variant(offset_as_state=True, cnls=True))),
    "newton-raphson": partial(ClassicBank, NewtonRaphson),
    "ekf-radar": partial(ClassicBank, partial(RadarFilter, RadarVariant(velocity_correction=False))),
    "ekf-vc": partial(ClassicBank, partial(RadarFilter, RadarVariant(velocity_correction=True))),
    "laplace": partial(ClassicBank, partial(RadarFilter, RadarVariant(velocity_correction=False, iterations=3))),
    "laplace-vc": partial(ClassicBank, partial(RadarFilter, RadarVariant(velocity_correction=True, iterations=3))),
}
FILTERS = tuple(_BANKS)
DEFAULT_FILTER = "auto"

# How many of a target's rounds `update` can take back, to fit in one that comes late.
REWIND_ROUNDS = 32


class _Past(NamedTuple):
    """A round, and how things stood before it."""

    round: Round
    saved: object
    time_s: float
    starts: tuple[Start, ...]


@dataclass
class _Target:
    name: str
    slot: int
    height_m: float
    time_s: float = -math.inf
    starts: tuple[Start, ...] = ()
    newest: Estimate | None = None
    history: deque[_Past] = field(default_factory=lambda: deque(maxlen=REWIND_ROUNDS))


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
        self._health = NodeHealth(list(self._rows), self._layout)

    def place(self, target: str, start: Start) -> None:
        """Begin a target's track afresh, at its first round from the start's time on."""
        if not all(map(math.isfinite, (start.x_m, start.y_m, start.sigma_m, start.time_s or 0.0))):
            raise ValueError(f"the start of {target!r} must be finite, not {start}")
        self._target(target).starts += (start,)

    def move_nodes(self, nodes_m: Mapping[str, Sequence[float]]) -> None:
        """Take up slightly better positions of some nodes. The tracks carry on."""
        if strangers := nodes_m.keys() - self._rows.keys():
            raise ValueError(f"there is no node {strangers.pop()!r}; a new node needs a new tracker")
        self._layout.nodes_m[[self._rows[node] for node in sorted(nodes_m)]] = _positions_m(nodes_m)

    def restart(self, target: str) -> None:
        """Forget where a target is, and keep what was learnt of the sensors."""
        known = self._target(target)
        known.time_s, known.starts = -math.inf, ()
        known.history.clear()

    def track(self, readings: Iterable[Reading]) -> list[Estimate]:
        """One estimate for each round, in order of time. The readings may come in any order.

        This is much faster than `update`, because it takes many targets at once. It carries on from earlier calls,
        but cannot go back before them.
        """
        table = RoundTable(list(readings), self._rows)
        for name, time_s in table.first_times_s().items():
            if time_s <= (target := self._target(name)).time_s:
                raise ValueError(f"{name!r} is tracked up to {target.time_s} s; give `update` the round at {time_s} s")
        for name in table.names:
            self._targets[name].history.clear()
        return self._run(table)

    def update(self, round_: Round) -> Estimate:
        """Fuse one round, and return the target's newest estimate.

        A round that is late, or adds to one with the same time, is fitted in where it belongs. One from before the
        last 32 is ignored.
        """
        if not math.isfinite(round_.time_s):
            raise ValueError(f"a round's time must be finite, not {round_.time_s}")
        check_kinds(round_.readings)
        target = self._target(round_.target)
        history, again = target.history, []
        if round_.time_s > target.time_s or (history and history[0].time_s < round_.time_s):
            while history and history[-1].round.time_s >= round_.time_s:
                past = history.pop()
                self._bank.restore(target.slot, past.saved)
                target.time_s, target.starts = past.time_s, past.starts
                again.append(past.round)
            if again and again[-1].time_s == round_.time_s:
                round_ = Round(round_.time_s, round_.target, [*again.pop().readings, *round_.readings])
            for each in (round_, *reversed(again)):
                self._remember(target, each)
                self._run(RoundTable.of_rounds([each], self._rows))
        assert target.newest is not None
        return target.newest

    def update_all(self, rounds: Sequence[Round]) -> list[Estimate]:
        """As `update` for each in turn, but much faster for the rounds of many targets."""
        targets = [self._target(round_.target) for round_ in rounds]
        are_new = all(target.time_s < round_.time_s < math.inf for target, round_ in zip(targets, rounds, strict=True))
        if not are_new or len({target.name for target in targets}) < len(rounds):
            return [self.update(round_) for round_ in rounds]
        table = RoundTable.of_rounds(rounds, self._rows)
        for target, round_ in zip(targets, rounds, strict=True):
            self._remember(target, round_)
        estimates = {estimate.target: estimate for estimate in self._run(table)}
        return [estimates[target.name] for target in targets]

    def warnings(self) -> list[str]:
        """What the layout and the readings so far show to be wrong, naming the nodes."""
        return self._health.warnings()

    def _remember(self, target: _Target, round_: Round) -> None:
        target.history.append(_Past(round_, self._bank.save(target.slot), target.time_s, target.starts))

    def _target(self, name: str) -> _Target:
        if name not in self._targets:
            slot = len(self._targets)
            self._targets[name] = _Target(name, slot, self._target_heights_m.get(name, self._height_m))
            self._bank.begin(slot, None, 0.0)
        return self._targets[name]

    def _run(self, table: RoundTable) -> list[Estimate]:
        known = [self._targets[name] for name in table.names]
        estimates: dict[int, Estimate] = {}
        for rounds in table.steps():
            targets, times_s = [known[index] for index in table.targets[rounds]], table.times_s[rounds].tolist()
            for target, time_s in zip(targets, times_s, strict=True):
                if target.starts or target.time_s == -math.inf:
                    self._begin_if_due(target, time_s)
                target.time_s = time_s
            present, nodes, kinds, values = table.padded(rounds)
            nodes_m = self._layout.nodes_m[nodes]
            nodes_m[..., 2] -= np.array([target.height_m for target in targets])[:, None]
            slots = np.array([target.slot for target in targets])
            batch = Batch(slots, table.times_s[rounds], present, nodes, kinds, values, nodes_m)
            fixes = self._bank.step(batch)
            self._health.observe(batch, fixes)
            covariances_m2 = fixes.covariances_m2[:, (0, 0, 1), (0, 1, 1)].tolist()
            columns = (fixes.states.tolist(), covariances_m2, fixes.readings_used.tolist(), fixes.statuses)
            for index, target, state, P, used, status in zip(rounds.tolist(), targets, *columns, strict=True):
                x_m, y_m, vx_mps, vy_mps = state
                estimate = Estimate(target.time_s, target.name, x_m, y_m, vx_mps, vy_mps, tuple(P), used, status)
                target.newest = estimates[index] = estimate
        return [estimates[index] for index in range(len(estimates))]

    def _begin_if_due(self, target: _Target, time_s: float) -> None:
        due = [start for start in target.starts if start.time_s is None or start.time_s <= time_s]
        if due:
            target.starts = tuple(start for start in target.starts if start not in due)
            self._bank.begin(target.slot, due[-1], time_s if due[-1].time_s is None else due[-1].time_s)
        elif target.time_s == -math.inf:
            self._bank.begin(target.slot, None, time_s)


def _positions_m(nodes_m: Mapping[str, Sequence[float]]) -> Array:
    if not nodes_m:
        raise ValueError("a tracker needs nodes")
    for node, position_m in nodes_m.items():
        if len(position_m) not in (2, 3) or not all(map(math.isfinite, position_m)):
            raise ValueError(f"node {node!r} is at {position_m}; give finite (x, y) or (x, y, z)")
    return np.array([[*nodes_m[node], 0.0][:3] for node in sorted(nodes_m)], dtype=float)
