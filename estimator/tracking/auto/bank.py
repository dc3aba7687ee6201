"""Runs `auto` for many targets. Each is followed by itself, so its fixes never depend on another's readings."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import numpy as np

from dopplernet.estimator.models.model import Model, Wave
from dopplernet.estimator.models.state import PLANAR, SPATIAL, Gaussian
from dopplernet.estimator.records import Index, Start
from dopplernet.estimator.tracking.auto import integrity
from dopplernet.estimator.tracking.auto.kernel import Job
from dopplernet.estimator.tracking.auto.modes import search_modes, tracking_modes
from dopplernet.estimator.tracking.auto.readings import predictor_number
from dopplernet.estimator.tracking.auto.records import KIND, Setup
from dopplernet.estimator.tracking.auto.target import NOTHING_TO_SMOOTH, Target
from dopplernet.estimator.tracking.auto.tuning import Tuning
from dopplernet.estimator.tracking.batch import Batch, Fixes
from dopplernet.estimator.tracking.layout import Layout
from dopplernet.jit import compiler

log = logging.getLogger(__name__)

_TUNING = np.dtype([(name, float) for name in Tuning._fields])


class AutoBank:
    def __init__(self, layout: Layout, models: Sequence[Model], dimensions: int, tuning: Tuning) -> None:
        self._layout = layout
        self._modes = (tracking_modes(tuning), search_modes(tuning))
        (low_x_m, low_y_m), (high_x_m, high_y_m) = layout.low_m.tolist(), layout.high_m.tolist()
        self._setup = Setup(
            tuning=np.array([tuning], _TUNING)[0],
            kinds=np.array([_kind_row(model, layout.wave) for model in models], KIND),
            nodes_m=layout.nodes_m,
            box_m=((low_x_m, high_x_m), (low_y_m, high_y_m)),
            margin_m=tuning.trusted_fraction * layout.radius_m,
            kinematic_size=SPATIAL if dimensions == 3 else PLANAR,
            height_m=0.0,
            height_sigma_m=0.0,
            mirror_m=math.inf,
        )
        self._targets: dict[int, Target] = {}

    def takes(self, model: Model) -> bool:
        return True

    def begin(self, slot: int, start: Start | None, time_s: float, height_m: float) -> None:
        if slot not in self._targets:
            self._targets[slot] = Target(self._setup, self._layout, *self._modes)
        target = self._targets[slot]
        target.setup = self._setup._replace(height_m=float(height_m))
        if self._setup.kinematic_size == SPATIAL:
            sigma_m = max(1.0, float(np.abs(self._layout.nodes_m[:, 2] - height_m).max()) / 2)
            target.setup = target.setup._replace(height_sigma_m=sigma_m, mirror_m=self._layout.mirror_m(height_m))
        target.begin(start, time_s)

    def save(self, slot: int) -> object:
        return self._targets[slot].copy()

    def restore(self, slot: int, saved: object) -> None:
        self._targets[slot] = cast(Target, saved).copy()

    def step(self, batch: Batch, rows: range, fixes: Fixes) -> None:
        if not rows:
            return
        kinds = frozenset(batch.kinds[batch.bounds[rows.start] : batch.bounds[rows.stop]].tolist())
        job = Job(batch, fixes, NOTHING_TO_SMOOTH)
        with np.errstate(all="ignore"):
            for slot, own in _rows_by_slot(batch, rows).items():
                self._targets[slot].make_room(kinds)
                self._targets[slot].follow(job, own)
            self._set_statuses(fixes, slice(rows.start, rows.stop))

    def smooth(self, batch: Batch, fixes: Fixes) -> None:
        """Improves the fixes of the rounds that were just fused, in place. The tracks and alarms do not change."""
        backward = Fixes.blank(batch)._replace(repeats=fixes.repeats)
        job = Job(batch, backward, Gaussian(fixes.states, fixes.covariances))
        with np.errstate(all="ignore"):
            for slot, own in _rows_by_slot(batch, range(len(batch.slots))).items():
                target = self._targets[slot].copy()
                target.turn_back()
                target.follow(job, own[::-1].copy())
            self._set_statuses(fixes, slice(None))

    def _set_statuses(self, fixes: Fixes, rows: slice) -> None:
        integrity.set_statuses(self._setup.tuning, fixes, rows, is_layout_sound=not self._layout.is_point())


def _rows_by_slot(batch: Batch, rows: range) -> dict[int, Index]:
    by_slot = defaultdict(list)
    for row, slot in zip(rows, batch.slots[rows.start : rows.stop].tolist(), strict=True):
        by_slot[slot].append(row)
    return {slot: np.array(own) for slot, own in by_slot.items()}


def _kind_row(model: Model, wave: Wave) -> tuple[Any, ...]:
    noise = model.noise
    ahead, mirrored = (model.predict((1.0, side, 1.0), (1.0, side, 1.0))[0] for side in (2.0, -2.0))
    fields = vars(noise) | {
        "predictor": predictor_number(model.predict),
        "is_rate": model.is_rate,
        "has_mirror": math.isclose(ahead, mirrored),
        "shares_offset": model.shares_offset,
        "calibration_sigmas": (noise.gain_sigma, 0.0 if model.shares_offset else noise.offset_sigma),
        "unit": model.unit(wave),
        "period": model.period,
        "bias_ratio": noise.biased_fraction * noise.bias_sigmas**2,
    }
    return tuple(fields[name] for name in KIND.names or ())


@cache
def _announce_compiling() -> None:
    log.info("compiling the tracker, which takes a minute or so and is done only once")


@cache
def load(models: tuple[Model, ...]) -> None:
    """Loads the compiled code, or compiles it, by a search with a reading of each kind. No later round waits for it."""
    count = len(models)
    bank = AutoBank(Layout.of(np.eye(3), Wave(1.0, 1.0)), models, 2, Tuning())
    zeros = np.zeros(count, dtype=np.intp)
    batch = Batch(
        zeros[:1], np.zeros(1), np.array([0, count]), zeros, np.arange(count), zeros, np.ones(count), zeros - 1
    )
    with compiler.loading(), compiler.reporting(lambda _: _announce_compiling()):
        bank.begin(0, None, 0.0, 0.0)
        bank.step(batch, range(1), Fixes.blank(batch))
