"""Tells which of a receiver's tones is whose. Its own tuning is off too, so only their gaps mean anything."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dopplernet.estimator.signal.beat import beat_between
from dopplernet.estimator.signal.tones import Tone

# A tag's beat is this near to what the scheduler expects, after Doppler shift and a few rounds of drift.
MATCH_HZ = 40.0
LEAK_DB = 10.0


def beats_of(tones: Sequence[Tone], expected_hz: Sequence[float]) -> list[float | None]:
    """Each tag's beat against the assistant, whose tone is the one from which the most expected gaps lead to a tone.

    A tag that has the window to itself may have any beat.
    """
    if len(expected_hz) == 1:
        beat = beat_between(tones)
        return [beat.frequency_hz if beat else None]
    if len(tones) < 2:
        return [None] * len(expected_hz)
    found_hz = np.array([tone.frequency_hz for tone in tones])
    gaps_hz = found_hz - found_hz[:, None]  # by assistant, then tone
    misses_hz = np.abs(gaps_hz[:, None, :] - np.asarray(expected_hz)[:, None])  # by assistant, tag, tone
    assistant = int((1 - (misses_hz.min(axis=2) / MATCH_HZ) ** 2).clip(0).sum(axis=1).argmax())
    near = misses_hz[assistant] < MATCH_HZ
    # A tone that could be either of two tags is neither's.
    certain = (near.sum(axis=1) == 1) & (near @ near.sum(axis=0) == 1)
    beats_hz = gaps_hz[assistant, near.argmax(axis=1)]
    return [beat_hz if sure else None for beat_hz, sure in zip(beats_hz.tolist(), certain.tolist(), strict=True)]


def joining_beats(turns: Sequence[Sequence[Tone]]) -> list[float | None]:
    """Each tag's beat with its sign, from the tones of the assistant alone, and then of each tag's turn beside it."""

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
