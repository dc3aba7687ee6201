"""Takes out, before any filter sees them, values that are no measurements: those that stick, and stand-ins for none.

Both give themselves away by recurring exactly, which noise makes unlikely.
"""

from __future__ import annotations

import math

from dopplernet.estimator.tracking.auto.algebra import TINY
from dopplernet.estimator.tracking.auto.settings import SETTINGS
from dopplernet.estimator.tracking.auto.storage import FilterArrays, Record
from dopplernet.estimator.tracking.batch import REPEATED, SENTINEL, STUCK, Batch, Fixes
from dopplernet.jit.compiler import compiled


@compiled
def screen(store: FilterArrays, batch: Batch, row: int, fixes: Fixes) -> None:
    slot = batch.slots[row]
    for at in range(batch.bounds[row], batch.bounds[row + 1]):
        kind, value = batch.kinds[at], batch.values[at]
        seen, channel = store.seen[slot, kind], store.channels[slot, kind, batch.nodes[at]]
        if seen.has_sentinel and value == seen.sentinel:
            fixes.flaws[at] = SENTINEL
            continue
        chance = _chance_of_run(seen, channel, value, store.noises[slot, kind], store.kinds[kind])
        if chance < SETTINGS.stuck_chances[0]:
            fixes.flaws[at] = STUCK if chance < SETTINGS.stuck_chances[1] and channel.run >= 5 else REPEATED
            note_rejected(seen, batch.nodes[at], value)


@compiled
def _chance_of_run(seen: Record, channel: Record, value: float, noise: Record, kind: Record) -> float:
    """A coarse, quiet or oversampled sensor repeats itself too. So a run is weighed against its kind's past."""
    step, is_first = abs((value - channel.last_value) * kind.unit), not channel.has_value
    channel.last_value, channel.has_value = value, True
    if is_first:
        return 1.0
    if step:
        seen.resolution = min(seen.resolution, step) if seen.changes else step
        seen.changes += 1
        seen.repeats += min(channel.run, SETTINGS.short_memory)
        channel.run = channel.run_surprise = 0
        return 1.0
    # Polya's urn: each repeat makes the next likelier. Rounding gives the least chance that the sensor itself has.
    chance = (seen.repeats + channel.run + 0.5) / (seen.repeats + channel.run + seen.changes + 0.5)
    quiet_variance = max(min(noise.variances[0], noise.jitter) - seen.resolution**2 / 12, 0.0)
    is_exact = noise.jitter < (3 * SETTINGS.min_sigma_fraction * kind.sigma) ** 2
    of_rounding = 1.0 if is_exact else math.erf(seen.resolution / math.sqrt(16 * quiet_variance + TINY))
    channel.run += 1
    channel.run_surprise -= math.log(max(chance, of_rounding))
    return math.exp(-channel.run_surprise)


@compiled
def note_rejected(seen: Record, node: int, value: float) -> None:
    """A value that was rejected three times of late, and from more than one node, stands for no reading."""
    same = elsewhere = 0
    for at in range(min(seen.rejections, len(seen.rejected))):
        same += seen.rejected[at] == value
        elsewhere += seen.rejected[at] == value and seen.rejected_from[at] != node
    if same >= 2 and elsewhere:
        seen.sentinel, seen.has_sentinel = value, True
    at = seen.rejections % len(seen.rejected)
    seen.rejected[at], seen.rejected_from[at] = value, node
    seen.rejections += 1
