"""Reads a staggered window: the assistant is on throughout, and after its own turn each tag takes one.

Turns count from when the assistant was heard to begin, so the receiver's own timing does not matter.
"""

from __future__ import annotations

from collections.abc import Sequence

from dopplernet.estimator.radio.tuning import MAX_TIMING_ERROR_S
from dopplernet.estimator.signal.bursts import Burst
from dopplernet.estimator.signal.carriers import MATCH_HZ, Match

# A receiver looks this far back, to tell a carrier that begins with the window from one that was on already.
LOOK_BACK_S = MAX_TIMING_ERROR_S + 0.02
EDGE_S = 0.012
# As fractions of a turn: how far a tag's burst may be off in length and, if turns are short, in its start.
LENGTH_SLACK = 0.3
SHORT_TURN_SLACK = 0.2


def spanning(bursts: Sequence[Burst], window_s: float) -> list[Burst]:
    """Return the bursts that last the whole window, earliest first.

    Their times count from `LOOK_BACK_S` before the window.
    """
    seen_until_s = LOOK_BACK_S + window_s
    return [
        burst
        for burst in sorted(bursts, key=lambda burst: burst.start_s)
        if abs(burst.start_s - LOOK_BACK_S) <= MAX_TIMING_ERROR_S
        and abs(burst.end_s - min(burst.start_s + window_s, seen_until_s)) < EDGE_S
    ]


def strays_hz(bursts: Sequence[Burst], window_s: float) -> list[float]:
    """Return the frequencies of the stray carriers: those that were on before the window, and all through it."""
    return [one.frequency_hz for one in bursts if one.start_s < EDGE_S and one.end_s > LOOK_BACK_S + window_s - EDGE_S]


def read_turns(bursts: Sequence[Burst], window_s: float, tags: int) -> Match:
    """Return the assistant's frequency and each tag's signed beat, from the bursts of a staggered window."""
    turn_s = window_s / (tags + 1)
    nothing = Match(None, [None] * tags)
    if not (candidates := spanning(bursts, window_s)):
        return nothing
    assistant, *rivals = candidates  # a lone tag's turn also lasts to the end
    for rival in rivals:
        if rival.start_s - assistant.start_s < turn_s / 2 or rival.end_s - rival.start_s > (1 + LENGTH_SLACK) * turn_s:
            return nothing
    later = [one for one in bursts if one is not assistant and one.start_s > assistant.start_s - turn_s / 2]
    # If turns are short, a timing error can put a tag in another's turn. One burst out of step then spoils all.
    is_strict = turn_s < 2 * MAX_TIMING_ERROR_S
    if is_strict and len(later) > tags:  # someone else is on the air
        return nothing
    turns: list[list[float]] = [[] for _ in range(tags)]
    for burst in later:
        if sum(abs(burst.frequency_hz - one.frequency_hz) < MATCH_HZ for one in later) > 2:
            continue  # an interferer that keys repeatedly. Two bursts could still be two tags
        place = (burst.start_s - assistant.start_s) / turn_s
        length = (burst.end_s - burst.start_s) / turn_s
        is_whole = abs(length - 1) < LENGTH_SLACK
        is_cut = burst.end_s > LOOK_BACK_S + window_s - EDGE_S
        is_in_step = 1 <= round(place) <= tags and (not is_strict or abs(place - round(place)) < SHORT_TURN_SLACK)
        if is_whole and is_in_step:
            turns[round(place) - 1].append(burst.frequency_hz - assistant.frequency_hz)
        elif is_strict and not is_in_step and (is_whole or is_cut):
            return nothing
    if not any(turns) or (is_strict and max(map(len, turns)) > 1):
        return nothing
    return Match(assistant.frequency_hz, [beats_hz[0] if len(beats_hz) == 1 else None for beats_hz in turns])
