"""Assigns a receiver's tones to the assistant and the tags.

The receiver's tuning is off too, so only the gaps between tones mean anything.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.signal.beat import without_hum
from dopplernet.estimator.signal.tones import MAX_TONES, Tone

# A tag's beat is this near to what the scheduler expects, after Doppler shift and a few rounds of drift.
MATCH_HZ = 40.0
LEAK_DB = 10.0
# A transmitter that keys on and off makes a comb of lines. Any of them may pass for a carrier, or hide one.
COMB_HZ = 200.0
COMB_LINES = 2
CLEAR_DB = 10.0
# With more unassigned tones than this for each matched tag, two may be the right gap apart by chance.
MAX_STRAYS = 4


class Match(NamedTuple):
    """The assistant's frequency and each tag's beat. Any that was not found is None."""

    assistant_hz: float | None
    beats_hz: list[float | None]


def beats_of(tones: Sequence[Tone], expected_hz: Sequence[float]) -> list[float | None]:
    return match_tones(tones, expected_hz).beats_hz


def match_tones(
    tones: Sequence[Tone], expected_hz: Sequence[float], within_hz: tuple[float, float] | None = None
) -> Match:
    """Find the assistant's tone, and each tag's beat against it.

    The assistant's tone is the one from which the most expected beats lead to another tone. `within_hz` is where it
    must lie, if it was heard before.
    """
    nothing = Match(None, [None] * len(expected_hz))
    # A full list has lost its weakest tones, which might have revealed a comb. So only its stronger tones count.
    least_db = min(tone.snr_db for tone in tones) + CLEAR_DB if len(tones) >= MAX_TONES else -math.inf
    tones = without_hum(tones)
    if len(tones) < 2:
        return nothing
    found_hz, snrs_db = np.array(tones).T
    gaps_hz = found_hz - found_hz[:, None]  # by assistant, then tone
    misses_hz = np.abs(gaps_hz[:, None, :] - np.asarray(expected_hz)[:, None])  # by assistant, tag, tone
    if within_hz is not None:
        misses_hz[(found_hz < within_hz[0]) | (found_hz > within_hz[1])] = math.inf
    assistant = int((1 - (misses_hz.min(axis=2) / MATCH_HZ) ** 2).clip(0).sum(axis=1).argmax())
    matches = (misses_hz.min(axis=2) < MATCH_HZ).sum(axis=1)
    near = misses_hz[assistant] < MATCH_HZ
    is_stray = ~near.any(axis=0) & (np.arange(len(tones)) != assistant)
    rivals = is_stray & (np.abs(gaps_hz) < COMB_HZ) & (snrs_db > snrs_db[:, None] - CLEAR_DB)
    is_clear = (rivals.sum(axis=1) < COMB_LINES) & (snrs_db >= least_db)
    is_chance = within_hz is None and is_stray.sum() > MAX_STRAYS * matches[assistant]
    if is_chance or (matches >= matches[assistant]).sum() > 1 or not is_clear[assistant]:
        return nothing
    # A tone that could be either of two tags is neither's.
    certain = (near.sum(axis=1) == 1) & (near @ near.sum(axis=0) == 1) & is_clear[near.argmax(axis=1)]
    beats_hz = gaps_hz[assistant, near.argmax(axis=1)]
    sure_hz = [beat_hz if sure else None for beat_hz, sure in zip(beats_hz.tolist(), certain.tolist(), strict=True)]
    return Match(float(found_hz[assistant]), sure_hz) if certain.any() else nothing


def joining_beats(turns: Sequence[Sequence[Tone]]) -> list[float | None]:
    """Return each tag's signed beat in a staggered window, from the tones of each turn.

    The first turn has the assistant alone, and each later turn adds one tag. This is for a receiver that cannot say
    when a carrier began. It needs timing that is good to a quarter of a turn.
    """

    def match(tone: Tone, others: Sequence[Tone]) -> Tone | None:
        return next((other for other in others if abs(tone.frequency_hz - other.frequency_hz) < MATCH_HZ), None)

    beats_hz = []
    for before, tones, after in zip(turns, turns[1:], [*turns[2:], ()], strict=False):
        # A tag that keys early or late shows in the next turn too, but fainter.
        own = (tone for tone in tones if (match(tone, [*before, *after]) or tone).snr_db <= tone.snr_db + LEAK_DB)
        tag = next((tone for tone in own if not match(tone, turns[0])), None)
        assistant = next((tone for tone in tones if match(tone, turns[0])), None)
        beats_hz.append(tag.frequency_hz - assistant.frequency_hz if tag and assistant else None)
    return beats_hz
