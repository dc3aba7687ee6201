"""Draws a spectrogram, with the readings that were taken from it."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from dopplernet.estimator.signal.spectrogram import Spectrogram

MIN_SPAN_HZ = 2000.0


def draw_signal(spectrogram: Spectrogram, name: str, mps_per_hz: float | None) -> Figure:
    """Draw a radar's spectrogram in m/s or, if `mps_per_hz` is None, a beat's in Hz with its readings below it."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    powers_db = np.array(spectrogram.powers_db).T
    values = np.concatenate(spectrogram.values)
    times_s = np.repeat(spectrogram.times_s, list(map(len, spectrogram.values)))
    scale = spectrogram.frequencies_hz * (mps_per_hz or 1.0)
    shown = np.ones(len(scale), dtype=bool)
    if mps_per_hz is None:
        axes, readings = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        axes.set_ylabel("frequency (Hz)")
        readings.set_ylabel("beat (Hz)")
        readings.ticklabel_format(useOffset=False)
        if np.isfinite(values).any():
            strongest_hz = scale[powers_db.mean(axis=1).argmax()]
            shown = np.abs(scale - strongest_hz) < max(MIN_SPAN_HZ / 2, 2 * np.nanmedian(values))
    else:
        axes = readings = figure.add_subplot(ylabel="range rate (m/s)" if scale.min() < 0 else "speed (m/s)")
        if np.isfinite(values).any():
            shown = np.abs(scale) < 2 * np.nanmax(np.abs(values))
    floor_db = np.median(powers_db[shown])
    mesh = axes.pcolormesh(
        spectrogram.times_s, scale[shown], powers_db[shown] - floor_db, vmin=0, cmap="Blues", rasterized=True
    )
    figure.colorbar(mesh, ax=axes, label="dB over the median")
    readings.plot(times_s, values, ".", color="tab:red", markersize=4, label="reading")
    readings.set_xlabel("time (s)")
    readings.legend(loc="upper right")
    axes.set_title(name, parse_math=False)
    return figure
