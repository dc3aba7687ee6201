"""Leaves out the readings of a node that is stuck. It repeats one value exactly, which noise makes unlikely."""

from __future__ import annotations

import math

from dopplernet.estimator.records import Index
from dopplernet.estimator.tracking.auto.algebra import NEGLIGIBLE, TINY
from dopplernet.estimator.tracking.auto.records import Records, Setup, record_type
from dopplernet.estimator.tracking.batch import Batch
from dopplernet.jit.compiler import compiled

# The raw values of one kind from one node.
RAW_VALUES = record_type(
    last_s=float,
    last_value=float,
    last_step=float,
    resolution=float,  # the smallest step so far, or difference between two steps
    changes=float,
    repeats=float,  # in runs that have ended
    run=int,
    run_chance=float,
)


@compiled
def mark_repeats(setup: Setup, raw: Records, noises: Records, batch: Batch, row: int, repeats: Index) -> None:
    """Marks a round's stuck readings.

    A coarse, quiet or oversampled sensor repeats itself too, so a run is weighed against the node's past.
    """
    for at in range(batch.bounds[row], batch.bounds[row + 1]):
        kind = setup.kinds[batch.kinds[at]]
        channel = raw[batch.kinds[at], batch.nodes[at]]
        if channel.changes and channel.last_s == batch.times_s[row]:  # the round has been here before
            continue
        channel.last_s = batch.times_s[row]
        step = abs((batch.values[at] - channel.last_value) * kind.unit)
        channel.last_value = batch.values[at]
        if step or not channel.changes:
            # Steps that differ by a rounding error alone are equal.
            difference = abs(step - channel.last_step)
            finest = difference if math.sqrt(NEGLIGIBLE) * step < difference < step else step
            channel.resolution = min(channel.resolution, finest) if channel.changes else math.inf
            channel.last_step = step
            channel.changes += 1
            channel.repeats += channel.run if channel.run_chance > setup.tuning.rare else 0.0
            channel.run = 0
            channel.run_chance = 1.0
            continue
        # As in Polya's urn, each repeat makes the next likelier.
        by_habit = (channel.repeats + channel.run + 1) / (channel.repeats + channel.run + channel.changes)
        exact = (2 * setup.tuning.min_sigma_fraction * kind.sigma) ** 2
        quiet_variance = max(noises[batch.kinds[at]].variance - channel.resolution**2 / 12 - exact, 0.0)
        by_rounding = math.erf(channel.resolution / 2 / (2 * math.sqrt(quiet_variance) + TINY))
        channel.run += 1
        if channel.run_chance > setup.tuning.rare:
            channel.run_chance *= max(by_habit, by_rounding)
        if channel.run_chance <= setup.tuning.rare:
            repeats[at] = channel.run
