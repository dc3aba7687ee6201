"""Reads a grant's beats from an I/Q receiver, wherever the crystals have put the assistant's carrier."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from typing import NamedTuple

from dopplernet.broker.messages import Grant
from dopplernet.estimator.radio.tuning import LANE_STEPS, LANES, RADIO_STEP_HZ
from dopplernet.estimator.signal.beat import beat_between
from dopplernet.estimator.signal.bursts import Burst
from dopplernet.estimator.signal.carriers import Match, joining_beats, match_tones
from dopplernet.estimator.signal.tones import Tone
from dopplernet.estimator.signal.turns import LOOK_BACK_S, read_turns, spanning, strays_hz
from dopplernet.hardware.protocols import IqReceiver, SearchingReceiver
from dopplernet.nodes.support.windows import Window

# At each end of a turn in a staggered window, for a tag that keys a little early or late.
TURN_MARGIN_S = 0.004
LANES_MIDDLE_HZ = LANES * LANE_STEPS * RADIO_STEP_HZ / 2
# How far an assistant's tone may be from where it was last heard: a step, plus a drift of a little over 1 ppm a minute
# at 915 MHz.
STEP_HZ = 80.0
DRIFT_HZ_PER_S = 20.0
# An assistant that has been missed for this long is searched for, and no more often than that.
LOST_S = 1.0
# A tone this near to a stray carrier may be the stray itself, or be biased by it.
STRAY_HZ = 25.0


class _Found(NamedTuple):
    """Where and when an assistant's tone was last heard."""

    offset_hz: float
    time_s: float


class BeatReader:
    def __init__(self, receiver: IqReceiver) -> None:
        self._receiver = receiver
        self._found: dict[str, _Found] = {}
        self._searched_s = -math.inf
        self._strays_hz: list[float] = []  # absolute frequencies by this receiver's tuning, not offsets

    def offset_hz(self, assistant: str) -> float:
        """Return how far above its set frequency the assistant was last heard.

        The offset comes from the errors of two crystals: the assistant's and this receiver's.
        """
        return self._found[assistant].offset_hz if assistant in self._found else 0.0

    async def beats_hz(self, grant: Grant, window: Window) -> Sequence[float | None]:
        frequency_hz = grant.assistant.frequency_hz
        expected_hz = [tag.beat_hz for tag in grant.tags]
        if grant.staggered:
            return await self._staggered(grant, window)
        if not any(expected_hz):  # a sweep
            beat = beat_between(await self._receiver.tones(frequency_hz, *window)) if len(grant.tags) == 1 else None
            return [beat and beat.frequency_hz] * len(grant.tags)
        middle_hz, within_hz = 0.0, None
        if found := self._found.get(grant.assistant.node):
            doubt_hz = STEP_HZ + DRIFT_HZ_PER_S * abs(grant.start_s - found.time_s)
            middle_hz = found.offset_hz + LANES_MIDDLE_HZ
            within_hz = (found.offset_hz - doubt_hz, found.offset_hz + doubt_hz)
        heard = await self._receiver.tones(frequency_hz + middle_hz, *window)
        tones = [Tone(middle_hz + offset_hz, snr_db) for offset_hz, snr_db in heard]
        match = match_tones(tones, expected_hz, within_hz)
        return self._note(grant, self._clear_of_strays(match, tones, frequency_hz))

    def _clear_of_strays(self, match: Match, tones: Sequence[Tone], frequency_hz: float) -> Match:
        """Return the match without the beats that a stray carrier may have spoilt, and follow each stray's drift."""
        heard_hz = [frequency_hz + tone.frequency_hz for tone in tones]
        self._strays_hz = [
            next((one_hz for one_hz in heard_hz if abs(one_hz - stray_hz) < STRAY_HZ), stray_hz)
            for stray_hz in self._strays_hz
        ]
        if (assistant_hz := match.assistant_hz) is None:
            return match

        def is_clear(beat_hz: float) -> bool:
            return all(abs(frequency_hz + assistant_hz + beat_hz - one_hz) > STRAY_HZ for one_hz in self._strays_hz)

        return Match(assistant_hz, [one if one and is_clear(one) and is_clear(0.0) else None for one in match.beats_hz])

    async def _bursts(self, receiver: SearchingReceiver, grant: Grant, window: Window) -> Sequence[Burst]:
        frequency_hz = grant.assistant.frequency_hz
        bursts = await receiver.bursts(frequency_hz, window.start_s - LOOK_BACK_S, window.end_s)
        # Only before a staggered window are the site's own carriers sure to have been off.
        if grant.staggered:
            self._strays_hz = [frequency_hz + one_hz for one_hz in strays_hz(bursts, grant.window_s)]
        return bursts

    async def search_if_lost(self, grant: Grant, window: Window) -> None:
        """Search a wide band for the assistant, if it has not been heard lately.

        The window must be over, and must not have been shared with another channel.
        """
        found = self._found.get(grant.assistant.node)
        found_s = found.time_s if found else -math.inf
        is_due = not grant.calibrating and grant.start_s - max(found_s, self._searched_s) > LOST_S
        if is_due and isinstance(self._receiver, SearchingReceiver):
            self._searched_s = grant.start_s
            bursts = await self._bursts(self._receiver, grant, window)
            tones = [Tone(burst.frequency_hz, 0.0) for burst in spanning(bursts, grant.window_s)]
            self._note(grant, match_tones(tones, [tag.beat_hz for tag in grant.tags]))

    async def _staggered(self, grant: Grant, window: Window) -> Sequence[float | None]:
        receiver = self._receiver
        frequency_hz = grant.assistant.frequency_hz
        if isinstance(receiver, SearchingReceiver):
            bursts = await self._bursts(receiver, grant, window)
            return self._note(grant, read_turns(bursts, grant.window_s, len(grant.tags)))
        turns = [(start_s + TURN_MARGIN_S, end_s - TURN_MARGIN_S) for start_s, end_s in window.turns(grant)]
        return joining_beats(await asyncio.gather(*(receiver.tones(frequency_hz, *turn) for turn in turns)))

    def _note(self, grant: Grant, match: Match) -> Sequence[float | None]:
        if match.assistant_hz is not None:
            self._found[grant.assistant.node] = _Found(match.assistant_hz, grant.start_s)
        return match.beats_hz
