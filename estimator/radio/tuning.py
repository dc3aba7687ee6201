"""Brings the beat between a tag and an assistant into its band, and keeps it there.

Crystals are off by tens of ppm. I/Q receivers measure the difference with its sign, in one step. RSSI receivers hear
only a low beat, so the tag sweeps until they do. They do not hear its sign, which leaves two candidates: the tag is
retuned for the first, and the next measurement agrees with only one of them.
"""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

BEAT_BAND_HZ = (300.0, 400.0)
TARGET_BEAT_HZ = sum(BEAT_BAND_HZ) / 2
# Retuning starts this far inside the band, so that Doppler shifts and the next round's walk still fit.
BAND_MARGIN_HZ = 12.0
# Two measurements agree within this. It must stay under one step, the least gap between candidates that matters.
AGREEMENT_HZ = 25.0
RADIO_STEP_HZ = 32e6 / 2**19
CHANNEL_HZ = 25e3
# Side by side from the carrier upwards. A dongle at 240 kS/s takes them all in without retuning.
CHANNELS = 3
CHANNEL_STEPS = round(CHANNEL_HZ / RADIO_STEP_HZ)
FIRST_STEPS = round(TARGET_BEAT_HZ / RADIO_STEP_HZ)
# Tags that share a window each have a lane, this many steps above the last. That differs from the first lane's gap to
# the assistant, so no tag's tone can pass for the assistant's. The last is in the channel, whatever the crystals.
LANE_STEPS = 8
LANES = 16
# An I/Q receiver looks for carriers this far to each side. A dongle at 240 kS/s hears no further above the carrier.
SEARCH_HZ = 70e3
# An assistant that is heard further than this from its setting may be taken for that of the next channel.
CHANNEL_SLACK_HZ = 10e3
# Between any two radios' ideas of when a window begins.
MAX_TIMING_ERROR_S = 0.07
SWEEP_PPM = 30.0
STRIDE_STEPS = 28
MIN_STRIDES = 5


def sweep_steps(carrier_hz: float = 0.0) -> tuple[int, ...]:
    """Outwards in strides of 1.7 kHz, so that each difference of two crystals is heard at one setting at least."""
    reach_hz = min(2e-6 * SWEEP_PPM * carrier_hz, SEARCH_HZ - 2 * STRIDE_STEPS * RADIO_STEP_HZ)
    strides = max(MIN_STRIDES, round(reach_hz / (STRIDE_STEPS * RADIO_STEP_HZ)))
    return tuple(FIRST_STEPS + STRIDE_STEPS * stride for stride in sorted(range(-strides, strides + 1), key=abs))


# I/Q receivers need no more, to move a tag from where it cannot be heard.
SWEEP_STEPS = sweep_steps()


def agreed_beat_hz(beats_hz: Sequence[float]) -> float | None:
    """The median of a round's beats, if two or more and most agree with it. A lone one may be a spur."""
    if not beats_hz:
        return None
    middle_hz = statistics.median_low(beats_hz)
    agreeing_hz = [beat_hz for beat_hz in beats_hz if abs(beat_hz - middle_hz) < 2 * AGREEMENT_HZ]
    return statistics.median(agreeing_hz) if len(agreeing_hz) > max(1, len(beats_hz) // 2) else None


@dataclass
class Tuning:
    """How many of the radio's steps above the assistant's setting one tag should transmit."""

    steps: int = FIRST_STEPS
    locked: bool = False
    sweep: Sequence[int] = SWEEP_STEPS
    _candidates_hz: tuple[float, ...] = ()
    _sweeps: int = 0

    def beat_hz(self, steps: int) -> float:
        """What the beat should be at a setting, once it is locked."""
        return next(iter(self._candidates_hz), 0.0) + steps * RADIO_STEP_HZ

    def hear(self, beat_hz: float, steps: int, *, has_sign: bool = False) -> None:
        """Take in the beat of a window for which the tag was set to `steps`."""
        tuned_hz = steps * RADIO_STEP_HZ
        fresh = (beat_hz - tuned_hz,) if has_sign else (beat_hz - tuned_hz, -beat_hz - tuned_hz)
        agreed = [new for new in fresh if has_sign or any(abs(new - old) < AGREEMENT_HZ for old in self._candidates_hz)]
        self.locked = len(agreed) == 1
        self._candidates_hz = tuple(agreed) if self.locked else fresh

        low_hz, high_hz = BEAT_BAND_HZ
        if not self.locked:
            # At an unchanged setting, both candidates would predict the same beat.
            self.steps = self._best_steps() + 2 * (self._best_steps() == steps)
        elif not low_hz + BAND_MARGIN_HZ <= self.beat_hz(self.steps) <= high_hz - BAND_MARGIN_HZ:
            self.steps = self._best_steps()

    def miss(self) -> None:
        """Nothing was heard while calibrating. Try the other candidate, or else go on with the sweep."""
        self.locked = False
        self._candidates_hz = self._candidates_hz[1:]
        if self._candidates_hz:
            self.steps = self._best_steps()
        else:
            self._sweeps += 1
            self.steps = self.sweep[self._sweeps % len(self.sweep)]

    def _best_steps(self) -> int:
        return round((TARGET_BEAT_HZ - self._candidates_hz[0]) / RADIO_STEP_HZ)


def doubt_carrier(carrier_hz: float, wave_speed_mps: float) -> str | None:
    if wave_speed_mps > 1e7 and carrier_hz < 1e6:
        return f"{carrier_hz:g} Hz is no radio carrier; give it in hertz, such as 433.92e6"
    return None
