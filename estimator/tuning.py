"""Brings the beat between a tag and an assistant into its band, and keeps it there.

Each crystal is off by up to 4 kHz, and receivers hear only the size of the beat, not which carrier is the
higher. So one measurement leaves two candidates for the crystals' difference. The tag is retuned for the
first, and the next measurement agrees with only one of them.
"""

from __future__ import annotations

from dataclasses import dataclass

BEAT_BAND_HZ = (300.0, 400.0)
TARGET_BEAT_HZ = sum(BEAT_BAND_HZ) / 2
# Retuning starts this far inside the band, so that Doppler shifts and the next round's walk still fit.
BAND_MARGIN_HZ = 12.0
# Two measurements agree within this. It must stay under one step, the least gap between candidates that matters.
AGREEMENT_HZ = 25.0
RADIO_STEP_HZ = 32e6 / 2**19


@dataclass
class Tuning:
    """How many of the radio's steps above the assistant's setting one tag should transmit."""

    step_hz: float = RADIO_STEP_HZ
    steps: int = round(TARGET_BEAT_HZ / RADIO_STEP_HZ)
    locked: bool = False
    _candidates_hz: tuple[float, ...] = ()

    def hear(self, beat_hz: float, steps: int) -> None:
        """Take in the size of the beat in a window for which the tag was set to `steps`."""
        tuned_hz = steps * self.step_hz
        fresh = (beat_hz - tuned_hz, -beat_hz - tuned_hz)
        agreed = [new for new in fresh if any(abs(new - old) < AGREEMENT_HZ for old in self._candidates_hz)]
        self.locked = len(agreed) == 1
        self._candidates_hz = tuple(agreed) if self.locked else fresh

        crystals_hz = self._candidates_hz[0]
        best = round((TARGET_BEAT_HZ - crystals_hz) / self.step_hz)
        low_hz, high_hz = BEAT_BAND_HZ
        if not self.locked:
            # At an unchanged setting, both candidates would predict the same beat.
            self.steps = best if best != steps else best + 2
        elif not low_hz + BAND_MARGIN_HZ <= crystals_hz + self.steps * self.step_hz <= high_hz - BAND_MARGIN_HZ:
            self.steps = best
