"""Decides which of the speeds that a radar sees at once are separate bodies, and which are artefacts of another."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

# A trunk's speed varies with each step, by the greater of these. Nearer speeds are one body.
TRUNK_SPREAD_MPS = 0.12
TRUNK_SPREAD_FRACTION = 0.15
# A limb moves the same way as its body, at up to `LIMB_RATIO` times its speed. Its reflection is at least `LIMB_DB`
# weaker, and within `LIMB_M` in range.
LIMB_RATIO = 2.5
LIMB_DB = 8.0
LIMB_M = 1.5
# A speed this far below the strongest is as likely to be an echo from a wall.
ECHO_DB = 20.0
# An amplifier that clips adds odd multiples of a speed, of either sign. They are no stronger than a square wave's.
HARMONICS_DB = {multiple: 20 * math.log10(multiple) - 1 for multiple in (3, 5, 7, 9)}


class Reflection(NamedTuple):
    rate_mps: float
    level_db: float
    range_m: float = 0.0  # the same for all, if the radar does not measure it


def bodies_among(reflections: Iterable[Reflection]) -> list[Reflection]:
    """Return the reflections that are separate bodies.

    Both the input and the result are strongest first. A faint body whose speed lies among a strong one's limbs is
    dropped with them.
    """
    bodies: list[Reflection] = []
    for one in reflections:
        if not any(_is_artefact_of(one, body) for body in bodies):
            bodies.append(one)
    return bodies


def _is_artefact_of(one: Reflection, body: Reflection) -> bool:
    """Return whether a reflection may be a stronger body's trunk, limb, echo or harmonic."""
    weaker_db = body.level_db - one.level_db
    speed_mps = abs(body.rate_mps)
    spread_mps = max(TRUNK_SPREAD_MPS, TRUNK_SPREAD_FRACTION * speed_mps)
    if weaker_db > ECHO_DB or abs(one.rate_mps - body.rate_mps) < spread_mps:
        return True
    if weaker_db < LIMB_DB or abs(one.range_m - body.range_m) > LIMB_M:
        return False
    low_mps, high_mps = sorted((0.0, LIMB_RATIO * body.rate_mps))
    is_harmonic = any(
        weaker_db > least_db and abs(abs(one.rate_mps) - multiple * speed_mps) < spread_mps
        for multiple, least_db in HARMONICS_DB.items()
    )
    return is_harmonic or low_mps - spread_mps < one.rate_mps < high_mps + spread_mps
