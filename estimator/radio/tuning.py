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
# Tags that share a window each have a lane, this many steps above the previous one. That differs from the first lane's
# gap to the assistant, so no tag's tone can pass for the assistant's. The highest lane stays in the channel, whatever
# the crystals' errors.
LANE_STEPS = 8
LANES = 16
# An I/Q receiver looks for carriers this far to each side. A dongle at 240 kS/s hears no further above the carrier.
SEARCH_HZ = 70e3
# An assistant that is heard further than this from its setting may be taken for that of the next channel.
CHANNEL_SLACK_HZ = 10e3
# The most by which any two radios may disagree on when a window begins.
MAX_TIMING_ERROR_S = 0.07
SWEEP_PPM = 30.0
STRIDE_STEPS = 28
MIN_STRIDES = 5


def sweep_steps(carrier_hz: float = 0.0) -> tuple[int, ...]:
    """Return the settings that a tag tries in turn, going outwards in strides of 1.7 kHz.

    Whatever the difference between two crystals, the beat is heard at one setting at least.
    """
    reach_hz = min(2e-6 * SWEEP_PPM * carrier_hz, SEARCH_HZ - 2 * STRIDE_STEPS * RADIO_STEP_HZ)
    strides = max(MIN_STRIDES, round(reach_hz / (STRIDE_STEPS * RADIO_STEP_HZ)))
    return tuple(FIRST_STEPS + STRIDE_STEPS * stride for stride in sorted(range(-strides, strides + 1), key=abs))


# This shortest sweep is enough for I/Q receivers, which only need a tag moved from where it cannot be heard.
SWEEP_STEPS = sweep_steps()


def agreed_beat_hz(beats_hz: Sequence[float]) -> float | None:
    """Return the median of a round's beats, or None unless most agree. A lone beat may be a spur, so two must."""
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
        """Return the beat that is expected at a setting, once the tuning is locked."""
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
            best_steps = self._best_steps()
            self.steps = best_steps + 2 if best_steps == steps else best_steps
        elif not low_hz + BAND_MARGIN_HZ <= self.beat_hz(self.steps) <= high_hz - BAND_MARGIN_HZ:
            self.steps = self._best_steps()

    def miss(self) -> None:
        """Note that nothing was heard while calibrating, and try the other candidate or the sweep's next setting."""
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
    """Return a complaint if the frequency is too low for a radio carrier, as when it was given in MHz."""
    if wave_speed_mps > 1e7 and carrier_hz < 1e6:
        return f"{carrier_hz:g} Hz is no radio carrier; give it in hertz, such as 433.92e6"
    return None
