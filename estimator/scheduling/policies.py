"""Policies choose who transmits in each slot. The live scheduler and the experiments use the same ones."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from dopplernet.estimator.scheduling.slot import Slot, Waiting

NOISE_M_PER_ROOT_S = 0.75
# If a tag covers this distance between rounds, missed turns add a metre of error.
STRIDE_M = 9.0
LOST_SIGMA_M = 3.0
# A tag that has waited this many times as long as the average goes first, whatever its weight.
OVERDUE_AGES = 6.0


class Policy(Protocol):
    def fill(self, slot: Slot) -> None:
        """Call `slot.add` for some of `slot.waiting`, of which there is at least one."""
        ...


class RandomAccess:
    """Slotted ALOHA, in which each of n tags transmits with probability 1/n. It is the baseline with collisions."""

    def fill(self, slot: Slot) -> None:
        for tag in slot.waiting:
            if slot.random.random() < 1 / len(slot.waiting):
                slot.barge(tag)


def by_turn(waiting: Sequence[Waiting]) -> list[Waiting]:
    """Sort tags by the longest wait first, so that a tag that joins or leaves costs no other its turn."""
    return sorted(waiting, key=lambda tag: -tag.age_s)


def by_urgency(urgency: Callable[[Waiting], float], waiting: Sequence[Waiting]) -> list[Waiting]:
    """Sort tags by their weight times their urgency, highest first. Overdue tags go before all others."""
    overdue_s = OVERDUE_AGES * statistics.fmean(tag.age_s for tag in waiting)
    return sorted(by_turn(waiting), key=lambda tag: -math.inf if tag.age_s > overdue_s else -tag.weight * urgency(tag))


def predicted_cost(tag: Waiting) -> float:
    """Return what a round now would save: the tag's age squared, times the rate at which its error grows with age.

    Serving the tag with the largest cost minimises the mean error. That error has two parts, fitted to the default
    tracker. Noise grows as the square root of the time between rounds, however slow the tag. The error from missed
    turns grows as the cube of the distance covered.
    """
    noise_m = NOISE_M_PER_ROOT_S * math.sqrt(tag.age_s)
    turns_m = (tag.speed_mps * tag.age_s / STRIDE_M) ** 3
    return tag.age_s * (noise_m / 2 + 3 * turns_m) * (1 + min(tag.sigma_m / LOST_SIGMA_M, 1))


@dataclass(frozen=True)
class Packing:
    """A policy that offers the slot to every tag in the given order. The flags are those of `Slot.add`."""

    order: Callable[[Sequence[Waiting]], Sequence[Waiting]]
    lanes: bool = False
    reuse: bool = False
    channels: bool = False

    def fill(self, slot: Slot) -> None:
        for tag in self.order(slot.waiting):
            slot.add(tag, lanes=self.lanes, reuse=self.reuse, channels=self.channels)


by_uncertainty = partial(by_urgency, predicted_cost)
DEFAULT_POLICY = "auto"
POLICIES: dict[str, Callable[[], Policy]] = {
    "random-access": RandomAccess,
    "round-robin": partial(Packing, by_turn),
    "age": partial(Packing, partial(by_urgency, lambda tag: tag.age_s)),
    "priority": partial(Packing, by_uncertainty),
    "frequency": partial(Packing, by_turn, channels=True),
    "reuse": partial(Packing, by_turn, reuse=True),
    "shared": partial(Packing, by_turn, lanes=True),
    "auto": partial(Packing, by_uncertainty, lanes=True, reuse=True, channels=True),
}
