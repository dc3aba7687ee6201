"""Compares the error and cost of measuring a beat with SciPy's, and finds how weak a carrier can still be read.

The emulator's depth `readings` takes its limits from these measurements at the depth `samples`.

python -m dopplernet.experiments.bench.bench_signal
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
from scipy import signal

from dopplernet.broker.messages import Sampling
from dopplernet.estimator.radio.tuning import FIRST_STEPS, LANE_STEPS, LANES, RADIO_STEP_HZ
from dopplernet.estimator.signal.beat import spectral_beat
from dopplernet.estimator.signal.carriers import beats_of
from dopplernet.estimator.signal.tones import Tone
from dopplernet.experiments.bench.measure import print_table, with_one_thread
from dopplernet.experiments.scenes.signal import WINDOW_S, heard_from_samples, two_carriers
from dopplernet.hardware.emulated.radio_samples import IQ_RATE_HZ, Iq

WINDOWS = 100


def ours_hz(samples: Iq) -> float:
    beat = spectral_beat(samples, IQ_RATE_HZ)
    return beat.frequency_hz if beat else math.nan


def scipy_hz(samples: Iq) -> float:
    """Return the beat between the two highest peaks of a periodogram that is zero-padded sixteen times."""
    frequencies_hz, power = signal.periodogram(samples, IQ_RATE_HZ, "hann", 16 * len(samples), return_onesided=False)
    peaks, _ = signal.find_peaks(power, height=power.max() / 1000, distance=16 * 8)
    one, other = frequencies_hz[peaks[np.argsort(power[peaks])[-2:]]]
    return float(abs(one - other))


def beat_row(name: str, measure: Callable[[Iq], float], snr_db: float) -> dict[str, str]:
    draws = np.random.default_rng(0)
    errors_hz = []
    cpu_s = 0.0
    for _ in range(WINDOWS):
        samples, beat_hz = two_carriers(draws, snr_db)
        began_s = time.process_time()
        errors_hz.append(measure(samples) - beat_hz)
        cpu_s += time.process_time() - began_s
    bound_hz = math.sqrt(6 * 1.01 / (10 ** (snr_db / 10) * WINDOW_S * IQ_RATE_HZ)) / (math.tau * WINDOW_S)
    return {
        "Method": name,
        "Weak carrier over the noise, dB": f"{snr_db:.0f}",
        "RMS error Hz": f"{np.sqrt(np.mean(np.square(errors_hz))):.4f}",
        "Bound Hz": f"{bound_hz:.4f}",
        "Times real time": f"{WINDOWS * WINDOW_S / cpu_s:.0f}",
    }


def limit_cell(steps: Sequence[int], below_db: Sequence[float], sampling: Sampling = "iq") -> str:
    """Return a cell with the fraction of the weakest tags' beats that were read, and their RMS error."""
    true_hz = [step * RADIO_STEP_HZ for step in steps[1:]]
    errors_hz = []
    weakest = [tag for tag, level_db in enumerate(below_db[1:]) if level_db == max(below_db[1:])]
    seeds = range(math.ceil(40 / len(weakest)))
    for heard in (heard_from_samples(steps, below_db, sampling, seed) for seed in seeds):
        beats_hz = beats_of([Tone(*tone) for tone in heard.tones], true_hz) if sampling == "iq" else [heard.value]
        errors_hz += [beat_hz - true_hz[tag] for tag in weakest if (beat_hz := beats_hz[tag]) is not None]
    fraction = len(errors_hz) / len(seeds) / len(weakest)
    return f"{fraction:.0%}, {np.sqrt(np.mean(np.square(errors_hz))):.2f} Hz" if errors_hz else "0%"


def main() -> None:
    with_one_thread(__spec__.name)
    methods = (("`spectrum`", ours_hz), ("SciPy's periodogram", scipy_hz))
    print_table([beat_row(name, measure, snr_db) for snr_db in (0, -10) for name, measure in methods])
    full = [0, *(FIRST_STEPS + LANE_STEPS * lane for lane in range(LANES))]
    print_table(
        [
            {
                "Below the strongest, dB": str(db),
                "I/Q, 16 tags": limit_cell(full, [0] + [db] * LANES),
                "I/Q, 122 Hz apart": limit_cell([0, 2], [0, db]),
                "I/Q, 61 Hz apart": limit_cell([0, 1], [0, db]),
                "RSSI, `peaks`": limit_cell([0, FIRST_STEPS], [0, db], "rssi"),
            }
            for db in (10, 20, 25, 30, 40, 45, 50, 55)
        ]
    )


if __name__ == "__main__":
    main()
