"""The command `signal`, which turns a file of raw samples into readings."""

from __future__ import annotations

import io
import logging
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Argument, Option

from dopplernet.cli.support.arguments import Output, positive
from dopplernet.estimator.records import DEFAULT_RADAR_HZ, SPEED_OF_LIGHT_MPS
from dopplernet.estimator.signal import beat, speed, tones
from dopplernet.estimator.signal.spectrogram import Spectrogram
from dopplernet.formats.output import check_output, whole_file, write_table
from dopplernet.formats.samples.channels import Channels
from dopplernet.formats.samples.files import SampleFile, open_samples
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)

METHODS = {"radar": tuple(speed.METHODS), "beat": tuple(beat.METHODS)}
MIN_SAMPLES = {"radar": speed.MIN_SAMPLES, "beat": tones.MIN_SAMPLES}
MAX_SAMPLES = 1 << 24
RTL_RATE_HZ = 240e3


class SignalOptions(NamedTuple):
    kind: str
    carrier_hz: float | None
    rate_hz: float | None
    window_s: float
    method: str
    datatype: str | None
    speeds: str | None
    positive_receding: bool
    peaks: int | None


def signal(
    path: Annotated[Path, Argument(metavar="FILE", help="WAV, SigMF or raw samples such as .cu8; - for a pipe.")],
    kind: Annotated[str, Option("--as", metavar="radar|beat", help="A range rate in m/s, or a beat in Hz.")],
    carrier: Annotated[
        float | None, Option(metavar="HZ", callback=positive, help="The radar's. Default: the file's, or 24.125e9.")
    ] = None,
    rate: Annotated[
        float | None, Option(metavar="HZ", callback=positive, help="Samples a second. Default: the file's.")
    ] = None,
    window: Annotated[float, Option(metavar="S", callback=positive, help="The length of one reading.")] = 0.4,
    method: Annotated[
        str, Option(metavar="NAME", help="Or a paper's: autocorrelation for radar, peaks for a beat.")
    ] = "spectrum",
    datatype: Annotated[
        str | None, Option("--format", metavar="TYPE", help="Of raw samples, in SigMF's terms: cu8, ci16_le, rf32_le.")
    ] = None,
    speeds: Annotated[str | None, Option(metavar="MIN,MAX", help="The radar's band, in m/s.")] = None,
    receding: Annotated[
        bool, Option("--positive-receding", help="A positive I/Q frequency moves away from the radar.")
    ] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw a spectrogram: PNG, SVG or PDF.")] = None,
    output: Output = None,
    peaks: Annotated[
        int | None, Option(metavar="N", help="Up to so many of a radar's targets in a window, the strongest first.")
    ] = None,
) -> None:
    """Example: dopplernet signal car.wav --as radar --carrier 10.525e9 --plot car.png"""
    settings = SignalOptions(kind, carrier, rate, window, method, datatype, speeds, receding, peaks)
    check_output(output, [path, *(path.parent / f"{path.stem}.sigmf-{part}" for part in ("meta", "data"))], plot)
    if kind not in METHODS:
        raise InputError(f"--as: there is no {kind!r}; {suggest(kind, METHODS)}")
    if method not in METHODS[kind]:
        raise InputError(f"--method: there is no {method!r}; {suggest(method, METHODS[kind])}")
    _check_peaks(settings)

    with open_samples(path, settings.datatype) as file:
        rate_hz = _rate_hz(file, settings)
        mps_per_hz = _mps_per_hz(file, settings) if settings.kind == "radar" else None
        measure = _measurer(settings, rate_hz, mps_per_hz)
        spectrogram = Spectrogram(rate_hz)
        channels = Channels(path, rate_hz)
        counts = Counter[str]()

        def rows() -> Iterator[tuple[float, float, float]]:
            for first, samples in file.windows(settings.window_s * rate_hz):
                time_s = (first + len(samples) / 2) / rate_hz
                if found := measure(channels.usable(samples)):
                    channels.note_reading(time_s)
                counts["read" if found else "empty"] += 1
                if plot is not None:
                    spectrogram.add(time_s, samples, [value for value, _ in found])
                for value, snr_db in found or [(math.nan, math.nan)]:
                    yield time_s, value, round(snr_db, 1)
            if not counts:
                raise InputError(f"{path}: it is shorter than one window of {settings.window_s:g} s; shorten --window")
            channels.sum_up()

        if isinstance(sys.stdout, io.TextIOWrapper):  # the input may be live
            sys.stdout.reconfigure(line_buffering=True)
        write_table(output, ("time", "value", "snr_db"), rows())
    if plot is not None:
        from dopplernet.analysis.pictures.signal import draw_signal

        with whole_file(plot) as partial:
            draw_signal(spectrogram, path.name, mps_per_hz).savefig(partial, dpi=130)
    print(f"{counts['read']} of {counts.total()} windows have a reading", file=sys.stderr)


def _check_peaks(settings: SignalOptions) -> None:
    if settings.peaks is None:
        return
    if settings.peaks < 1:
        raise InputError(f"--peaks {settings.peaks}: give the most targets to list in a window, 1 or more")
    if settings.kind != "radar":
        raise InputError("--peaks is for a radar, since a window has one beat; leave it out, or use --as radar")
    if settings.peaks > 1 and settings.method != "spectrum":
        raise InputError(f"--peaks: the method {settings.method} gives one speed; leave out --peaks or --method")


def _rate_hz(file: SampleFile, settings: SignalOptions) -> float:
    rate_hz = settings.rate_hz or file.rate_hz
    if rate_hz is None and file.datatype == "cu8":
        log.warning("%s does not say its sample rate; it is taken as %g, or give --rate", file.path, RTL_RATE_HZ)
        rate_hz = RTL_RATE_HZ
    if rate_hz is None:
        raise InputError(f"{file.path}: it does not say its sample rate; add --rate HZ")
    minimum = MIN_SAMPLES[settings.kind]
    count = settings.window_s * rate_hz
    if not minimum <= count <= MAX_SAMPLES:
        raise InputError(
            f"--window: it holds {count:.0f} samples at {rate_hz:g} Hz; make it {minimum} to {MAX_SAMPLES}"
        )
    return rate_hz


def _mps_per_hz(file: SampleFile, settings: SignalOptions) -> float:
    """Return the signed factor that turns a frequency in the file into a range rate."""
    if (carrier_hz := settings.carrier_hz or file.carrier_hz) is None:
        log.warning("the radar's carrier is taken as %g GHz; if it is another, give --carrier", DEFAULT_RADAR_HZ / 1e9)
    elif carrier_hz < 1e6:
        raise InputError(f"--carrier: {carrier_hz:g} Hz is no radar's carrier; give it in hertz, such as 24.125e9")
    sign = -1 if file.is_iq and not settings.positive_receding else 1
    return sign * SPEED_OF_LIGHT_MPS / (carrier_hz or DEFAULT_RADAR_HZ) / 2


def _measurer(
    settings: SignalOptions, rate_hz: float, mps_per_hz: float | None
) -> Callable[[tones.Samples], Sequence[tuple[float, float]]]:
    """Return a function that takes a window of samples and returns its readings, each with its SNR in dB."""
    if mps_per_hz is None:
        if settings.speeds or settings.positive_receding:
            raise InputError("--speeds and --positive-receding are for a radar; leave them out, or use --as radar")
        return lambda samples: [tone] if (tone := beat.METHODS[settings.method](samples, rate_hz)) else []
    try:
        min_mps, max_mps = map(float, (settings.speeds or "0,inf").split(","))
    except ValueError:
        min_mps = max_mps = math.nan
    if not 0 <= min_mps < max_mps:
        raise InputError(f"--speeds {settings.speeds}: write the lowest and the highest speed in m/s, as in 0.2,10")
    band_hz = (min_mps / abs(mps_per_hz), max_mps / abs(mps_per_hz))

    def measure(samples: tones.Samples) -> list[tuple[float, float]]:
        if (settings.peaks or 1) > 1:
            found = speed.spectral_peaks(samples, rate_hz, band_hz, 1 / abs(mps_per_hz))[: settings.peaks]
        else:
            found = [tone] if (tone := speed.METHODS[settings.method](samples, rate_hz, band_hz)) else []
        scale = mps_per_hz if np.iscomplexobj(samples) else abs(mps_per_hz)  # one channel of I/Q may be silent
        return [(frequency_hz * scale, snr_db) for frequency_hz, snr_db in found]

    return measure
