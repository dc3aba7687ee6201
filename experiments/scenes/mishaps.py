"""Clean logs, and the ways in which real ones go wrong, for testing that no fix is confidently wrong."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dopplernet.estimator import Reading
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT_MPS, AnyEstimate, Array, Mask
from dopplernet.estimator.tracking.session import Session, SessionSettings
from dopplernet.experiments.scenes import tracking

WRONG_M = 0.5
WRONG_SIGMAS = 3.0
TARGET_HEIGHT_M = 1.2
NODE_HEIGHT_M = 2.8
SOUND_MPS = 343.0
# In fractions of the site: its corners, and then the middles of its sides.
PLACES = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (0.5, 1), (0, 0.5), (1, 0.5)])


class Setup(NamedTuple):
    kind: str
    nodes: int
    size_m: tuple[float, float]
    period_s: float
    noise: float  # in metres, or metres a second
    takes_turns: bool = False


SETUPS = {
    "4 ranges": Setup("range_m", 4, (14, 9), 0.2, 0.05),
    "8 ranges": Setup("range_m", 8, (40, 25), 0.4, 0.15),
    "5 ranges in turn": Setup("range_m", 5, (20, 15), 0.1, 0.1, takes_turns=True),
    "6 arrivals": Setup("arrival_s", 6, (12, 10), 0.25, 0.05),
    "8 beats": Setup("beat_hz", 8, (50, 30), 0.6, 0.15),
    "4 radars": Setup("radial_mps", 4, (10, 10), 0.4, 0.05),
}


class MishapResult(NamedTuple):
    fixes: list[AnyEstimate]
    errors_m: Array
    warnings: list[str]

    @property
    def trusted(self) -> Mask:
        return np.array([fix.status in ("ok", "resting") for fix in self.fixes])

    @property
    def confidently_wrong(self) -> Mask:
        sigmas_m = np.array([fix.sigma_m for fix in self.fixes])
        return np.asarray(self.trusted & (self.errors_m > np.maximum(WRONG_M, WRONG_SIGMAS * sigmas_m)))


@dataclass
class MishapLog:
    """A log with a row for each round and a column for each node, and what the tracker is told of it."""

    setup: Setup
    draws: np.random.Generator
    rounds: int = 400

    def __post_init__(self) -> None:
        setup = self.setup
        speed_mps = SOUND_MPS if self.setup.kind == "arrival_s" else SPEED_OF_LIGHT_MPS
        self.wave = Wave.of(speed_mps, DEFAULT_CARRIER_HZ)
        self.unit = MODELS[setup.kind].unit(self.wave)
        places_m = PLACES[: setup.nodes] * setup.size_m + self.draws.uniform(-0.5, 0.5, (setup.nodes, 2))
        self.nodes_m = np.column_stack([places_m, np.full(setup.nodes, NODE_HEIGHT_M)])
        self.told_nodes_m = self.nodes_m.copy()
        self.told_height_m = TARGET_HEIGHT_M
        self.times_s = 5 + setup.period_s * np.arange(self.rounds * (1 + 2 * setup.takes_turns))
        self.stamps_s = self.times_s.copy()
        self.truth_m, self.values = self.walk()

    def walk(self) -> tuple[Array, Array]:
        """A new target's true places, and its readings."""
        setup = self.setup
        draws = self.draws
        model = MODELS[self.setup.kind]
        scale = np.array(setup.size_m) / tracking.FIELD_M
        lap_s = sum(setup.size_m) * draws.uniform(1.5, 2.5)
        path = tracking.curve(draws, lap_s) if draws.random() < 0.5 else tracking.zigzag(draws, 1.5 / scale[0])

        def ranges_m(later_s: float) -> Array:
            places_m = np.column_stack([scale * path(self.times_s + later_s), 0 * self.times_s + TARGET_HEIGHT_M])
            return np.asarray(np.linalg.norm(places_m[:, None] - self.nodes_m, axis=2))

        values = (ranges_m(0.1) - ranges_m(-0.1)) / 0.2 if model.is_rate else ranges_m(0.0)
        values += draws.normal(0, setup.noise, values.shape)
        values += model.shares_offset * (draws.uniform(-270, -210) + draws.normal(size=(len(values), 1)).cumsum(0))
        if setup.takes_turns:
            values[np.arange(len(values))[:, None] % setup.nodes != np.arange(setup.nodes)] = math.nan
        return scale * path(self.times_s), values.round(3) / self.unit

    def midway(self) -> int:
        return int(self.draws.uniform(0.2, 0.7) * len(self.values))

    def any_node(self) -> int:
        return int(self.draws.integers(self.setup.nodes))

    def replace(self, where: Any, values: Array | float) -> None:
        """Readings that are missing stay so."""
        changed = self.values.copy()
        changed[where] = values
        self.values = np.where(np.isnan(self.values), math.nan, changed)

    def readings(self) -> list[Reading]:
        stamps_s, values = self.stamps_s.tolist(), self.values.tolist()
        heard = np.argwhere(np.isfinite(self.values)).tolist()
        return [Reading(stamps_s[row], "cart", f"a{node}", self.setup.kind, values[row][node]) for row, node in heard]

    def settings(self) -> SessionSettings:
        nodes_m = {f"a{node}": place for node, place in enumerate(self.told_nodes_m.tolist())}
        return SessionSettings(nodes_m, wave_speed_mps=self.wave.speed_mps, height_m=self.told_height_m)

    def track(self, *, smooths: bool = False) -> MishapResult:
        session = Session(self.settings())
        rows = {stamp_s: row for row, stamp_s in enumerate(self.stamps_s.tolist())}
        fixes = session.track(self.readings(), smooth=smooths)
        misses_m = self.truth_m[[rows[fix.time_s] for fix in fixes]] - [(fix.x_m, fix.y_m) for fix in fixes]
        return MishapResult(fixes, np.hypot(*misses_m.T), session.warnings())


def _stick(trial: MishapLog, nodes: Iterable[int]) -> None:
    first = trial.midway()
    for node in nodes:
        last = trial.values[:first, node]
        trial.replace(np.s_[first:, node], [math.nan, *last[np.isfinite(last)]][-1])


def _sentinel(trial: MishapLog) -> None:
    """Each node drops out for a while now and then, and sometimes all do."""
    stretches = trial.draws.random((len(trial.values) // 25 + 1, trial.setup.nodes + 1)) < 0.15
    missing = np.repeat(stretches[:, 1:] | stretches[:, :1], 25, axis=0)[: len(trial.values)]
    trial.replace(missing, trial.draws.choice([0, 0, -1, 65.535, 9999]))


def _offset(trial: MishapLog) -> None:
    trial.values += trial.draws.choice([-1, 1]) * trial.draws.choice([0.7, 1.5, 4, 10, 150]) / trial.unit


def _go_deaf(trial: MishapLog) -> None:
    trial.values[trial.midway() :, trial.any_node()] = math.nan


def _garbage(trial: MishapLog, first: int) -> None:
    burst = trial.values[first : first + trial.draws.integers(5, 40)]
    burst += trial.draws.normal(0, trial.draws.choice([20, 200]) * trial.setup.noise / abs(trial.unit), burst.shape)


def _share_id(trial: MishapLog) -> None:
    """The other tag has every second round, or turns of a few seconds, or any round."""
    (truth_m, values) = trial.walk()
    rows = np.arange(len(trial.values))
    draws = trial.draws
    turns = [rows % 2 > 0, rows // 12 % 2 > 0, draws.random(len(rows)) < 0.4][draws.integers(3)]
    trial.truth_m[turns], trial.values[turns] = truth_m[turns], values[turns]


def _restart_clock(trial: MishapLog) -> None:
    first = trial.midway()
    trial.stamps_s[first:] -= trial.stamps_s[first] - trial.stamps_s[0] - 0.37 * trial.setup.period_s


def _jump_clock(trial: MishapLog) -> None:
    trial.stamps_s[trial.midway() :] += trial.draws.choice([-7.013, 3.013, 60, 3600])


def _raise_nodes(trial: MishapLog) -> None:
    trial.told_nodes_m[:, 2] += trial.draws.choice([-30, 8, 35, 520])


def _blank_height(trial: MishapLog) -> None:
    """Give one node a height of 0, in a frame whose zero may lie some storeys below the floor."""
    floor_m = trial.draws.choice([0, 6, 40])
    trial.told_nodes_m[:, 2] += floor_m
    trial.told_nodes_m[trial.any_node(), 2] = 0
    trial.told_height_m = trial.told_height_m + floor_m


def _mistake_height(trial: MishapLog) -> None:
    trial.told_height_m += trial.draws.choice([-1.2, -3, -6, 1.6])


def _change_length_unit(trial: MishapLog) -> None:
    trial.values /= trial.draws.choice([0.3048, 0.0254, 0.01, 0.001])


def _change_time_unit(trial: MishapLog) -> None:
    trial.stamps_s *= trial.draws.choice([1e3, 1e9])


def _give_degrees(trial: MishapLog) -> None:
    trial.told_nodes_m[:, :2] = (-3.2, 55.9) + trial.told_nodes_m[:, :2] / (62_400, 111_300)


def _misplace_node(trial: MishapLog) -> None:
    trial.told_nodes_m[trial.any_node(), :2] += trial.draws.normal(0, 0.1 * np.array(trial.setup.size_m))


def _swap_nodes(trial: MishapLog) -> None:
    pair = trial.draws.choice(trial.setup.nodes, 2, replace=False)
    trial.told_nodes_m[pair] = trial.told_nodes_m[pair[::-1]]


# In an order in which any can follow those before it.
MISHAPS: dict[str, Callable[[MishapLog], None]] = {
    "two tags, one id": _share_id,
    "common offset": _offset,
    "garbage first": lambda trial: _garbage(trial, 0),
    "garbage later": lambda trial: _garbage(trial, trial.midway()),
    "length unit": _change_length_unit,
    "one sticks": lambda trial: _stick(trial, [trial.any_node()]),
    "all stick": lambda trial: _stick(trial, range(trial.setup.nodes)),
    "sentinel": _sentinel,
    "one goes deaf": _go_deaf,
    "clock restarts": _restart_clock,
    "clock jumps": _jump_clock,
    "time unit": _change_time_unit,
    "heights' frame": _raise_nodes,
    "height blank": _blank_height,
    "target's height": _mistake_height,
    "degrees": _give_degrees,
}
# These can make another layout that fits the readings nearly as well.
MIRRORING: dict[str, Callable[[MishapLog], None]] = {"node misplaced": _misplace_node, "nodes swapped": _swap_nodes}


def damaged(setup: str, mishaps: Sequence[str], seed: int) -> MishapLog:
    trial = MishapLog(SETUPS[setup], np.random.default_rng(seed))
    for name, happen in (MISHAPS | MIRRORING).items():
        if name in mishaps:
            happen(trial)
    return trial


def mixtures(setup: str, count: int) -> Iterator[MishapLog]:
    """Each with two mishaps."""
    draws = np.random.default_rng(list(SETUPS).index(setup))
    for seed in range(count):
        yield damaged(setup, draws.choice(list(MISHAPS), 2, replace=False).tolist(), seed)
