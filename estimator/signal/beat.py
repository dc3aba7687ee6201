"""The beat between two carriers, from I/Q samples or from the signal strength (RSSI) that they make together."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from dopplernet.estimator.radio.tuning import BEAT_BAND_HZ, CHANNEL_HZ, SEARCH_HZ
from dopplernet.estimator.signal.bursts import Burst, find_bursts
from dopplernet.estimator.signal.tones import Samples, Tone, find_tones

# An I/Q receiver is tuned this far below the carrier, because of its spike at 0 Hz.
TUNING_OFFSET_HZ = 50e3
RSSI_RATE_HZ = 8862.0
# Lower beats are lost among mains hum and fading. Higher ones do not pass a radio's RSSI filter.
RSSI_BAND_HZ = (130.0, 2000.0)
STRETCHES = 6
STRETCH_S = 450 / RSSI_RATE_HZ
# In noise, about 0.4 of the periods pass the gate by chance.
MIN_GOOD_FRACTION = 0.75
MAINS_HZ = (50.0, 60.0)
HIGHEST_HUM_HZ = 440.0
HUM_MATCH_HZ = 1.0
HUM_MATCH_DB = 4.0
HUM_BELOW_DB = 6.0


def channel_tones(samples: Samples, rate_hz: float, offset_hz: float) -> list[Tone]:
    """Return the carriers in the channel that is centred on `offset_hz`, as offsets from its centre."""
    tones = find_tones(samples, rate_hz, (offset_hz - CHANNEL_HZ / 2, offset_hz + CHANNEL_HZ / 2))
    return [Tone(frequency_hz - offset_hz, snr_db) for frequency_hz, snr_db in tones]


def channel_bursts(samples: Samples, rate_hz: float, offset_hz: float) -> list[Burst]:
    """Return the bursts within `SEARCH_HZ` of `offset_hz`, with their frequencies as offsets from it."""
    bursts = find_bursts(samples, rate_hz, (offset_hz - SEARCH_HZ, offset_hz + SEARCH_HZ))
    return [burst._replace(frequency_hz=burst.frequency_hz - offset_hz) for burst in bursts]


def without_hum(tones: Sequence[Tone]) -> list[Tone]:
    """Return the tones that are not mains hum.

    Hum makes two equal sidebands, one on each side of a stronger carrier, at a multiple of the mains' frequency.
    """

    def is_sideband(tone: Tone, carrier: Tone) -> bool:
        gap_hz = tone.frequency_hz - carrier.frequency_hz
        return (
            abs(gap_hz) < HIGHEST_HUM_HZ
            and tone.snr_db < carrier.snr_db - HUM_BELOW_DB
            and any(abs(math.remainder(gap_hz, mains_hz)) < HUM_MATCH_HZ for mains_hz in MAINS_HZ)
            and any(
                abs(carrier.frequency_hz - gap_hz - twin.frequency_hz) < HUM_MATCH_HZ
                and abs(twin.snr_db - tone.snr_db) < HUM_MATCH_DB
                for twin in tones
            )
        )

    return [tone for tone in tones if not any(is_sideband(tone, carrier) for carrier in tones)]


def beat_between(tones: Sequence[Tone]) -> Tone | None:
    """Return the beat between the two strongest carriers that share a channel, with the weaker one's SNR."""
    tones = without_hum(tones)
    for weaker, tone in enumerate(tones):
        for stronger in tones[:weaker]:
            if (gap_hz := abs(tone.frequency_hz - stronger.frequency_hz)) < CHANNEL_HZ:
                return Tone(gap_hz, min(tone.snr_db, stronger.snr_db))
    return None


def spectral_beat(samples: Samples, rate_hz: float) -> Tone | None:
    if np.iscomplexobj(samples):
        return beat_between(find_tones(samples, rate_hz))
    return next(iter(find_tones(samples, rate_hz, RSSI_BAND_HZ)), None)


def peak_beat(samples: Samples, rate_hz: float) -> Tone | None:
    """Measure the beat as the papers do: smooth, find the peaks, and average the periods that fit the band.

    This is done in six stretches of the window. The method gives no SNR, so that is NaN.
    """
    strength = np.abs(samples - samples.mean()) if np.iscomplexobj(samples) else samples
    shortest, longest = math.floor(rate_hz / BEAT_BAND_HZ[1]), math.ceil(rate_hz / BEAT_BAND_HZ[0])
    length = min(round(STRETCH_S * rate_hz), len(samples))
    if shortest < 4 or length < 4 * longest:
        return None
    beats_hz = []
    good = 0
    seen = 0
    for start in np.linspace(0, len(samples) - length, STRETCHES).astype(int):
        periods = np.diff(_peaks(np.asarray(strength[start : start + length], dtype=np.float32), shortest))
        kept = periods[(periods >= shortest) & (periods <= longest)]
        good = good + len(kept)
        seen = seen + max(len(periods), length // longest - 1)
        if len(kept):
            beats_hz.append(rate_hz / kept.mean())
    return Tone(float(np.mean(beats_hz)), math.nan) if good >= MIN_GOOD_FRACTION * seen else None


def _peaks(strength: Samples, period: int) -> list[int]:
    """Return the index of the highest sample in each run above the mean, after smoothing over a third of a period."""
    smooth = np.convolve(strength, np.ones(max(1, period // 3)), "valid")
    high = smooth > smooth.mean()
    edges = np.flatnonzero(np.diff(high)) + 1
    return [int(rise + smooth[rise:fall].argmax()) for rise, fall in itertools.pairwise(edges) if high[rise]]


METHODS: dict[str, Callable[[Samples, float], Tone | None]] = {"spectrum": spectral_beat, "peaks": peak_beat}
