"""Measures how much each of several changes helps against echoes, for 16 tags in the hall of `crowd`.

python -m dopplernet.experiments.bench.bench_echoes
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from dopplernet.deploy.site.loading import site_from
from dopplernet.estimator.records import Array
from dopplernet.experiments.bench.bench_indoors import ROOMS, fix_figures, outcome_of, site_in
from dopplernet.experiments.bench.measure import print_table
from dopplernet.hardware.emulated import air
from dopplernet.hardware.emulated.fading import Peaks
from dopplernet.hardware.emulated.room import Tracer
from dopplernet.hardware.emulated.route import Point

TAGS = 16
DURATION_S = 90.0
SAMPLES = 16  # enough for a window in which a tag covers a few wavelengths
PADDED = 2048


def other_peaks(
    tracer: Tracer, starts_m: Array, ends_m: Array, receiver_m: Point, wavelengths_m: Array, *, hann: bool, share: float
) -> Peaks:
    """Work like `spectral_peaks`, but withhold a carrier whose peak holds less than `share` of its power."""
    paths = tracer.paths((starts_m + ends_m) / 2, receiver_m)
    times = (np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5
    shifts_bins = np.einsum("spi,si->sp", paths.headings, ends_m - starts_m) / wavelengths_m[:, None]
    turns = np.exp(1j * math.tau * shifts_bins[..., None] * times)
    samples = np.einsum("sp,spt->st", paths.waves(wavelengths_m[:, None]), turns)
    taper = 2 * np.cos(math.pi * times) ** 2 if hann else 1.0
    power = np.abs(np.fft.fft(taper * samples, PADDED) / SAMPLES) ** 2
    is_kept = power.max(axis=1) >= share * np.mean(np.abs(samples) ** 2, axis=1)
    peaks_bins = np.fft.fftfreq(PADDED, 1 / SAMPLES)[power.argmax(axis=1)]
    return Peaks(-peaks_bins * wavelengths_m, np.where(is_kept, 10 * np.log10(power.max(axis=1)), -math.inf))


def error_m(
    room: str,
    *,
    anchors_m: float = 1.5,
    tags_m: float = 1.0,
    window_s: float = 0.4,
    carrier_hz: float = 434.4e6,
    peaks: Callable[..., Peaks] | None = None,
) -> float:
    table = site_in("crowd", room)
    table["anchor"] = [anchor | {"position": [*anchor["position"][:2], anchors_m]} for anchor in table["anchor"]]
    table["site"]["carrier_hz"] = carrier_hz
    table |= {"crowd": [{"count": TAGS, "height_m": tags_m}], "schedule": {"window_s": window_s}}
    with mock.patch.object(air, "spectral_peaks", peaks) if peaks else contextlib.nullcontext():
        return fix_figures([outcome_of(site_from(table), 0, DURATION_S)])["mean_m"]


CHOICES: dict[str, dict[str, Any]] = {
    "None": {},
    "Anchors at 4 m": {"anchors_m": 4.0},
    "Anchors at 7 m": {"anchors_m": 7.0},
    "Tags at 0.3 m": {"tags_m": 0.3},
    "A window of 0.2 s": {"window_s": 0.2},
    "A window of 0.8 s": {"window_s": 0.8},
    "868 MHz": {"carrier_hz": 868.3e6},
    "2,400 MHz": {"carrier_hz": 2440e6},
    "A Hann window": {"peaks": partial(other_peaks, hann=True, share=0.0)},
    "Withhold if the peak has under 70% of the power": {"peaks": partial(other_peaks, hann=False, share=0.7)},
    "Withhold if under 90%": {"peaks": partial(other_peaks, hann=False, share=0.9)},
}


def choice_row(name: str) -> dict[str, str]:
    """Return one change's error in each room. Changes to peak finding skip the field, which has no spectrum."""
    choice = CHOICES[name]
    errors_m = {room: error_m(room, **choice) for room in ROOMS if room != "field" or "peaks" not in choice}
    return {"Change": name} | {f"`{room}`": f"{errors_m[room]:.2f}" if room in errors_m else "" for room in ROOMS}


def main() -> None:
    print("The tracker's mean error in metres.\n")
    print_table([choice_row(name) for name in CHOICES])


if __name__ == "__main__":
    main()
